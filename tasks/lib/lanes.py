"""Share a stage's independent work among the cores, in copies of its process.

A copy starts with all that the stage has open, EPANET's projects too, so only results are pickled. The work
is dealt to a fixed number of lanes whatever the machine, and each lane does its share in order. What a
solve inherits from the one before is thus always the same, and so are the results.
"""

import contextlib
import io
import logging
import os
import pickle
import signal
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

from nightflow.tasks.lib.child_processes import FORKS, end_with_parent

T = TypeVar("T")
R = TypeVar("R")
LANES = 4
_LEAST_WORK = 5e4  # for a lane: a few times what it takes to start one


def lanes_for(work: float) -> int:
    """How many lanes earn their start, for work that is counted in nodes solved."""
    return int(min(max(work // _LEAST_WORK, 1), 2) if work < _LEAST_WORK * 10 * LANES else LANES)


def in_lanes(
    work: Callable[[T], R], items: Sequence[T], shared: Sequence[object] = (), lanes: int = LANES
) -> list[R]:
    """The result of `work` for each item, in order. What it changes meanwhile may or may not last.

    Results may refer to the objects in `shared`, which are then not copied.
    """
    lanes = min(lanes, len(items))
    if lanes < 2 or not FORKS:
        return [work(item) for item in items]
    with contextlib.ExitStack() as stack:
        others = [_started(stack, work, items[lane::lanes], shared) for lane in range(1, lanes)]
        by_lane = [[work(item) for item in items[::lanes]], *(_results(one, shared) for one in others)]
    return [by_lane[at % lanes][at // lanes] for at in range(len(items))]


def _started(
    stack: contextlib.ExitStack, work: Callable[[T], R], items: Sequence[T], shared: Sequence[object]
) -> io.BufferedReader:
    """The stream on which a new lane will answer. It is ended with the `stack`."""
    (reading, writing), parent = os.pipe(), os.getpid()
    with warnings.catch_warnings(action="ignore"):  # about threads, whose locks a lane does not take
        child = os.fork()
    if not child:
        try:
            end_with_parent(parent)
            logging.disable()  # the first lane speaks for all
            _answer(writing, work, items, shared)
        finally:
            os._exit(0)
    os.close(writing)
    stack.callback(os.waitpid, child, 0)
    stack.callback(os.kill, child, signal.SIGKILL)
    return stack.enter_context(open(reading, "rb"))


def _answer(pipe: int, work: Callable[[T], R], items: Sequence[T], shared: Sequence[object]) -> None:
    places = {id(one): at for at, one in enumerate(shared)}

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            return places.get(id(value))

    try:
        reply: list[R] | Exception = [work(item) for item in items]
    except Exception as error:
        error.add_note("".join(traceback.format_exception(error)))
        reply = error
    Pickler(buffer := io.BytesIO(), protocol=5).dump(reply)
    with open(pipe, "wb") as stream:
        stream.write(buffer.getbuffer())


def _results(stream: io.BufferedReader, shared: Sequence[object]) -> list:  # type: ignore[type-arg]
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, at: int) -> object:
            return shared[at]

    try:
        reply = Unpickler(stream).load()
    except (EOFError, pickle.UnpicklingError):
        raise ChildProcessError("A process of this stage ended: EPANET crashed, or memory ran out.") from None
    if isinstance(reply, Exception):
        raise reply
    return list(reply)
