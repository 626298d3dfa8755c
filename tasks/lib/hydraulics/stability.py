"""See the warning "system unstable" where EPANET hides it.

EPANET returns one warning for a step: the last that it raises. One about a pump, a valve or a negative
pressure comes after "unstable", which says that it ran out of trials while links kept changing status.
"""

import ctypes
import functools
from collections.abc import Callable

import epanet

from nightflow.tasks.lib.hydraulics.toolkit import UNBALANCED, Option, Project

UNSTABLE = 2
_ITERATIONS_STATISTIC = 0


@functools.cache
def _statistic_getter() -> Callable[..., int] | None:
    """The C function, where the platform exports it. epanet-plus's own wrapper crashes the process."""
    try:
        getter = ctypes.CDLL(epanet.__file__).EN_getstatistic
    except (OSError, AttributeError):
        return None
    getter.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p]
    return getter


def was_unstable(project: Project) -> bool:
    """Whether the last solve went past its limit of trials."""
    if getter := _statistic_getter():
        iterations = ctypes.c_double()
        getter(project.handle, _ITERATIONS_STATISTIC, ctypes.byref(iterations))
        return bool(iterations.value > project.call("getoption", Option.TRIALS))
    # Solve again with no statuses frozen. A stable solution stands at once, and an unstable one cycles on.
    extra_trials = project.call("getoption", Option.EXTRA_TRIALS)
    project.call("setoption", Option.EXTRA_TRIALS, 0)
    code = project.run()[0]
    project.call("setoption", Option.EXTRA_TRIALS, extra_trials)
    return code in UNBALANCED
