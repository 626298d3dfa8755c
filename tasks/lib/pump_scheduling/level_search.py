"""Search the on and off levels directly, on the trials themselves (time-varying trigger levels).

It is a local search in two phases. While a trial fails, a move is aimed at that failure, and is kept if the
failures shrink. Once all hold, a move is kept if the week costs less and all still hold. Each move is first
tried on the one day that is likeliest to reject it, so most cost a single solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nightflow.datasets.clock import HOUR_S
from nightflow.datasets.config.search import Search
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.hydraulics.results import SimulationResults
from nightflow.tasks.lib.progress import LOGGER, progress
from nightflow.tasks.lib.pump_scheduling.level_controls import controls_in, with_controls
from nightflow.tasks.lib.pump_scheduling.level_moves import Controls, LevelMoves, joined, owners_controls
from nightflow.tasks.lib.pump_scheduling.pressure_starts import clear_of, needed_start
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.timetable import DAY_MIN, MINUTE_S, spells, timetable_of
from nightflow.tasks.lib.trials.days import solve_trial
from nightflow.tasks.lib.trials.hydrants import READ_MIN
from nightflow.tasks.lib.trials.running import TrialResult, TrialRunner

_WORK = 1.0e8  # in nodes solved
_MOST_DAYS, _LEAST_DAYS = 1500, 300  # a network on which the work buys fewer is not searched
_FIRE_DAYS = 15  # what the fires cost
_LEAST_GAIN = 1.5e-3  # of the cost: a smaller one does not earn the trials
_BEHIND_SHARE = 0.03  # of a day's cost: a week that has fallen this far behind the best is given up


def can_search_levels(problem: SchedulingProblem) -> bool:
    return problem.by_levels and _affordable_days(problem) >= _LEAST_DAYS


def search_levels(
    problem: SchedulingProblem, runner: TrialRunner, search: Search, start: Plan | None = None
) -> Plan | None:
    """The cheapest plan met that holds and saves; None if there is none.

    It sets out from the levels in `start`, which need not hold, or else from the model's own.
    """
    weeks = [bounds for bounds in runner.bounds if bounds.trial.kind == "week"]
    controls = (
        tuple(controls_in(start, problem.network, problem.units)) if start else owners_controls(problem)
    )
    if not (weeks and any(controls) and problem.by_levels) or (problem.must_change and not start):
        return None
    found = _LevelSearch(problem, runner, () if start else controls)
    return found.run(controls, LevelMoves(problem, search.seed), search.scaled(_affordable_days(problem)))


def _affordable_days(problem: SchedulingProblem) -> float:
    return min(_WORK / len(problem.incoming.times_s) / (len(problem.network.node_ids) + 150), _MOST_DAYS)


@dataclass(frozen=True, eq=False)
class _Standing:
    controls: Controls
    plan: Plan
    day: SimulationResults  # the modelled one
    failures: list[TrialResult]
    costs: Floats  # of the week up to the end of each day, less the worth of the water that is stored by then


def _gravity(*results: TrialResult) -> float:
    """More for each trial that fails, and for each rule that it breaks, the further and the more widely."""
    return sum(
        0.3
        + 0.1 * np.log(len(one.violations))
        + sum(
            0.2 + np.log1p(max(other.excess for other in one.violations if other.rule == rule))
            for rule in dict.fromkeys(other.rule for other in one.violations)
        )
        for one in results
        if one.violations
    )


class _LevelSearch:
    """A pump whose control is still as in `owners` keeps the model's own."""

    def __init__(self, problem: SchedulingProblem, runner: TrialRunner, owners: Controls) -> None:
        self._problem, self._runner, self._owners = problem, runner, owners
        self._week = next(bounds for bounds in runner.bounds if bounds.trial.kind == "week")
        self._order = [bounds for bounds in runner.bounds if bounds is not self._week]
        self._days = 0  # solved so far
        self._short_spells = self._too_short(problem.incoming)

    def run(self, controls: Controls, moves: LevelMoves, budget: int) -> Plan | None:
        problem, now, turn = self._problem, self._tried(controls), 0
        while now and self._days < budget:
            turn, self._days = turn + 1, self._days + 1
            if now.failures:
                failure = now.failures[turn % len(now.failures)]
                controls = moves.safer(now.controls, failure.violations[0])
                new = controls != now.controls and self._tried(controls, now, failure)
            else:
                costs = now.day.spans_s / HOUR_S @ (now.day.pump_kw * now.day.pump_price)
                controls = moves.cheaper(now.controls, costs[[unit.pump for unit in problem.units]])
                new = controls != now.controls and self._tried(controls, now)
            if new:
                now = new
                progress("searching the levels", done=self._days / budget)
                LOGGER.debug(
                    "%d %d %.0f %.0f %s",
                    turn,
                    self._days,
                    now.day.figures.pump_cost,
                    now.costs[-1],
                    [(f.name[:10], f.violations[0].message[:30]) for f in now.failures],
                )  # DBG
        return now.plan if now and not now.failures and self._saves(now.day) else None

    def _plan(self, controls: Controls) -> Plan:
        problem = self._problem
        moved = {
            unit: replace(control, periods=joined(control.periods))
            for at, (unit, control) in enumerate(zip(problem.units, controls, strict=True))
            if control and not (self._owners and control == self._owners[at])
        }
        if not moved:
            return problem.plan
        return with_controls(problem.plan, problem.network, list(moved), list(moved.values()))

    def _tried(
        self, controls: Controls, best: _Standing | None = None, aim: TrialResult | None = None
    ) -> _Standing | None:
        """None as soon as it is seen to be no better than `best`, or no better in the trial `aim`."""
        plan, runner = self._plan(controls), self._runner
        failures, most = list[TrialResult](), _gravity(*best.failures) if best else np.inf
        with self._problem.study.open(plan) as engine:
            if aim and aim.bounds:
                days = tuple(solve_trial(engine, aim.bounds.trial))
                self._days += len(days)
                if _gravity(TrialResult(aim.name, aim.bounds.violations(days))) >= _gravity(aim) - 0.01:
                    return None
            day = engine.solve()
            if not day.complete or (best and not self._is_usable(day, best.day)):
                return None
            week, costs = list[SimulationResults](), list[float]()
            for one in solve_trial(engine, self._week.trial):
                week.append(one)
                costs.append(self._cost(week))
                self._days += 1
                if best and not best.failures and not self._keeps_up(costs, best.costs):
                    return None
        if not week[-1].complete:
            return None
        for result in self._results(plan, week, aim):
            self._days += len(result.days) == 1
            failures += [replace(result, days=())] * bool(result.violations)
            if failures and _gravity(*failures) >= most:
                self._order.sort(key=lambda bounds: bounds is not result.bounds)
                return None
        # The fires are the dearest, and what mends them is mostly known: so they wait until the days hold.
        if not failures or (aim and not aim.bounds):
            self._days += _FIRE_DAYS
            if (fires := runner.fires(plan, every_hour=True)).violations:
                if (guarded := self._with_starts(controls, day, fires)) != controls:
                    return self._tried(guarded, best)
                failures.append(fires)
                if _gravity(*failures) >= most and not (aim and aim.bounds and len(failures) == 1):
                    return None
        return _Standing(controls, plan, day, failures, np.array(costs))

    def _results(
        self, plan: Plan, week: list[SimulationResults], aim: TrialResult | None
    ) -> Iterator[TrialResult]:
        yield TrialResult(self._week.trial.name, self._week.violations(week), self._week)
        yield from self._runner.days(plan, among=self._order)

    def _with_starts(self, controls: Controls, day: SimulationResults, fires: TrialResult) -> Controls:
        problem, result = self._problem, list(controls)
        timetable = timetable_of(day, problem.units)
        for test in fires.hydrants[: len(fires.violations)]:
            speeds = timetable[test.fire.start_s // MINUTE_S + READ_MIN] + [not one for one in result]
            starts = [one.pressure_start if one else None for one in result]
            if found := needed_start(problem, day, starts, test.fire.node, speeds, test.gauges_m):
                control = result[found[0]]
                assert control
                result[found[0]] = replace(control, pressure_start=clear_of(problem, day, *found))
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
            return bool(behind < -_LEAST_GAIN * abs(best[-1]))
        # A move that has changed nothing in the week's first days will not in the others.
        return bool(behind < _BEHIND_SHARE * a_day * (len(costs) < 3) - _LEAST_GAIN * a_day * len(costs) / 2)

    def _saves(self, day: SimulationResults) -> bool:
        return self._problem.must_change or self._problem.saves(day)

    def _is_usable(self, day: SimulationResults, before: SimulationResults) -> bool:
        problem = self._problem
        return (
            problem.study.keeps_rules(day)
            and (
                self._saves(day)
                or problem.prices.day_cost(problem.study, day)
                < problem.prices.day_cost(problem.study, before)
            )
            and self._too_short(day) <= max(self._short_spells, self._too_short(before))
            and not problem.limits.breaches(day)
            and problem.penalty(day, 0) <= problem.penalty(before, 0)
        )

    def _too_short(self, day: SimulationResults) -> int:
        return sum(
            spell.minutes < self._problem.shortest_min(spell.running)
            for speeds in timetable_of(day, self._problem.units).T
            for spell in spells(speeds)
            if 0 < spell.start < DAY_MIN - spell.minutes  # the ends of the day cut the others short
        )
