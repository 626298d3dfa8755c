from __future__ import annotations

import errno
from typing import TYPE_CHECKING

from nightflow.datasets.errors import NightflowError
from nightflow.tasks.task import Sealed, Stage, retried

if TYPE_CHECKING:
    from nightflow.datasets.tables.account import Account
    from nightflow.tasks.hydraulics.network import Network
    from nightflow.tasks.publish.changes import Outline
    from nightflow.tasks.publish.stamp import Stamp


@Stage
def tables(stamp: Stamp, network: Network, account: Account) -> dict[str, bytes]:
    from nightflow.tasks.publish.gathering import tabulate

    return tabulate(stamp, network, account)


@Stage
def changes(stamp: Stamp, previous: Outline, current: Outline) -> bytes:
    from nightflow.tasks.publish.changes import changes_between
    from nightflow.tasks.publish.gathering import checked_parquet

    return checked_parquet(stamp, "changes", [changes_between(previous, current)])


def _publish(run: Sealed) -> str:
    store, manifest, files = run.value
    try:
        return str(store.publish(manifest, files))
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS) or isinstance(
            error, PermissionError
        ):
            raise NightflowError(
                f"Nothing new is published in {store.location.url}: {error.strerror or error}. Earlier runs"
                " are whole. Make room or mend the permissions, and run again."
            ) from None
        raise


def publish(run: Sealed) -> str:
    """It writes to the store, so it is never cached and always runs where the flow does."""
    return retried(_publish, "publish")(run)
