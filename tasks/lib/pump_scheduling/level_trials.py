"""Judge a change to the pumps' levels on the week and the trials, and mend what it breaks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.criteria import Violation
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.hydraulics.results import SimulationResults
from nightflow.tasks.lib.pump_scheduling.level_controls import with_controls
from nightflow.tasks.lib.pump_scheduling.level_moves import (
    Controls,
    LevelMoves,
    joined,
    switch_gains_m,
)
from nightflow.tasks.lib.pump_scheduling.pressure_starts import clear_of, falls_in, needed_start
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.timetable import DAY_MIN, spells, timetable_of
from nightflow.tasks.lib.trials.days import solve_trial
from nightflow.tasks.lib.trials.limits import TrialBounds
from nightflow.tasks.lib.trials.running import TrialResult, TrialRunner

_FIRE_DAYS = 15  # what the fires cost
_DEARER_SHARE = 0.003  # of the problem's scale
_MENDING_MOVES, _MOST_FAULTS = 12, 6  # aimed at one fault of a move, and how many of those are mended
LEAST_GAIN = 1.5e-3  # of the cost: a smaller one does not earn the trials
_BEHIND_SHARE = 0.03  # of a day's cost: a week that has fallen this far behind the best is given up


@dataclass(frozen=True, eq=False)
class Standing:
    controls: Controls
    day: SimulationResults  # the modelled one
    week: list[SimulationResults]
    costs: Floats  # of the week up to the end of each day, less the worth of the water that is stored by then


class LevelTrials:
    """A pump whose control is still as in `owners` keeps the model's own."""

    def __init__(
        self, problem: SchedulingProblem, runner: TrialRunner, week: TrialBounds, owners: Controls
    ) -> None:
        self._problem, self._runner, self._week, self._owners = problem, runner, week, owners
        self._order = [bounds for bounds in runner.bounds if bounds is not week]
        self._days = 0  # solved so far
        self._modelled = lru_cache(maxsize=4)(self._solved)
        self._short_spells = self._too_short(problem.incoming)
        self._own_penalty = problem.penalty(problem.incoming, 0)

    def plan(self, controls: Controls) -> Plan:
        problem = self._problem
        moved = {
            unit: replace(control, periods=joined(control.periods))
            for unit, control, owners in zip(problem.units, controls, self._owners, strict=True)
            if control and control != owners
        }
        if not moved:
            return problem.plan
        return with_controls(problem.plan, problem.network, list(moved), list(moved.values()))

    def weighed(self, controls: Controls, best: Standing | None = None) -> Standing | None:
        """None as soon as the week is seen to cost no less than that of `best`."""
        week, costs = list[SimulationResults](), list[float]()
        with self._problem.study.open(self.plan(controls)) as engine:
            for day in solve_trial(engine, self._week.trial):
                week.append(day)
                costs.append(self._cost(week))
                self._days += 1
                if not day.complete or (best and not self._keeps_up(costs, best.costs)):
                    return None
        return Standing(controls, self._modelled(controls), week, np.array(costs))

    def held(self, controls: Controls, best: Standing, moves: LevelMoves) -> Standing | None:
        """The controls, mended as need be, if they then hold and are cheaper than `best`."""
        for _ in range(1 + _MOST_FAULTS):
            if not (now := self.weighed(controls, best)):
                return None
            if self._day_faults(now.day)[0]:
                mended = self._mended(
                    controls, moves, lambda one: self._day_faults(self._modelled(one)), (now.day,)
                )
            elif not self._is_usable(now.day):
                return None
            elif failed := self._failed_trial(now) or self._failed_fires(now):
                mended = self._with_starts(now, failed)
                if mended == controls:
                    mended = self._mended(
                        controls, moves, partial(self._trial_faults, failed), failed.days or (now.day,)
                    )
            else:
                return now
            if not mended:
                return None
            controls = mended
        return None

    def _mended(
        self,
        controls: Controls,
        moves: LevelMoves,
        faults: Callable[[Controls], tuple[float, list[Violation]]],
        days: Sequence[SimulationResults],
    ) -> Controls | None:
        """`faults` says how badly one day or trial is broken, and where. `days` are how it went."""
        gravity, violations = faults(controls)
        for _ in range(_MENDING_MOVES if violations else 0):
            moved = moves.safer(controls, violations[0], switch_gains_m(self._problem, days, violations[0]))
            if moved != controls and (left := faults(moved))[0] < gravity:
                if not left[0]:
                    return moved
                controls, gravity, violations = moved, left[0], left[1] or violations
        return None

    def _solved(self, controls: Controls) -> SimulationResults:
        self._days += 1
        return self._problem.study.solve(self.plan(controls))

    def _day_faults(self, day: SimulationResults) -> tuple[float, list[Violation]]:
        problem = self._problem
        violations = problem.study.criteria.violations(day)
        more = (
            max(problem.penalty(day, 0) - self._own_penalty, 0) / problem.metre_penalty if day.complete else 0
        )
        return _gravity(violations) + more, violations

    def _trial_faults(self, failed: TrialResult, controls: Controls) -> tuple[float, list[Violation]]:
        """Of the fires, only those that failed are lit again."""
        plan, self._days = (
            self.plan(controls),
            self._days + max(len(failed.days), 1) + 2 * bool(failed.hydrants),
        )
        if failed.bounds:
            violations = next(self._runner.days(plan, among=[failed.bounds])).violations
        else:
            nodes = {test.fire.node for test in failed.hydrants if test.spare_m < 0}
            violations = self._runner.fires(plan, nodes=nodes).violations
        return _gravity(violations), violations

    def _failed_trial(self, now: Standing) -> TrialResult | None:
        if violations := self._week.violations(now.week):
            return TrialResult(self._week.trial.name, violations, self._week, tuple(now.week))
        for result in self._runner.days(self.plan(now.controls), among=self._order):
            self._days += 1
            if result.violations:
                self._order.sort(key=lambda bounds: bounds is not result.bounds)
                return result
        return None

    def _failed_fires(self, now: Standing) -> TrialResult | None:
        self._days += _FIRE_DAYS
        fires = self._runner.fires(self.plan(now.controls), every_hour=True)
        return fires if fires.violations else None

    def _with_starts(self, now: Standing, failed: TrialResult) -> Controls:
        """The controls, with a pressure start wherever one should mend a fire or a gross fall of pressure."""
        problem, result = self._problem, list(now.controls)
        for node, speeds, gauges_m, least_fall_m in falls_in(
            problem, failed, timetable_of(now.day, problem.units)
        ):
            starts = [one.pressure_start if one else None for one in result]
            busy = speeds + [not one for one in result]
            if found := needed_start(problem, now.day, starts, node, busy, gauges_m, least_fall_m):
                control = result[found[0]]
                assert control
                result[found[0]] = replace(control, pressure_start=clear_of(problem, now.day, *found))
        return tuple(result)

    def _cost(self, days: list[SimulationResults]) -> float:
        """Water in the tanks is worth what the reference pays to pump it, up to what that leaves there."""
        problem, study = self._problem, self._problem.study
        stored_m3 = sum(day.figures.storage_change_m3 for day in days)
        if len(days) == self._week.trial.days:
            stored_m3 = min(stored_m3, sum(figures.storage_change_m3 for figures in self._week.reference))
        running = (
            problem.prices.day_cost(study, day) - study.net_pump_cost(day.figures) + day.figures.pump_cost
            for day in days
        )
        return sum(running) - problem.borrowed_per_m3 * stored_m3

    def _keeps_up(self, costs: list[float], best: Floats) -> bool:
        a_day, behind = abs(best[-1]) / len(best), costs[-1] - best[len(costs) - 1]
        if len(costs) == len(best):
            return bool(behind < -LEAST_GAIN * abs(best[-1]))
        # A move that has changed nothing in the week's first days will not in the others.
        return bool(behind < _BEHIND_SHARE * a_day * (len(costs) < 3) - LEAST_GAIN * a_day * len(costs) / 2)

    def _is_usable(self, day: SimulationResults) -> bool:
        """On the way, the modelled day may cost a little more than it did."""
        problem, cost = self._problem, partial(self._problem.prices.day_cost, self._problem.study)
        return (
            cost(day) < cost(problem.incoming) + _DEARER_SHARE * problem.scale
            and self._too_short(day) <= self._short_spells
            and not problem.limits.breaches(day)
        )

    def _too_short(self, day: SimulationResults) -> int:
        return sum(
            spell.minutes < self._problem.shortest_min(spell.running)
            for speeds in timetable_of(day, self._problem.units).T
            for spell in spells(speeds)
            if 0 < spell.start < DAY_MIN - spell.minutes  # the ends of the day cut the others short
        )


def _gravity(violations: list[Violation]) -> float:
    """More for each rule that is broken, the further and the more widely."""
    worst = {
        one.rule: max(other.excess for other in violations if other.rule == one.rule)
        for one in violations[:99]
    }
    return float(0.1 * np.log1p(len(violations)) + sum(np.log1p(excess) for excess in worst.values()))
