"""What makes a plain function a stage: a Prefect task that is cached on content, and retried.

The cache is read and written by the flow, and a worker gets and returns only values. So workers need no
shared disk, and a cached stage is never sent to one.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field, is_dataclass
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar

from nightflow.datasets.errors import NightflowError
from nightflow.datasets.store.cache import Cache
from nightflow.datasets.store.digest import code_digest, digest
from nightflow.tasks.progress import progress

if TYPE_CHECKING:
    from prefect import Task
    from prefect.client.schemas.objects import State

P = ParamSpec("P")
R = TypeVar("R")
RETRY_DELAYS_S = [1.0, 4.0, 16.0]


class Sealed:
    """A value that Prefect does not look into.

    It would walk through a model in search of futures, and send a flow's parameters to its server,
    which refuses more than 512 kB.
    """

    __slots__ = ("__weakref__", "value")

    def __init__(self, value: Any) -> None:
        self.value = value


@dataclass
class Ledger:
    """One network's run: where its stages are cached and run, and how each went."""

    network: str
    cache: Cache
    on_dask: bool = False
    # Calls a stage's function in another process. Without it, and off Dask, the flow's own does the work.
    elsewhere: Callable[[Callable[[], Sealed]], Sealed] | None = None
    stages: dict[str, dict[str, Any]] = field(default_factory=dict)
    computed: set[str] = field(default_factory=set)  # the keys that this run worked out
    # By the id of each result and of its parts: keeps them alive, and gives Prefect the edges of the DAG.
    made_by: dict[int, tuple[object, Sealed]] = field(default_factory=dict)
    digests: dict[int, tuple[object, str]] = field(default_factory=dict)

    def digest(self, value: object) -> str:
        if id(value) not in self.digests:
            self.digests[id(value)] = value, digest(value)
        return self.digests[id(value)][1]

    def record(self, name: str, started: float, cached: bool) -> None:
        self.stages[name] = {"seconds": round(time.perf_counter() - started, 3), "cached": cached}


LEDGER: ContextVar[Ledger] = ContextVar("ledger")


def failure_of(state: State[Any]) -> BaseException | None:
    """`state.result()` raises, and an exception in a retry condition means no retry."""
    try:
        state.result()
    except Exception as error:
        return error
    return None


def is_passing(task: object, task_run: object, state: State[Any]) -> bool:
    """Bad input and an impossible plan stay what they are, so they are never retried."""
    return not isinstance(failure_of(state), NightflowError)


def retried(function: Callable[P, R], name: str, note: str = "") -> Task[P, R]:
    # Imported late, since a worker process loads this module too.
    from prefect import task
    from prefect.cache_policies import NO_CACHE

    decorate = task(
        name=name,
        task_run_name=name + note,
        retries=len(RETRY_DELAYS_S),
        retry_delay_seconds=RETRY_DELAYS_S,
        retry_condition_fn=is_passing,
        cache_policy=NO_CACHE,
        persist_result=False,
    )
    return decorate(function)


class Stage(Generic[P, R]):
    """A stage's key is made of its arguments' content and of all the code that its `task.py` imports."""

    def __init__(self, function: Callable[P, R], name: str = "") -> None:
        self.function, self.name = function, name or function.__name__

    def named(self, name: str) -> Stage[P, R]:
        """The same stage, under another name in the manifest. Equal work is still done once."""
        return Stage(self.function, name)

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> R:
        ledger, started = LEDGER.get(), time.perf_counter()
        module, function = self.function.__module__, self.function.__name__
        values = [*arguments, *keywords.values()]
        contents = [ledger.digest(value) for value in values]
        key = f"{function}-{digest([code_digest(module), list(keywords), contents])[:40]}"
        after = [ledger.made_by[id(value)][1] for value in values if id(value) in ledger.made_by]
        hit = ledger.cache.load(key)
        if hit:
            sealed = retried(_recall, self.name, " (cached)")(Sealed(hit[0]), after)
        else:
            progress(f"{ledger.network}: {self.name}", stage=True)
            call = Sealed((module, function, arguments, keywords))
            if ledger.on_dask:  # the upstream results are there only to draw the graph, and are not sent
                sealed = retried(_work, self.name).submit(call).result()
            else:
                sealed = retried(_hand_over, self.name)(call, after)
            ledger.cache.save(key, sealed.value)
            ledger.computed.add(key)
        result: R = sealed.value
        parts = vars(result).values() if is_dataclass(result) else ()
        ledger.made_by |= {id(part): (part, sealed) for part in (result, *parts) if is_dataclass(part)}
        ledger.record(self.name, started, cached=key not in ledger.computed)
        return result


def _recall(result: Sealed, after: list[Sealed]) -> Sealed:
    return result


def _hand_over(call: Sealed, after: list[Sealed]) -> Sealed:
    work, elsewhere = partial(_work, call), LEDGER.get().elsewhere
    return elsewhere(work) if elsewhere else work()


def _work(call: Sealed) -> Sealed:
    module, function, arguments, keywords = call.value
    return Sealed(getattr(import_module(module), function).function(*arguments, **keywords))
