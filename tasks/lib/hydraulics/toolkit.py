"""EPANET's C toolkit as epanet-plus exposes it: a project handle, its codes and its bulk getters."""

import contextlib
import ctypes
import functools
import os
import tempfile
from collections.abc import Callable
from enum import IntEnum
from pathlib import Path
from typing import Any

import epanet
import numpy as np

from nightflow.tasks.lib.hydraulics.arrays import Floats


class Count(IntEnum):
    NODES = 0
    LINKS = 2
    PATTERNS = 3
    CONTROLS = 5
    RULES = 6


class NodeValue(IntEnum):
    ELEVATION = 0
    BASE_DEMAND = 1
    EMITTER = 3
    INITIAL_QUALITY = 4
    TANK_LEVEL = 8
    DEMAND = 9
    HEAD = 10
    PRESSURE = 11
    QUALITY = 12
    TANK_DIAMETER = 17
    MIN_LEVEL = 20
    MAX_LEVEL = 21
    TANK_VOLUME = 24
    CAN_OVERFLOW = 26
    EMITTER_FLOW = 29
    LEAKAGE_FLOW = 30
    DEMAND_FLOW = 31
    FULL_DEMAND = 32


class LinkValue(IntEnum):
    DIAMETER = 0
    LENGTH = 1
    ROUGHNESS = 2
    MINOR_LOSS = 3
    INITIAL_STATUS = 4
    INITIAL_SETTING = 5
    FLOW = 8
    STATUS = 11
    SETTING = 12
    ENERGY = 13
    PATTERN = 15
    PUMP_STATE = 16
    PUMP_POWER = 18
    HEAD_CURVE = 19
    PRICE = 21
    PRICE_PATTERN = 22
    LEAK_AREA = 26
    LEAK_EXPANSION = 27


class Time(IntEnum):
    DURATION = 0
    HYDRAULIC_STEP = 1
    QUALITY_STEP = 2
    PATTERN_STEP = 3
    PATTERN_START = 4
    REPORT_STEP = 5
    RULE_STEP = 7
    START_CLOCK = 10
    NOW = 11


class Option(IntEnum):
    TRIALS = 0
    ACCURACY = 1
    EMITTER_EXPONENT = 3
    DEMAND_MULTIPLIER = 4
    HEADLOSS_FORMULA = 7
    GLOBAL_PRICE = 9
    GLOBAL_PRICE_PATTERN = 10
    DEMAND_CHARGE = 11
    SPECIFIC_GRAVITY = 12
    EXTRA_TRIALS = 14  # of UNBALANCED CONTINUE; -1 for STOP
    DEFAULT_PATTERN = 23
    EMITTER_BACKFLOW = 24
    PRESSURE_UNITS = 25


FIRST_ERROR_CODE = 100  # lower codes are warnings
UNBALANCED = (1, 2)  # it did not converge, or did only with its valves frozen


class EpanetError(Exception):
    """EPANET refused a call. For a refused file, `report` holds its list of faults."""

    def __init__(self, code: int, report: str = "") -> None:
        super().__init__(code, report)
        self.code, self.report = code, report

    def __str__(self) -> str:
        return f"EPANET error {self.code} {self.report}".strip()


@functools.cache
def _library() -> ctypes.CDLL | None:
    """The extension as a plain C library, where the platform exports its symbols.

    Its own array getters leak every array, and its list getters are ten times slower. A call through
    ctypes also lets go of the GIL, so threads can solve separate projects side by side.
    """
    try:
        library = ctypes.CDLL(epanet.__file__)
        for getter in (library.EN_getnodevalues, library.EN_getlinkvalues):
            getter.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p]
        library.EN_runH.argtypes = library.EN_nextH.argtypes = [ctypes.c_void_p, ctypes.c_void_p]
    except (OSError, AttributeError):
        return None
    return library


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """A temporary folder with an ASCII path, for the files that EPANET opens.

    EPANET calls `fopen`, which on Windows reads a path in the system's code page and not as UTF-8. The
    temporary folder of a user named Müller would end in error 302.
    """
    others = [os.environ.get(name) for name in ("PUBLIC", "PROGRAMDATA")] if os.name == "nt" else ["/tmp"]
    for parent in (tempfile.gettempdir(), *others):
        if parent and parent.isascii():
            with contextlib.suppress(OSError):
                return tempfile.TemporaryDirectory(prefix="nightflow-", dir=parent)
    return tempfile.TemporaryDirectory(prefix="nightflow-")


def _read(text: str, solver: bool, keep_report: bool) -> tuple[int, int, str]:
    """A new project's handle, EPANET's code, and its report. A project that is refused is closed."""
    handle = epanet.EN_createproject()[1]
    with scratch_folder() as folder:
        model, report = Path(folder, "model.inp"), Path(folder, "report.txt")
        model.write_bytes(text.encode())
        code = epanet.EN_open(handle, str(model), str(report) if keep_report else os.devnull, "")[0]
        if solver and code < FIRST_ERROR_CODE:
            code = epanet.EN_openH(handle)[0]
        if keep_report or code >= FIRST_ERROR_CODE:
            _close(handle)
        return handle, code, report.read_text(encoding="utf-8", errors="replace") if keep_report else ""


def _close(handle: int) -> None:
    epanet.EN_closeH(handle)
    epanet.EN_close(handle)
    epanet.EN_deleteproject(handle)


class Project:
    """One open EPANET project, in EPANET's own indices (from 1) and the file's units.

    Without the `solver` its values can only be read. That spares the set-up of the matrix, which is slow
    on a looped network, but also EPANET's checks of tanks, pumps, curves and unconnected nodes.
    """

    handle: int | None = None

    def __init__(self, text: str, solver: bool = True) -> None:
        handle, code, _ = _read(text, solver, keep_report=False)
        if code >= FIRST_ERROR_CODE:
            # Only a second reading keeps a report, so that a sound model holds no file open.
            raise EpanetError(code, _read(text, solver, keep_report=True)[2])
        self.handle = handle
        self.call("setstatusreport", 0)
        self.call("setreport", "MESSAGES NO")
        self.node_values = self._bulk_getter("getnodevalues", self.call("getcount", Count.NODES))
        self.link_values = self._bulk_getter("getlinkvalues", self.call("getcount", Count.LINKS))

    def call(self, function: str, *arguments: Any) -> Any:
        """Call `EN_<function>`, and return its one result or a list of them."""
        code, *results = getattr(epanet, "EN_" + function)(self.handle, *arguments)
        if code >= FIRST_ERROR_CODE:
            raise EpanetError(code, function)
        return results[0] if len(results) == 1 else results

    def run(self) -> tuple[int, int]:
        """Balance the network at the current time. Returns EPANET's code and that time."""
        if library := _library():
            time_s = ctypes.c_long()
            return library.EN_runH(self.handle, ctypes.byref(time_s)), time_s.value
        code, now_s = epanet.EN_runH(self.handle)
        return code, now_s

    def advance(self) -> int:
        """Move the tanks and the clock on to the next step. Returns its distance, or 0 at the end."""
        if not (library := _library()):
            return int(self.call("nextH"))
        span_s = ctypes.c_long()
        if (code := library.EN_nextH(self.handle, ctypes.byref(span_s))) >= FIRST_ERROR_CODE:
            raise EpanetError(code, "nextH")
        return span_s.value

    def _bulk_getter(self, function: str, count: int) -> Callable[[int], Floats]:
        """A getter of one value for all nodes or links. Its next call may overwrite the array."""
        handle, library = self.handle, _library()
        if library is None:
            listing = getattr(epanet, "EN_" + function)
            return lambda code: np.array(listing(handle, code)[1])
        getter, buffer = getattr(library, "EN_" + function), np.zeros(count)
        address = buffer.ctypes.data

        def read(code: int) -> Floats:
            getter(handle, code, address)
            return buffer

        return read

    def close(self) -> None:
        if self.handle is not None:
            handle, self.handle = self.handle, None
            _close(handle)

    def __del__(self) -> None:
        if epanet is not None:
            self.close()
