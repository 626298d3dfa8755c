"""Hand freed memory back to the system, which the C library otherwise keeps for the process."""

import contextlib
import ctypes
import sys


def release_memory() -> None:
    """After work on a city this is half of what a process holds. Only glibc can be asked."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
