"""Python child processes that Ctrl-C does not reach, and that end when their parent does."""

import gc
import os
import subprocess
import sys
import threading
import time
from typing import Any

import psutil

_PARENT = "NIGHTFLOW_PARENT_PID"  # on Windows, a virtual environment's launcher stands between the two
_POLL_S = 0.3
FORKS = sys.platform == "linux"  # Windows cannot copy a process, and macOS's libraries do not survive it


def start_child(
    module: str, *arguments: str, env: dict[str, str] | None = None, **options: Any
) -> subprocess.Popen[bytes]:
    """Run `module`, with `env` added to this process's environment. It must call `end_with_parent`."""
    options.setdefault("stdin", subprocess.DEVNULL)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        env=os.environ | (env or {}) | {_PARENT: str(os.getpid())},
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        **options,
    )


def is_child() -> bool:
    return _PARENT in os.environ


def end_with_parent(pid: int | None = None) -> None:
    """Poll the parent from a thread. A child of `start_child` need not say which that is.

    Waiting for the end of standard input would be simpler, but on Windows a thread that blocks on it can
    hang the import of numpy (numpy issue 24290).
    """

    def watch() -> None:
        try:
            parent = psutil.Process(pid or int(os.environ[_PARENT]))
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_POLL_S)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def collect_seldom() -> None:
    """For a process of our own. At Python's usual rate, collecting garbage is a third of a large import."""
    gc.set_threshold(100_000, 20, 20)
