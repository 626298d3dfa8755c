"""What pump levels are expected to cost, on the metamodel: the week's bill, and a charge for each risk.

A charge begins a margin inside its bound and grows smoothly, so that it shows a search the way.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from nightflow.datasets.clock import HOUR_S, HOURS
from nightflow.tasks.lib.hydraulics.arrays import Floats, Ints
from nightflow.tasks.lib.hydraulics.criteria import required_pressures_m
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.pump_scheduling.levels.fire_margins import FireMargins
from nightflow.tasks.lib.pump_scheduling.levels.metamodel import Days, Metamodel
from nightflow.tasks.lib.pump_scheduling.levels.watch import Watch
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.trials.days import WEEK_DAYS, drifting_days
from nightflow.tasks.lib.trials.fire import HydrantTest
from nightflow.tasks.lib.trials.limits import EMPTY_SHARE, EXTRA_STARTS, GIVE_M, TrialBounds

_DRIFTING_DAYS = 800
_TRIAL_COPIES, _TRIAL_WEIGHT = 3, 3  # of the trials' own days, which must all hold
_FIRE_S = 1800  # a tank keeps what the largest fire draws in this time, if the model's own levels do
_EASY_SHARE = 0.25  # of the mean weight: what a day has on top of its own, so that any may be drawn
_MARGIN_M, _RULE_MARGIN_M = 0.3, 0.08  # of pressure; the modelled day is known better
_MARGIN_SHARE = 0.015  # of a tank's range
# A plan meets each day a little off, so that it cannot pass by keeping in step with the reference.
_DOUBT, _DOUBT_SHARE = 0.005, 0.01  # of the demand, and of a tank's range
_WEEK_DOUBT = 0.01  # the modelled days are run with so much more demand, and again with so much less
# Shares of the week's pump cost.
_RULE_SHARE = 0.02  # for a bound that is reached on the modelled day, or on a day of the week
_FAILURE_SHARE = 1.5  # for one that is reached on every day with an error
_LEAST_SAVING_SHARE = 0.004  # of a day's, on the modelled day


@dataclass(frozen=True, eq=False)
class _Bounds:
    """The last axis is the day."""

    least_m: Floats  # [watched value, day]
    lowest_m: Floats  # [tank, day]
    highest_m: Floats
    starts: Ints  # [pump, day]

    def __getitem__(self, days: Ints) -> "_Bounds":
        return _Bounds(*(getattr(self, one.name)[:, days] for one in fields(self)))


def _charge(room: Floats) -> Floats:
    """By day, for room in margins: 1 if the worst element is at its bound, and slowly more beyond that."""
    inside = (1 - room).clip(0)
    each = np.where(inside < 1, inside**2, 1 + 0.3 * np.log(inside.clip(1)))
    return np.asarray(0.8 * each.max(axis=0, initial=0) + 0.2 * each.sum(axis=0))


def _by_plan(by_day: Floats) -> Floats:
    return np.asarray(by_day.reshape(2, -1).mean(axis=0))


class LevelRisk:
    """Plans are as `Metamodel.run` takes them, for the problem's `units`. `owners` is the model's own."""

    def __init__(
        self,
        problem: SchedulingProblem,
        units: Sequence[int],
        week: TrialBounds,
        owners: Floats,
        peak_day: bool,
        fires: Sequence[HydrantTest],
    ) -> None:
        assert problem.study.trials
        self._problem, self._week, self._trials = problem, week, problem.study.trials
        network, rules, pumps = problem.network, problem.criteria[0], [problem.units[at].pump for at in units]
        self.watch = watch = Watch(problem, units, self._trials.days)
        self._fires = FireMargins(problem, fires)
        self.model = Metamodel(problem, units, watch)
        self.scale = abs(sum(one.pump_cost for one in week.reference)) or problem.scale
        self._range_m = (network.max_level_m - network.min_level_m).clip(1e-3)[:, None]
        fire_m3 = max(self._trials.config.fire_l_s, default=0) / 1000 * _FIRE_S
        reserve_m = np.minimum(
            network.min_level_m + fire_m3 / network.tank_area_m2.clip(1e-6),
            problem.incoming.tank_level_m.min(axis=0) - 2 * _MARGIN_SHARE * self._range_m[:, 0],
        )
        self._rules = _Bounds(
            watch.bounds_m(rules.floor_m[watch.nodes, None], in_a_trial=False),
            np.maximum(rules.lowest_level_m, reserve_m)[:, None],
            np.where(problem.may_fill, np.inf, network.max_level_m)[:, None],
            rules.max_starts[pumps, None],
        )
        self._in_the_week = _Bounds(
            watch.bounds_m(week.floor_m[watch.nodes, None], in_a_trial=True),
            week.lowest_level_m[:, None],
            np.where(week.may_fill, np.inf, network.max_level_m)[:, None],
            week.max_starts[pumps, None],
        )
        own = self._as_modelled(owners[None])
        self._most_cost = (
            _by_plan(own.cost + self._borrowing(own, 1)) - _LEAST_SAVING_SHARE * self.scale / WEEK_DAYS
        )
        self._draw_days(owners, peak_day)

    def _draw_days(self, owners: Floats, peak_day: bool) -> None:
        """Days with an error, and the bounds that the owner's levels set on each."""
        problem, network, random = self._problem, self._problem.network, np.random.default_rng(3)
        left_out = ("week",) if peak_day else ("week", "peak")
        trials = [one.trial for one in self._trials.days if one.trial.kind not in left_out] * _TRIAL_COPIES
        weights = np.append(np.full(len(trials), _TRIAL_WEIGHT), np.ones(_DRIFTING_DAYS))
        self._worth = _FAILURE_SHARE * self.scale * weights / _DRIFTING_DAYS
        trials += drifting_days(network, self._trials.config, _DRIFTING_DAYS, random)
        factors = np.array([one.conditions.demand_factors for one in trials]).T
        start_m, self.count = np.array([one.conditions.start_levels_m for one in trials]).T, len(trials)
        own = self.model.run(owners[None], np.zeros(self.count, dtype=np.int64), factors, start_m)
        # The metamodel has the plan's valves, which the reference has not.
        nodes, reference = self.watch.nodes, problem.study.solve(Plan())
        lowered_m = reference.pressure_m[:, nodes].min(axis=0) - problem.incoming.pressure_m[:, nodes].min(
            axis=0
        )
        asked_m = required_pressures_m(network, self._trials.service)[nodes, None]
        floor_m = np.minimum(asked_m, own.least_m[: len(nodes)] + lowered_m[:, None])
        bottom_m, top_m = network.min_level_m[:, None], network.max_level_m[:, None]
        empty_m = bottom_m + EMPTY_SHARE * self._range_m
        self._with_errors = _Bounds(
            self.watch.bounds_m(np.where(floor_m > 0, floor_m - GIVE_M, -np.inf), in_a_trial=True),
            np.where(own.lowest_m > empty_m, empty_m, -np.inf),
            np.where(own.highest_m < top_m, top_m, np.inf),
            np.maximum(own.starts, self._rules.starts) + EXTRA_STARTS - 1,
        )
        self._factors = factors + _DOUBT * random.normal(size=self.count)
        shifts_m = _DOUBT_SHARE * self._range_m * random.uniform(-1, 1, start_m.shape)
        self._start_m = (start_m + shifts_m).clip(bottom_m, top_m)

    def of_first_day(self, plans: Floats) -> tuple[Floats, Days]:
        """By plan, the charge for the service rules and for a bill that does not fall; and the day."""
        day, end_m = self._as_modelled(plans), self._problem.criteria[0].end_level_m[:, None]
        risk = self._risk(day, self._rules, _RULE_MARGIN_M) + np.sqrt(day.short_s.sum(axis=0) / (HOUR_S / 12))
        risk += _charge(self._fires.spare_m(day.hourly_m, _MARGIN_M) / _MARGIN_M)
        inside = (1 - (day.end_m - end_m) / (_MARGIN_SHARE * self._range_m)).clip(0)
        risk += (np.sqrt(1 + 3 * inside) - 1).sum(axis=0)
        dearer = (day.cost + self._borrowing(day, 1) - self._most_cost).clip(0)
        return _by_plan(_RULE_SHARE * self.scale * risk * (1 + risk / 2) + WEEK_DAYS * dearer), day

    def of_week(self, plans: Floats, first: Days, among: Ints) -> Floats:
        """For some of the plans of `first`, the week's cost net of storage, and the charge for its risks."""
        day = first[np.append(among, among + len(plans))]
        cost = day.cost.astype(np.float64)
        for _ in range(WEEK_DAYS - 1):
            day = self._as_modelled(plans[among], day)
            cost += day.cost + _RULE_SHARE * self.scale * self._risk(day, self._in_the_week, _MARGIN_M)
        return _by_plan(cost + self._borrowing(day, WEEK_DAYS))

    def of_days(self, plans: Floats, days: Ints) -> Floats:
        """[plan, day]: the charge for the risks on some of the `count` days with an error."""
        which, days = np.arange(len(plans)).repeat(len(days)), np.tile(days, len(plans))
        solved = self.model.run(plans, which, self._factors[:, days], self._start_m[:, days])
        risk = self._risk(solved, self._with_errors[days], _MARGIN_M)
        return np.asarray(self._worth[days] * risk).reshape(len(plans), -1)

    def _as_modelled(self, plans: Floats, before: Days | None = None) -> Days:
        which = np.tile(np.arange(len(plans)), 2)
        factors = np.tile(np.repeat([1 + _WEEK_DOUBT, 1 - _WEEK_DOUBT], len(plans)), (HOURS, 1))
        return self.model.run(plans, which, factors, before or self._problem.network.start_level_m[:, None])

    def _risk(self, days: Days, bounds: _Bounds, margin_m: float) -> Floats:
        room_m = np.minimum(days.lowest_m - bounds.lowest_m, bounds.highest_m - days.highest_m)
        risk = _charge((days.least_m - bounds.least_m) / margin_m) + _charge(
            room_m / (_MARGIN_SHARE * self._range_m)
        )
        return np.asarray(risk + np.log1p((days.starts - bounds.starts).clip(0).sum(axis=0)))

    def _borrowing(self, last: Days, days: int) -> Floats:
        """The worth of the water that the reference has stored after so many days, and `last` has not."""
        network = self._problem.network
        stored_m3 = network.tank_area_m2 @ (last.end_m - network.start_level_m[:, None])
        short_m3 = sum(one.storage_change_m3 for one in self._week.reference[:days]) - stored_m3
        return np.asarray(self._problem.borrowed_per_m3 * short_m3.clip(0))


def drawn_days(weights: Floats, count: int, random: np.random.Generator) -> tuple[Ints, Floats]:
    """An importance sample of about `count` days, and the chance that each had."""
    weights = weights + _EASY_SHARE * weights.mean() + 1e-9
    chances = (count * weights / weights.sum()).clip(max=1)
    days = np.flatnonzero(np.diff(np.floor(np.cumsum([random.random(), *chances]))))
    return days, chances[days]
