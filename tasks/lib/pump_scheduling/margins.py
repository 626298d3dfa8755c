"""Safety margins: what a timetable keeps in hand on the modelled day, so that guards have room to act."""

from dataclasses import replace

import numpy as np

from nightflow.datasets.clock import HOUR_S, HOURS
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.results import SimulationResults
from nightflow.tasks.lib.pump_scheduling.problem import Evaluation, SchedulingProblem

# Shares of a tank's range.
_BOTTOM_SHARE, _TOP_SHARE = 0.09, 0.035  # kept clear from the start
_SAFE_END_SHARE = 0.2  # no day ends lower than this, so that tanks do not ratchet down from night to night
_RECOVERY_SHARE = 0.1  # a tank that starts under that is brought back by this much a day
_STEP_SHARE = 0.04  # added after each failure
_ROUNDING_M = 0.012  # by which a day on levels may differ from the same day on a timetable
_SPARE_M = 0.1  # on top of what a pressure fell short by


class SafetyMargins:
    """Tightens a problem's bounds in place. The criteria at its fine step stay as they are."""

    def __init__(self, problem: SchedulingProblem) -> None:
        self._problem, network = problem, problem.network
        self._plain = problem.criteria[0], problem.may_fill
        self._range_m = range_m = network.max_level_m - network.min_level_m
        start_m, today_m = network.start_level_m, problem.incoming.tank_level_m
        # A tank may fill only if the reference fills it in every trial.
        tried = problem.study.trials.days if problem.study.trials else ()
        self.may_fill = problem.may_fill & np.all([one.may_fill for one in tried], axis=0)
        self.lowest_m = np.minimum(network.min_level_m + _BOTTOM_SHARE * range_m, today_m.min(axis=0) - 1e-3)
        self.lowest_m[today_m[1:].min(axis=0) < network.min_level_m + 0.01 * range_m] = -np.inf
        highest_m = np.maximum(network.max_level_m - _TOP_SHARE * range_m, start_m + 1e-3)
        self.highest_m = np.where(self.may_fill, np.inf, highest_m)
        self.end_m = np.minimum(
            network.min_level_m + _SAFE_END_SHARE * range_m, start_m + _RECOVERY_SHARE * range_m
        )
        self.highest_end_m = np.full(len(start_m), np.inf)
        if not tried:  # with the trials off, a repair keeps nothing in hand
            self.lowest_m[:], self.end_m[:], self.highest_m[:] = -np.inf, -np.inf, np.inf
        self.floor_m: Floats | None = None  # [hour, node]; a negative margin is one under the ceiling
        self.given_up = np.zeros((HOURS, len(network.node_ids)), dtype=bool)  # margins that could not be had

    def apply(self) -> None:
        problem, criteria = self._problem, self._plain[0]
        tightened = replace(
            criteria,
            floor_m=criteria.floor_m + _ROUNDING_M * problem.by_levels,
            lowest_level_m=np.maximum(criteria.lowest_level_m, self.lowest_m),
            end_level_m=np.maximum(criteria.end_level_m, self.end_m),
        )
        problem.criteria, problem.may_fill = (tightened, problem.criteria[1]), self.may_fill
        problem.highest_level_m, problem.highest_end_m = self.highest_m, self.highest_end_m
        problem.floor_margin_m = self.floor_m

    def will_do(self, candidate: Evaluation) -> bool:
        """Whether it keeps the service rules, with the room that a day on levels needs."""
        rules = replace(self._plain[0], floor_m=self._problem.criteria[0].floor_m)
        return rules.excess(candidate.day) == 0 and self._problem.is_workable(candidate.timetable)

    def ease_to(self, day: SimulationResults) -> None:
        """Give up what a day, which was the search's best effort, did not reach. The service rules stay."""
        problem, levels_m, hair_m = self._problem, day.tank_level_m, 0.003 * self._range_m
        self.lowest_m = np.minimum(self.lowest_m, levels_m[1:].min(axis=0) - hair_m)
        self.end_m = np.minimum(self.end_m, levels_m[-1] - hair_m)
        self.highest_m = np.maximum(self.highest_m, levels_m[1:].max(axis=0) + hair_m)
        self.highest_end_m = np.maximum(self.highest_end_m, levels_m[-1] + hair_m)
        self.may_fill = self.may_fill | (self._plain[1] & (self.highest_m >= problem.network.max_level_m))
        self.highest_m[self.may_fill] = np.inf
        if self.floor_m is not None:
            above_m, below_m = (self._hourly_room_m(day) - _SPARE_M / 2).clip(0)
            self.given_up |= self.floor_m > above_m + _SPARE_M
            self.floor_m = self.floor_m.clip(-below_m, above_m)

    def _hourly_room_m(self, day: SimulationResults) -> Floats:
        """[2, hour, node]: the least room above the floor, and below the ceiling."""
        room_m = np.full((2, HOURS, len(self._problem.network.node_ids)), 1e3)
        for side, margins_m in zip(
            room_m, self._plain[0].pressure_margins_m(day.service_pressure_m), strict=True
        ):
            np.minimum.at(side, day.times_s // HOUR_S, margins_m)
        return room_m

    def raise_tank(self, day: SimulationResults, tank: int, at_end: bool) -> None:
        step_m, levels_m = _STEP_SHARE * self._range_m[tank], day.tank_level_m[:, tank]
        self.lowest_m[tank] = min(max(levels_m[1:].min(), self.lowest_m[tank]) + step_m, levels_m[0] - 1e-3)
        if at_end:
            self.end_m[tank] = max(self.end_m[tank], min(levels_m[-1] + step_m, levels_m[0] + step_m / 4))

    def lower_tank(self, day: SimulationResults, tank: int, at_end: bool) -> None:
        step_m, levels_m = _STEP_SHARE * self._range_m[tank], day.tank_level_m[:, tank]
        self.highest_m[tank] = max(min(levels_m[1:].max(), self.highest_m[tank]) - step_m, levels_m[0] + 1e-3)
        self.may_fill = self.may_fill & (np.arange(len(self.may_fill)) != tank)
        if at_end:
            self.highest_end_m[tank] = min(self.highest_end_m[tank], max(levels_m[-1] - step_m, levels_m[0]))

    def move_pressures(self, day: SimulationResults, short_m: Floats) -> None:
        """`short_m` is [hour, node]: by how much each pressure has to be above, or below, that of `day`."""
        above_m, below_m = self._hourly_room_m(day)
        kept_m = np.zeros(short_m.shape) if self.floor_m is None else self.floor_m
        # At first no more is asked than the model's own operation gives, so that this stays a valid start.
        most_above_m, most_below_m = (self._hourly_room_m(self._problem.incoming) - _SPARE_M).clip(0)
        self.given_up |= (short_m > 0) & (above_m >= most_above_m - _SPARE_M)
        most_above_m[self.given_up] = np.inf
        raised_m = np.maximum(kept_m, np.minimum(above_m + short_m + _SPARE_M, most_above_m))
        lowered_m = np.minimum(kept_m, np.maximum(short_m - below_m - _SPARE_M, -most_below_m))
        self.floor_m = np.select([short_m > 0, short_m < 0], [raised_m, lowered_m], kept_m)

    def keep_above(self, node: int, pressure_m: float) -> None:
        """All day."""
        if self.floor_m is None:
            self.floor_m = np.zeros(self.given_up.shape)
        own_m = self.floor_m[:, node]
        own_m[own_m >= 0] = own_m[own_m >= 0].clip(min=pressure_m - self._plain[0].floor_m[node])
