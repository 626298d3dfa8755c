"""Call a function in a child process, since EPANET can crash or hang on a file and take Python with it.

Our own workers copy themselves for it. Elsewhere it is a plain subprocess, since Dask's workers may not use
`multiprocessing`.
"""

import faulthandler
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from nightflow.datasets.errors import InputError, NightflowError
from nightflow.tasks.lib.child_processes import FORKS, end_with_parent, is_child, start_child

T = TypeVar("T")
_STOPPED_FROM_OUTSIDE = {-getattr(signal, name, 0) for name in ("SIGINT", "SIGTERM", "SIGKILL")}
_GRACE_S = 10


def isolated(file: str, timeout_s: float, function: Callable[..., T], *arguments: Any) -> T:
    """Return `function(*arguments)`. A crash or a time-out is an `InputError` about `file`."""
    # A child that dies leaves its scratch files in this folder, which goes with it.
    with tempfile.TemporaryDirectory(prefix="nightflow-") as folder:
        with open(os.path.join(folder, "request"), "wb") as stream:
            pickle.dump((function, arguments), stream)
        status = (_forked if FORKS and is_child() else _spawned)(folder, timeout_s)
        if status is None:
            raise InputError(
                f"{file}: EPANET did not finish reading or solving it in {timeout_s:.0f} s. Look for"
                " controls that switch a link back and forth, skeletonise a mesh of many thousand loops,"
                " lower TRIALS, or raise network.timeout_s."
            )
        if status and status in _STOPPED_FROM_OUTSIDE:
            raise ChildProcessError(
                f"The process that read {file} was stopped from outside, or ran out of memory."
            )
        if status:
            raise InputError(
                f"{file}: EPANET crashed on it (exit status {status}). Open it in EPANET and export"
                " it again, or remove sections until the crash stops to find the place."
            )
        with open(os.path.join(folder, "reply"), "rb") as replied:
            result: T | Exception = pickle.load(replied)
    if isinstance(result, Exception):
        raise result
    return result


def _spawned(folder: str, timeout_s: float) -> int | None:
    """The exit status of a new process, or None if it takes too long."""
    quiet, environment = subprocess.DEVNULL, {"OMP_NUM_THREADS": "1"}
    with start_child(__name__, folder, str(timeout_s), env=environment, stdout=quiet, stderr=quiet) as child:
        try:
            return child.wait(timeout_s)
        except subprocess.TimeoutExpired:
            return None
        finally:
            child.kill()


def _forked(folder: str, timeout_s: float) -> int | None:
    """Likewise of a copy of this process, which has its libraries loaded already."""

    def quietly(parent: int) -> None:
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        _serve(folder, timeout_s, parent)

    child = multiprocessing.get_context("fork").Process(target=quietly, args=[os.getpid()])
    with warnings.catch_warnings(action="ignore"):  # about the thread that watches the parent
        child.start()
    try:
        child.join(timeout_s)
        return child.exitcode
    finally:
        child.kill()
        child.join()


def _serve(folder: str, timeout_s: float, parent: int | None = None) -> None:
    end_with_parent(parent)
    os.chdir(folder)
    tempfile.tempdir = folder
    faulthandler.dump_traceback_later(timeout_s + _GRACE_S, exit=True)  # for a hang in C, which holds the GIL
    try:
        with open("request", "rb") as stream:
            function, arguments = pickle.load(stream)
        result = function(*arguments)
    except (NightflowError, OSError) as error:
        result = error
    except Exception as error:
        result = RuntimeError(f"{type(error).__name__}: {error}")
    with open("reply", "wb") as out:
        pickle.dump(result, out)


if __name__ == "__main__":
    _serve(sys.argv[1], float(sys.argv[2]))
