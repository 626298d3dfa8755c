"""The profile of default runs: each stage's processor time, its EPANET solves, and EPANET's share of it.

The flow's own function is run, without Prefect and one stage after the other, so that no stage waits.
Lanes take turns in one process, as they do on Windows, so that all their solves are counted.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

from cases import Row, apart, find, processor_s, towns

from nightflow.datasets.config.loading import load_config, parse_settings
from nightflow.datasets.source import read_source
from nightflow.datasets.store.digest import digest
from nightflow.flows.job import Job
from nightflow.flows.plan import plan
from nightflow.tasks.lib import lanes
from nightflow.tasks.lib.hydraulics import toolkit
from nightflow.tasks.stage import DECLARED

_LISTED_SHARE = 0.04  # of a run: smaller stages are summed as "the rest"


@dataclass
class Spent:
    seconds: float = 0.0
    solves: int = 0  # balances of the network, one for each hydraulic step
    epanet_s: list[float] = field(default_factory=list)  # threads add to it


class DirectRun:
    """Stands in for the flow's `RunContext`."""

    def __init__(self, job: Job) -> None:
        self.job, self.stages, self.results = job, dict[str, object](), dict[str, Any]()
        self.spent, self.present = dict[str, Spent](), Spent()

    def stage(self, name: str, function: Callable[..., Any], *arguments: object) -> Any:
        config = DECLARED[function].config_arguments(self.job.config)
        if (key := f"{function.__name__}-{digest([arguments, config])}") not in self.results:
            self.present = self.spent[name] = Spent()
            started = processor_s()
            self.results[key] = function(*arguments, **config)
            self.present.seconds = processor_s() - started
        return self.results[key]

    now = stage

    def task(self, _name: str, function: Callable[..., Any], *arguments: object) -> Any:
        return function(*arguments)

    def result(self, value: Any) -> Any:
        return value

    def profiled(self) -> None:
        def timed(function: Callable[..., Any], solves: int) -> Callable[..., Any]:
            def call(*arguments: Any, **options: Any) -> Any:
                started, result = time.thread_time(), function(*arguments, **options)
                self.present.epanet_s.append(time.thread_time() - started)
                self.present.solves += solves
                return result

            return call

        with (
            patch.object(toolkit.Project, "run", timed(toolkit.Project.run, 1)),
            patch.object(toolkit.Project, "advance", timed(toolkit.Project.advance, 0)),
            patch.object(toolkit, "_read", timed(toolkit._read, 0)),
        ):
            plan.fn(self)


def job_of(file: Path, out: str, *settings: str, config: Path | None = None) -> Job:
    return Job(
        file.stem, read_source(file), load_config(config, parse_settings(settings)), date(2027, 1, 15), out
    )


def measure(public: Path) -> list[Row]:
    return [apart(_row, file) for case in towns() if (file := find(case, public))]


def _row(file: Path) -> Row:
    with TemporaryDirectory() as out, patch.object(lanes, "FORKS", False):
        run = DirectRun(job_of(file, out))
        run.profiled()
    return row_of(run)


def row_of(run: DirectRun) -> Row:
    def summed(parts: list[Spent]) -> str:
        seconds, inside_s = sum(one.seconds for one in parts), sum(sum(one.epanet_s) for one in parts)
        return f"{seconds:.1f} s, {sum(one.solves for one in parts):,}, {inside_s / seconds:.0%}"

    least_s = _LISTED_SHARE * sum(one.seconds for one in run.spent.values())
    listed = sorted(
        (name for name, one in run.spent.items() if one.seconds >= least_s),
        key=lambda name: -run.spent[name].seconds,
    )
    parts = [f"`{name}` {summed([run.spent[name]])}" for name in listed]
    parts.append(f"the rest {summed([one for name, one in run.spent.items() if name not in listed])}")
    return {
        "case": run.job.network,
        "all: seconds, solves, in EPANET": summed(list(run.spent.values())),
        "by stage": "; ".join(parts),
    }
