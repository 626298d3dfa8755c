"""Search the on and off levels directly, on the trials themselves (time-varying trigger levels).

It is a local search that only ever stands on plans that hold. First each station's levels are shaped by the
tariff as a whole, and then they are moved at random, by two lanes that pool what they find. A move is given
up as soon as the week is seen to cost no less. If it saves, but breaks a rule or a trial, further moves are
aimed at that fault.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import chain, takewhile

import numpy as np

from nightflow.datasets.config.search import Search
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.lanes import in_lanes
from nightflow.tasks.lib.progress import progress
from nightflow.tasks.lib.pump_scheduling.level_controls import PumpControl
from nightflow.tasks.lib.pump_scheduling.level_moves import (
    Controls,
    LevelMoves,
    owners_controls,
)
from nightflow.tasks.lib.pump_scheduling.level_trials import LEAST_GAIN, LevelTrials, Standing
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.trials.limits import TrialBounds
from nightflow.tasks.lib.trials.running import TrialRunner

_WORK = 8e7  # in nodes solved, for the random moves
_MOST_DAYS, _LEAST_DAYS = 1200, 600
_LANES, _LEGS = 2, 3
_AUDIT_DAYS, _MOST_AUDITS, _LESSONS_AN_AUDIT = 120, 4, 3
_Shape = dict[int, PumpControl | None]  # for the pumps of one station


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
) -> Iterator[Standing]:
    """By shapes, and then by random moves. Each has passed the audit."""
    if not (best := levels.weighed(owners)):
        return
    random, days = (
        np.random.default_rng(search.seed),
        search.scaled(_affordable_days(problem) / _LANES / _LEGS),
    )
    stations = [own for one in problem.stations if (own := [unit for unit in one if owners[unit]])]

    def moves() -> list[LevelMoves]:
        return [LevelMoves(problem, own) for own in random.spawn(_LANES)]

    for shapes in levels.hopeful_shapes(best, stations, moves()[0]) if can_search_levels(problem) else ():
        progress("shaping the levels by the tariff")
        tries = [(shapes[lane::_LANES], one) for lane, one in enumerate(moves())]
        found = min(in_lanes(partial(levels.reshaped, best, days * 3 // 4), tries), key=_week_cost)
        yield (best := levels.audited(found, best, moves))
    for leg in range(_LEGS):
        progress("searching the levels", done=leg / _LEGS)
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
        found = (pooled != ahead.controls and levels.held(pooled, ahead, moves()[0])) or ahead
        yield (best := levels.audited(found, best, moves))


def _week_cost(standing: Standing) -> float:
    return float(standing.costs[-1])


class _LevelSearch(LevelTrials):
    """What one lane does at a time."""

    def hopeful_shapes(
        self, best: Standing, stations: list[list[int]], moves: LevelMoves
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

    def reshaped(self, best: Standing, days: int, lane: tuple[list[_Shape], LevelMoves]) -> Standing:
        """With the first of the shapes that can be made to hold, within about so many days solved."""
        (shapes, moves), last = lane, self._days + days
        for shape in takewhile(lambda _: self._days < last, shapes):
            if found := self.held(tuple(shape.get(*one) for one in enumerate(best.controls)), best, moves):
                return found
        return best

    def improved(self, best: Standing, days: int, lane: tuple[list[int], LevelMoves]) -> Standing:
        """After moves at the lane's pumps, for so many days solved. The modelled day rejects most."""
        (units, moves), last = lane, self._days + days
        while self._days < last:
            self._days += (controls := moves.cheaper(best.controls, best.week, units)) == best.controls
            if controls != best.controls and (day := self._modelled(controls)).complete:
                cheaper = day.figures.pump_cost < (1 - LEAST_GAIN) * best.day.figures.pump_cost
                if cheaper if self._day_faults(day)[0] else self._is_usable(day):
                    best = self.held(controls, best, moves) or best
        return best

    def audited(self, found: Standing, best: Standing, moves: Callable[[], list[LevelMoves]]) -> Standing:
        """`found`, mended until it holds on days that the search has not seen; failing that, `best`.

        A search fits its plan to the days that it is shown. Those that fail here are shown from now on.
        """
        for _ in range(_MOST_AUDITS if found.controls != best.controls else 0):
            unseen = [bounds for bounds in self._further if bounds not in self._order]
            failing = partial(self._failing, self.plan(found.controls))
            if not (
                names := set(chain(*in_lanes(failing, [unseen[lane::_LANES] for lane in range(_LANES)])))
            ):
                return found
            self._order[:0] = [bounds for bounds in unseen if bounds.trial.name in names][:_LESSONS_AN_AUDIT]
            if not (
                mended := list(filter(None, in_lanes(partial(self.held, found.controls, best), moves())))
            ):
                break
            found = min(mended, key=_week_cost)
        return best

    @cached_property
    def _further(self) -> tuple[TrialBounds, ...]:
        study, count = self._problem.study, round(_affordable_days(self._problem) / _MOST_DAYS * _AUDIT_DAYS)
        return study.trials.further(study.model, study.criteria, count) if study.trials else ()

    def _failing(self, plan: Plan, among: list[TrialBounds]) -> list[str]:
        return [result.name for result in self._runner.days(plan, among=among) if result.violations]
