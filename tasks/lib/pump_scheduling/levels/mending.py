"""Put levels through the service rules and the trials in EPANET, and mend what they break."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.criteria import Violation
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.hydraulics.results import SimulationResults
from nightflow.tasks.lib.progress import LOGGER
from nightflow.tasks.lib.pump_scheduling.level_controls import with_controls
from nightflow.tasks.lib.pump_scheduling.levels.moves import LevelMoves, switch_gains_m
from nightflow.tasks.lib.pump_scheduling.levels.owners import Controls, joined
from nightflow.tasks.lib.pump_scheduling.pressure_starts import clear_of, falls_in, needed_start
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.timetable import DAY_MIN, spells, timetable_of
from nightflow.tasks.lib.trials.running import TrialResult, TrialRunner

_WAYS = 10
_MENDING_MOVES, _MOST_FAULTS = 16, 10  # aimed at one fault, and how many faults are mended


class LevelMender:
    """A pump whose control is still as in `owners` keeps the model's own.

    With `costs`, several ways to mend each fault are found, and the cheapest is taken.
    """

    def __init__(
        self,
        problem: SchedulingProblem,
        runner: TrialRunner,
        owners: Controls,
        costs: Callable[[Sequence[Controls]], Floats] | None = None,
    ) -> None:
        self._costs = costs
        self._problem, self._runner, self._owners = problem, runner, owners
        self._modelled = lru_cache(maxsize=4)(lambda controls: problem.study.solve(self.plan(controls)))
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

    def held(self, controls: Controls, moves: LevelMoves) -> Plan | None:
        """The plan of the controls, mended as need be; None if they cannot be made to hold."""
        mended: Controls | None = controls
        for _ in range(1 + _MOST_FAULTS):
            if not mended:
                break
            day, plan = self._modelled(controls := mended), self.plan(controls)
            if (faults := self._day_faults(controls))[0]:
                LOGGER.debug("the levels break a rule: %s", faults)
                mended = self._mended(controls, moves, self._day_faults, (day,))
            elif self._too_short(day) > self._short_spells or self._problem.limits.breaches(day):
                break
            elif not (failed := self._runner.first_failure(plan, every_fire=True)):
                return plan
            else:
                LOGGER.debug("the levels fail %s: %s", failed.name, failed.violations[0].message)
                if (mended := self._with_starts(controls, failed)) == controls:
                    mended = self._mended(
                        controls, moves, partial(self._trial_faults, failed), failed.days or (day,)
                    )
        return None

    def _mended(
        self,
        controls: Controls,
        moves: LevelMoves,
        faults: Callable[[Controls], tuple[float, list[Violation]]],
        days: Sequence[SimulationResults],
    ) -> Controls | None:
        """`faults` says how badly one day or trial is broken, and where. `days` are how it went."""
        ways = []
        for _ in range(_WAYS if self._costs else 1):
            if way := self._one_way(controls, moves, faults, days):
                ways.append(way)
        if not (self._costs and ways):
            return next(iter(ways), None)
        sound = [way for way in ways if not self._day_faults(way)[0]] or ways
        return sound[int(self._costs(sound).argmin())]

    def _one_way(
        self,
        controls: Controls,
        moves: LevelMoves,
        faults: Callable[[Controls], tuple[float, list[Violation]]],
        days: Sequence[SimulationResults],
    ) -> Controls | None:
        gravity, violations = faults(controls)
        for _ in range(_MENDING_MOVES if violations else 0):
            moved = moves.safer(controls, violations[0], switch_gains_m(self._problem, days, violations[0]))
            if moved != controls and (left := faults(moved))[0] < gravity:
                if not left[0]:
                    return moved
                controls, gravity, violations = moved, left[0], left[1] or violations
        return None

    def _day_faults(self, controls: Controls) -> tuple[float, list[Violation]]:
        problem, day = self._problem, self._modelled(controls)
        violations = problem.study.criteria.violations(day)
        more = (
            max(problem.penalty(day, 0) - self._own_penalty, 0) / problem.metre_penalty if day.complete else 0
        )
        return _gravity(violations) + more, violations

    def _trial_faults(self, failed: TrialResult, controls: Controls) -> tuple[float, list[Violation]]:
        """Of the fires, only those that failed are lit again."""
        plan = self.plan(controls)
        if failed.bounds:
            violations = next(self._runner.days(plan, among=[failed.bounds])).violations
        else:
            nodes = {test.fire.node for test in failed.hydrants if test.spare_m < 0}
            violations = self._runner.fires(plan, nodes=nodes).violations
        return _gravity(violations), violations

    def _with_starts(self, controls: Controls, failed: TrialResult) -> Controls:
        """The controls, with a pressure start wherever one should mend a fire or a gross fall of pressure."""
        problem, day, result = self._problem, self._modelled(controls), list(controls)
        for node, speeds, gauges_m, least_fall_m in falls_in(
            problem, failed, timetable_of(day, problem.units)
        ):
            starts = [one.pressure_start if one else None for one in result]
            busy = speeds + [not one for one in result]
            if found := needed_start(problem, day, starts, node, busy, gauges_m, least_fall_m):
                control, start = result[found[0]], clear_of(problem, day, *found)
                assert control
                if start.below_m >= (control.pressure_start or start).below_m:
                    result[found[0]] = replace(control, pressure_start=start)
        return tuple(result)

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
