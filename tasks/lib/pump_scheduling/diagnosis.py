"""From what a plan broke in the trials to the least change that should mend it.

A tank that emptied or filled gets more room, and is watched at that time of day. A guard that spoilt a
pressure, by starting or stopping a pump, is held back in that hour. A pump that a hydrant needs starts
on the fall of pressure, or if that is too small to tell, runs in that hour. Any other pressure gets a margin.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from nightflow.datasets.clock import DAY_S, HOUR_S, HOURS
from nightflow.tasks.lib.hydraulics.arrays import Bools, Floats
from nightflow.tasks.lib.hydraulics.criteria import Violation
from nightflow.tasks.lib.hydraulics.results import SimulationResults
from nightflow.tasks.lib.pump_scheduling.guarding import Tube, tanks_to_watch
from nightflow.tasks.lib.pump_scheduling.limits import is_full
from nightflow.tasks.lib.pump_scheduling.margins import SafetyMargins
from nightflow.tasks.lib.pump_scheduling.pressure_starts import GROSS_FALL_M, needed_start
from nightflow.tasks.lib.pump_scheduling.problem import Evaluation, SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.timetable import DAY_MIN, HOUR_MIN, MINUTE_S
from nightflow.tasks.lib.trials.hydrants import READ_MIN
from nightflow.tasks.lib.trials.running import TrialResult

_FELT_M = 0.3  # a pump that moves a pressure by less is not the cause of a fault there
_MOST_MARGIN_M = (
    4.0  # added in one round; a larger shortfall is a switch or an empty tank, and no matter of degree
)
_LEVEL_MATTER_M = 1.5  # a hydrant that is short by no more may be mended by fuller tanks
_CLEAR_OF_BOUND_M = 1.0
_WATCH_HOURS = 3  # before and after a tank fails, the pumps that fill it watch it
_NARROWER = 0.5


class Diagnosis:
    """One round's lessons. It changes `margins` and `tubes` in place, and counts the blame on each pump."""

    def __init__(
        self,
        problem: SchedulingProblem,
        candidate: Evaluation,
        margins: SafetyMargins,
        tubes: list[Tube],
        rates_m_s: Floats,
    ) -> None:
        self._problem, self._candidate, self._margins, self._tubes = problem, candidate, margins, tubes
        self._network, self._rates_m_s = problem.network, rates_m_s
        self._pumps = [unit.pump for unit in problem.units]
        self._short_m = np.zeros((HOURS, len(problem.network.node_ids)))
        self._tubes_before = list(tubes)
        self._done: set[tuple[object, ...]] = set()
        self.blame = Counter[int]()
        self.fire_hours = Counter[int]()  # in how many hours a hydrant fails in the zone that a pump feeds
        self.timetable_must_change = False

    def learn(self, results: list[TrialResult]) -> None:
        for result in results:
            for test, violation in zip(result.hydrants, result.violations, strict=False):
                speeds = self._candidate.timetable[test.fire.start_s // MINUTE_S + READ_MIN]
                if not self._start_on_pressure(test.fire.node, speeds, test.gauges_m):
                    self._fire(violation)
            for violation in result.violations:
                if violation.rule in ("floor", "ceiling"):
                    self._pressure(violation, result)
                elif violation.rule in ("empty", "full"):
                    tank = self._network.tanks.tolist().index(self._network.node_index[violation.element_id])
                    self._tank(tank, violation.rule == "empty", violation.time_s)
                elif violation.rule == "end":
                    self.blame.update(self._beside(self._network.node_index[violation.element_id]))
                elif violation.rule == "starts":
                    self._chatter(self._network.link_index[violation.element_id])
        if self._short_m.any():
            self._margins.move_pressures(self._candidate.day, self._short_m)
            self.timetable_must_change = True

    def _is_new(self, *lesson: object) -> bool:
        return lesson not in self._done and not self._done.add(lesson)  # type: ignore[func-returns-value]

    def _tank(self, tank: int, too_low: bool, time_s: int) -> None:
        """A tank that fails on a later day of the week has drifted there, so its end level moves too."""
        if not self._is_new("tank", tank, too_low, at_end := time_s >= DAY_S):
            return
        margins, self.timetable_must_change = self._margins, True
        (margins.raise_tank if too_low else margins.lower_tank)(self._candidate.day, tank, at_end)
        units = range(len(self._tubes))
        feeding = [unit for unit in units if tank in tanks_to_watch(self._problem, self._rates_m_s, unit)]
        self.blame.update(feeding or self._beside(self._network.tanks[tank]))
        hour = time_s % DAY_S // HOUR_S
        span = max(hour - _WATCH_HOURS, 0) * HOUR_S, min(hour + _WATCH_HOURS, HOURS) * HOUR_S, tank
        for unit in feeding:
            tube = self._tubes[unit]
            if tube.tank != tank or tube.other_tanks:
                tube = replace(tube, other_tanks=(*tube.other_tanks, span))
            if self._is_new("tube", unit):
                tube = replace(tube, wide=max(tube.wide * _NARROWER, tube.narrow))
            self._tubes[unit] = tube

    def _chatter(self, link: int) -> None:
        if not self._is_new("chatter", link):
            return
        own = [at for at, unit in enumerate(self._problem.units) if unit.link == link]
        self.blame.update(own or self._beside(self._network.ends[link, 1]))
        for unit in own:
            tube = self._tubes[unit]
            self._tubes[unit] = replace(
                tube, band=1.6 * tube.band, narrow=2 * tube.narrow, wide=max(tube.wide, 2 * tube.narrow)
            )

    def _beside(self, node: int) -> list[int]:
        """The pumps that feed a node's pressure zone, or else those that draw on it."""
        zones = self._problem.zones
        sides = [zones[self._network.ends[unit.link]] == zones[node] for unit in self._problem.units]
        return [at for at, side in enumerate(sides) if side[1]] or [
            at for at, side in enumerate(sides) if side[0]
        ]

    def _pressure(self, violation: Violation, result: TrialResult) -> None:
        """The worst step of each hour in which the node is out of bounds."""
        node, sign = self._network.node_index[violation.element_id], 1 if violation.rule == "floor" else -1
        zone, bounds = self._problem.zones[node], result.bounds or self._problem.study.criteria
        if self._is_new("blame", zone, result.name):
            self.blame.update(self._beside(node))
        for date, day in enumerate(result.days):
            beyond_m = sign * (
                (bounds.floor_m if sign > 0 else bounds.ceiling_m)[node] - day.pressure_m[:, node]
            )
            steps = np.flatnonzero(beyond_m > 0)
            for step in steps[np.argsort(-beyond_m[steps], kind="stable")].tolist():
                if self._is_new(sign, zone, day.times_s[step] // HOUR_S, result.name):
                    self._pressure_at(node, sign, float(beyond_m[step]), day, step, later_day=date > 0)

    def _pressure_at(
        self, node: int, sign: int, excess_m: float, day: SimulationResults, step: int, later_day: bool
    ) -> None:
        time_s, zones, levels_m = int(day.times_s[step]), self._problem.zones, day.tank_level_m[step]
        stuck = (
            levels_m <= self._network.min_level_m + 1e-3
            if sign > 0
            else is_full(day)[step] & ~self._margins.may_fill
        )
        stuck &= zones[self._network.tanks] == zones[node]
        for tank in np.flatnonzero(stuck).tolist():
            self._tank(tank, sign > 0, time_s + DAY_S * later_day)
        hour = time_s // HOUR_S
        speeds = day.pump_speed[step, self._pumps]
        gauges_m = day.pressure_m[step, self._network.pump_ends] + excess_m
        if sign > 0 and not stuck.any() and self._start_on_pressure(node, speeds, gauges_m, GROSS_FALL_M):
            return
        planned = self._candidate.timetable[time_s // MINUTE_S]
        gains_m = sign * self._gains_m(node, time_s, levels_m, speeds, planned, (speeds > 0) != (planned > 0))
        culprits = np.flatnonzero(gains_m > max(_FELT_M, gains_m.max() / 3)).tolist()
        for unit in culprits:
            self._hold(unit, hour)
        if stuck.any() or (left_m := excess_m - gains_m[culprits].sum()) <= 0:
            return
        if sign > 0 and self._margins.given_up[hour, node]:
            self._speed_up(node, hour)
        bound_m = day.pressure_m[step, node] + excess_m
        if sign > 0 and bound_m > self._candidate.day.pressure_m[:, node].min():
            # A trial's floor can be higher than the modelled day's, and its dip can come at any hour.
            self._margins.keep_above(node, bound_m + _CLEAR_OF_BOUND_M)
        self._short_m[hour, node] = sign * max(sign * self._short_m[hour, node], min(left_m, _MOST_MARGIN_M))

    def _speed_up(self, node: int, hour: int) -> None:
        """Behind a PRV no margin shows on the modelled day, so its pumps go halfway to full speed."""
        problem, minutes = self._problem, slice(hour * HOUR_MIN, (hour + 1) * HOUR_MIN)
        for unit in self._beside(node):
            speeds, usual = self._candidate.timetable[minutes, unit], problem.units[unit].usual_speed
            if problem.units[unit].speed_range and self._is_new("speed", unit, hour):
                problem.least_speed[minutes, unit] = (
                    (speeds > 0) * np.ceil(50 * (speeds + usual)).clip(max=100 * usual) / 100
                )

    def _hold(self, unit: int, hour: int) -> None:
        """A guard that did harm in one hour would do it in the hours beside it too."""
        tube = self._tubes[unit]
        hours = {near for near in range(hour - 1, hour + 2) if 0 <= near < HOURS}
        if not self._is_new("hold", unit, hour):
            return
        if hour in self._tubes_before[unit].slack_hours:
            self._tubes[unit] = replace(tube, held_hours=tube.held_hours | hours)
        else:
            self._tubes[unit] = replace(tube, slack_hours=tube.slack_hours | hours)

    def _gains_m(
        self, node: int, time_s: int, levels_m: Floats, speeds: Floats, wanted: Floats, which: Bools
    ) -> Floats:
        """As `Probe.gains_m`, for those of the pumps in `which` that are beside the node's zone."""
        problem, trajectory = self._problem, self._candidate.trajectories[0]
        others = trajectory.others[int(np.searchsorted(trajectory.day.times_s, time_s, side="right")) - 1]
        wanted = np.where(which & (problem.unit_zones == problem.zones[node]).any(axis=1), wanted, speeds)
        return problem.probe.gains_m(node, time_s, levels_m, speeds, wanted, others)

    def _start_on_pressure(
        self, node: int, speeds: Floats, gauges_m: Floats, least_fall_m: float = 0
    ) -> bool:
        """Whether a pump could be given a pressure switch for this, which it had not in the trial."""
        starts = [tube.start for tube in self._tubes]
        found = needed_start(self._problem, self._candidate.day, starts, node, speeds, gauges_m, least_fall_m)
        if not found or found[1] == self._tubes_before[found[0]].start:
            return False
        self._tubes[found[0]] = replace(self._tubes[found[0]], start=found[1])
        return True

    def _fire(self, violation: Violation) -> None:
        problem, day = self._problem, self._candidate.day
        node, hour = self._network.node_index[violation.element_id], violation.time_s // HOUR_S
        if not self._is_new("fire", problem.zones[node], hour):
            return
        self.blame.update(self._beside(node))
        self.fire_hours.update(self._beside(node))
        self.timetable_must_change = True
        minutes = slice(hour * HOUR_MIN, (hour + 1) * HOUR_MIN)
        time_s = violation.time_s + READ_MIN * MINUTE_S
        speeds = self._candidate.timetable[time_s // MINUTE_S]
        if any(problem.least_speed[time_s // MINUTE_S, unit] > speeds[unit] for unit in self._beside(node)):
            return  # an earlier lesson of this round has seen to it
        flipped = np.where(speeds > 0, 0.0, [unit.usual_speed for unit in problem.units])
        levels_m = day.tank_level_m[np.searchsorted(day.times_s, time_s, side="right") - 1]
        open_to_change = ~problem.least_speed[minutes].any(axis=0) & (
            problem.available[minutes].all(axis=0) | (speeds > 0)
        )
        gains_m = self._gains_m(node, time_s, levels_m, speeds, flipped, open_to_change)
        # What the reference does in that hour is known to be possible, so it is asked for where it helps.
        today = problem.incoming.pump_speed[:, self._pumps] > 0
        today = today[
            np.searchsorted(problem.incoming.times_s, np.arange(DAY_MIN) * MINUTE_S + 30, side="right") - 1
        ]
        differs = today[time_s // MINUTE_S] != (speeds > 0)
        helpful = gains_m * (
            differs | self._margins.given_up[hour, node] | (violation.excess > _LEVEL_MATTER_M)
        )
        if helpful.max(initial=0) < _FELT_M:
            self._short_m[hour, node] = min(violation.excess, _MOST_MARGIN_M)
            return
        unit = int(np.argmax(helpful * (1 + differs)))
        during = np.arange(HOUR_MIN) < HOUR_MIN // 2
        if differs[unit]:
            during = today[minutes, unit] == today[time_s // MINUTE_S, unit]
        if speeds[unit]:
            problem.available[minutes, unit] &= ~during
            return
        problem.least_speed[minutes, unit] = during * flipped[unit]
