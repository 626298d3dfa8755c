"""A process for one network's stages, so that networks run side by side and a crash ends no other.

Prefect's process pool would do, but it loads Prefect in the worker and rebuilds its settings and clients for
every task. On a small network that is a tenth of the run. Here the task stays in the flow's process.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import TypeVar

R = TypeVar("R")


class Worker:
    """It starts at the first call, so never in a cached run, and again after it has died."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def call(self, function: Callable[[], R]) -> R:
        self._pool = self._pool or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _settle_in)
        try:
            return self._pool.submit(function).result()
        except BrokenExecutor:
            self.close()
            raise

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False)
        self._pool = None


def _settle_in() -> None:
    """End without a traceback on Ctrl-C, and do not outlive a flow that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
