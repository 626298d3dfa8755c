"""Put a plan through the trials."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from typing import Self

from nightflow.tasks.lib.hydraulics.criteria import Violation
from nightflow.tasks.lib.hydraulics.engine import Engine
from nightflow.tasks.lib.hydraulics.plan import Meter, Plan
from nightflow.tasks.lib.hydraulics.render import render
from nightflow.tasks.lib.hydraulics.results import SimulationResults
from nightflow.tasks.lib.hydraulics.study import Study
from nightflow.tasks.lib.hydraulics.threads import on_engines
from nightflow.tasks.lib.trials.days import solve_trial
from nightflow.tasks.lib.trials.fire import FireTrial, HydrantTest
from nightflow.tasks.lib.trials.hydrants import Hydrants
from nightflow.tasks.lib.trials.limits import TrialBounds


@dataclass(frozen=True, eq=False)
class TrialResult:
    name: str
    violations: list[Violation]  # the gravest first; none if the plan held
    bounds: TrialBounds | None = None  # None for the fire
    days: tuple[SimulationResults, ...] = ()
    hydrants: tuple[HydrantTest, ...] = ()


class TrialRunner:
    """Tries plans for one study. With `peak_day`, as for `invest`, they meet that day too.

    With the trials off it has none to run, and every plan holds.
    """

    def __init__(self, study: Study, peak_day: bool) -> None:
        self.study, self._stack, limits = study, ExitStack(), study.trials
        self.has_peak_day = peak_day
        self.bounds = [one for one in limits.days if peak_day or one.trial.kind != "peak"] if limits else []
        self.fire = (
            self._stack.enter_context(FireTrial(study.model, limits.fire)) if limits and limits.fire else None
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def days(
        self, plan: Plan, detail: bool = False, among: Sequence[TrialBounds] | None = None
    ) -> Iterator[TrialResult]:
        """Every trial but the fire, or those given. A caller that stops early spares the rest."""
        study, text = self.study, cache(lambda: render(self.study.model, plan))

        def tried(engine: Engine, bounds: TrialBounds) -> TrialResult:
            days = tuple(solve_trial(engine, bounds.trial, detail))
            return TrialResult(bounds.trial.name, bounds.violations(days), bounds, days)

        chosen = list(self.bounds if among is None else among)
        return on_engines(lambda: Engine(text(), study.network), tried, chosen, len(study.network.node_ids))

    def fires(
        self,
        plan: Plan,
        stop_at_failure: bool = False,
        every_hour: bool = False,
        nodes: Iterable[int] | None = None,
    ) -> TrialResult:
        if not (fire := self.fire):
            return TrialResult("fire", [])

        def tried(own: list[int]) -> Iterator[HydrantTest]:
            for test in fire.tests(hydrants, own, every_hour):
                yield test
                if stop_at_failure and test.spare_m < 0:
                    break

        with self.study.open(plan) as engine:
            tests = fire.shared_out(hydrants := Hydrants(engine), tried, nodes)
        tests.sort(key=lambda test: test.spare_m)
        return TrialResult(
            "fire", [self.fire.violation(one) for one in tests if one.spare_m < 0], hydrants=tuple(tests)
        )

    def first_failure(self, plan: Plan, every_fire: bool = False) -> TrialResult | None:
        """None if the plan holds in every trial. A trial that fails is tried first on the next plan."""
        if all(isinstance(change, Meter) for change in plan.changes):
            return None
        for result in self.days(plan):
            if result.violations:
                self.bounds.sort(key=lambda bounds: bounds is not result.bounds)
                return result
        fires = self.fires(plan, stop_at_failure=not every_fire, every_hour=every_fire)
        return fires if fires.violations else None


def week_saving_share(study: Study, plan: Plan) -> float | None:
    """Of the reference's pump cost over the week. Water left out of the tanks is charged at its mean cost."""
    weeks = [bounds for bounds in (study.trials.days if study.trials else ()) if bounds.trial.kind == "week"]
    if not weeks:
        return None
    with study.open(plan) as engine:
        days = list(solve_trial(engine, weeks[0].trial))
    return weeks[0].saving_share(days)
