"""Search the on and off levels directly, on the trials themselves (time-varying trigger levels).

It is a local search that only ever stands on plans that hold. First each station's levels are shaped by the
tariff as a whole, and then they are moved at random, by two lanes that pool what they find. A move is given
up as soon as the week is seen to cost no less. If it saves, but breaks a rule or a trial, further moves are
aimed at that fault.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import takewhile

import numpy as np

from nightflow.datasets.config.search import Search
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.criteria import Violation
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.hydraulics.results import SimulationResults
from nightflow.tasks.lib.lanes import in_lanes
from nightflow.tasks.lib.progress import progress
from nightflow.tasks.lib.pump_scheduling.level_controls import PumpControl, with_controls
from nightflow.tasks.lib.pump_scheduling.level_moves import (
    Controls,
    LevelMoves,
    joined,
    owners_controls,
    switch_gains_m,
)
from nightflow.tasks.lib.pump_scheduling.pressure_starts import clear_of, falls_in, needed_start
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.timetable import DAY_MIN, spells, timetable_of
from nightflow.tasks.lib.trials.days import solve_trial
from nightflow.tasks.lib.trials.limits import TrialBounds
from nightflow.tasks.lib.trials.running import TrialResult, TrialRunner

_WORK = 8e7  # in nodes solved, for the random moves
_MOST_DAYS, _LEAST_DAYS = 1200, 600
_LANES, _LEGS = 2, 3
_FIRE_DAYS = 15  # what the fires cost
_DEARER_SHARE = 0.003  # of the problem's scale
_MENDING_MOVES, _MOST_FAULTS = 12, 6  # aimed at one fault of a move, and how many of those are mended
_LEAST_GAIN = 1.5e-3  # of the cost: a smaller one does not earn the trials
_BEHIND_SHARE = 0.03  # of a day's cost: a week that has fallen this far behind the best is given up


_Shape = dict[int, PumpControl | None]  # for the pumps of one station


@dataclass(frozen=True, eq=False)
class _Standing:
    controls: Controls
    day: SimulationResults  # the modelled one
    week: list[SimulationResults]
    costs: Floats  # of the week up to the end of each day, less the worth of the water that is stored by then


def can_search_levels(problem: SchedulingProblem) -> bool:
    """Whether the model runs pumps on levels, and is small enough for the search to get far."""
    return problem.by_levels and any(owners_controls(problem)) and _affordable_days(problem) >= _LEAST_DAYS


def _affordable_days(problem: SchedulingProblem) -> float:
    return min(_WORK / len(problem.incoming.times_s) / (len(problem.network.node_ids) + 150), _MOST_DAYS)


def search_levels(problem: SchedulingProblem, runner: TrialRunner, search: Search) -> Plan | None:
    """The cheapest plan met that holds and saves, from the model's own levels; None if there is none."""
    owners = owners_controls(problem)
    weeks = [bounds for bounds in runner.bounds if bounds.trial.kind == "week"]
    if not (weeks and any(owners) and problem.by_levels) or problem.must_change:
        return None
    levels = _LevelSearch(problem, runner, weeks[0], owners)
    saving = [one for one in _improvements(problem, levels, owners, search) if problem.saves(one.day)]
    return levels.plan(saving[-1].controls) if saving else None


def _improvements(
    problem: SchedulingProblem, levels: "_LevelSearch", owners: Controls, search: Search
) -> Iterator[_Standing]:
    """Shapes and then random moves, and both once more if they have saved anything."""
    if not (best := levels.weighed(owners)):
        return
    random, days = (
        np.random.default_rng(search.seed),
        search.scaled(_affordable_days(problem) / _LANES / _LEGS),
    )
    stations = [own for one in problem.stations if (own := [unit for unit in one if owners[unit]])]

    def moves() -> list[LevelMoves]:
        return [LevelMoves(problem, own) for own in random.spawn(_LANES)]

    waiting = levels.hopeful_shapes(best, stations, moves()[0]) if can_search_levels(problem) else []
    for sweep in range(2):
        for shapes in list(waiting):
            progress("shaping the levels by the tariff")
            tries = [(shapes[lane::_LANES], one) for lane, one in enumerate(moves())]
            found = min(in_lanes(partial(levels.reshaped, best, days * 3 // 4), tries), key=_week_cost)
            if found.controls != best.controls:
                waiting.remove(shapes)
                yield (best := found)
        for leg in range(_LEGS):
            progress("searching the levels", done=(sweep * _LEGS + leg) / _LEGS / 2)
            order = random.permutation(max(len(stations), _LANES)) % len(stations)
            shares = [[unit for at in order[lane::_LANES] for unit in stations[at]] for lane in range(_LANES)]
            lanes = list(zip(shares, moves(), strict=True))
            ahead, behind = sorted(in_lanes(partial(levels.improved, best, days), lanes), key=_week_cost)
            if ahead.controls == best.controls and not problem.saves(best.day):
                return
            pooled = tuple(
                other if own == before else own
                for before, own, other in zip(best.controls, ahead.controls, behind.controls, strict=True)
            )
            yield (best := (pooled != ahead.controls and levels.held(pooled, ahead, moves()[0])) or ahead)


def _week_cost(standing: _Standing) -> float:
    return float(standing.costs[-1])


class _LevelSearch:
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

    def hopeful_shapes(
        self, best: _Standing, stations: list[list[int]], moves: LevelMoves
    ) -> list[list[_Shape]]:
        """By station, the shapes that save if the rules are set aside, the best first.

        Stations that can save without breaking a rule come first: they make room for the others.
        """

        def ranked(station: list[int]) -> tuple[tuple[bool, float], list[_Shape]]:
            shapes = dict.fromkeys(moves.shaped(self._owners, station))
            weighed = sorted(filter(None, (self.weighed(one, best) for one in shapes)), key=_week_cost)
            easy = any(self._problem.saves(one.day) and not self._day_faults(one.day)[0] for one in weighed)
            rank = not easy, weighed[0].costs[-1] if weighed else np.inf
            return rank, [{unit: one.controls[unit] for unit in station} for one in weighed]

        return [shapes for _, shapes in sorted(in_lanes(ranked, stations), key=lambda one: one[0]) if shapes]

    def reshaped(self, best: _Standing, days: int, lane: tuple[list[_Shape], LevelMoves]) -> _Standing:
        """With the first of the shapes that can be made to hold, within about so many days solved."""
        (shapes, moves), last = lane, self._days + days
        for shape in takewhile(lambda _: self._days < last, shapes):
            if found := self.held(tuple(shape.get(*one) for one in enumerate(best.controls)), best, moves):
                return found
        return best

    def improved(self, best: _Standing, days: int, lane: tuple[list[int], LevelMoves]) -> _Standing:
        """After moves at the lane's pumps, for so many days solved. The modelled day rejects most."""
        (units, moves), last = lane, self._days + days
        while self._days < last:
            self._days += (controls := moves.cheaper(best.controls, best.week, units)) == best.controls
            if controls != best.controls and (day := self._modelled(controls)).complete:
                cheaper = day.figures.pump_cost < (1 - _LEAST_GAIN) * best.day.figures.pump_cost
                if cheaper if self._day_faults(day)[0] else self._is_usable(day):
                    best = self.held(controls, best, moves) or best
        return best

    def weighed(self, controls: Controls, best: _Standing | None = None) -> _Standing | None:
        """None as soon as the week is seen to cost no less than that of `best`."""
        week, costs = list[SimulationResults](), list[float]()
        with self._problem.study.open(self.plan(controls)) as engine:
            for day in solve_trial(engine, self._week.trial):
                week.append(day)
                costs.append(self._cost(week))
                self._days += 1
                if not day.complete or (best and not self._keeps_up(costs, best.costs)):
                    return None
        return _Standing(controls, self._modelled(controls), week, np.array(costs))

    def held(self, controls: Controls, best: _Standing, moves: LevelMoves) -> _Standing | None:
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

    def _failed_trial(self, now: _Standing) -> TrialResult | None:
        if violations := self._week.violations(now.week):
            return TrialResult(self._week.trial.name, violations, self._week, tuple(now.week))
        for result in self._runner.days(self.plan(now.controls), among=self._order):
            self._days += 1
            if result.violations:
                self._order.sort(key=lambda bounds: bounds is not result.bounds)
                return result
        return None

    def _failed_fires(self, now: _Standing) -> TrialResult | None:
        self._days += _FIRE_DAYS
        fires = self._runner.fires(self.plan(now.controls), every_hour=True)
        return fires if fires.violations else None

    def _with_starts(self, now: _Standing, failed: TrialResult) -> Controls:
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
            return bool(behind < -_LEAST_GAIN * abs(best[-1]))
        # A move that has changed nothing in the week's first days will not in the others.
        return bool(behind < _BEHIND_SHARE * a_day * (len(costs) < 3) - _LEAST_GAIN * a_day * len(costs) / 2)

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
