"""Random changes to pump controls, aimed at a fault: a station's levels go up or down for some hours."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nightflow.datasets.clock import DAY_S, HOUR_S
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.criteria import Violation
from nightflow.tasks.lib.hydraulics.results import SimulationResults
from nightflow.tasks.lib.pump_scheduling.guarding import BOTTOM_SHARE, TOP_SHARE
from nightflow.tasks.lib.pump_scheduling.level_controls import ControlPeriod
from nightflow.tasks.lib.pump_scheduling.levels.owners import Controls
from nightflow.tasks.lib.pump_scheduling.levels.space import LEAST_BAND_SHARE
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem

_SIZES = (0.04, 0.1, 0.25)  # of a move, as shares of the range
_BY_SWITCH_SHARE = 0.75  # of the moves against a fault of pressure; the others change what a tank holds
_FELT_M = 0.05
_LIKELY_WAY = 0.9  # how often a move goes the way that should help


def switch_gains_m(
    problem: SchedulingProblem, days: Sequence[SimulationResults], violation: Violation
) -> Floats:
    """By pump, what its running does to a pressure that is out of bounds, where switching it would help."""
    if violation.rule not in ("floor", "ceiling", "fire"):
        return np.zeros(len(problem.units))
    day = days[min(violation.time_s // DAY_S, len(days) - 1)]
    node = problem.network.node_index[violation.element_id]
    step = int(np.searchsorted(day.times_s, violation.time_s % DAY_S, side="right")) - 1
    speeds = day.pump_speed[step, [unit.pump for unit in problem.units]]
    switched = np.where(speeds > 0, 0.0, [unit.usual_speed for unit in problem.units])
    changes_m = problem.probe.gains_m(node, int(day.times_s[step]), day.tank_level_m[step], speeds, switched)
    helps = changes_m * (-1 if violation.rule == "ceiling" else 1) > _FELT_M
    return np.asarray(helps * changes_m * np.where(speeds > 0, -1, 1))


class LevelMoves:
    def __init__(self, problem: SchedulingProblem, random: np.random.Generator) -> None:
        self._problem, self._random = problem, random
        network = problem.network
        self._limits_m = {
            network.node_ids[tank]: (float(low_m), float(high_m))
            for tank, low_m, high_m in zip(
                network.tanks, network.min_level_m, network.max_level_m, strict=True
            )
        }

    def safer(self, controls: Controls, violation: Violation, gains_m: Floats) -> Controls:
        """At a pump that bears on the violation, in the hours up to then.

        `gains_m` is by pump: what its running does to the pressure there, where a switch would help; else 0.
        """
        random, network = self._random, self._problem.network
        weights, ways = np.full(len(controls), 0.01), np.ones(len(controls), dtype=np.int64)
        time_s, sign = violation.time_s % DAY_S, -1 if violation.rule in ("ceiling", "full") else 1
        if violation.rule == "starts":
            link, time_s = network.link_index[violation.element_id], int(random.integers(DAY_S))
            weights += [unit.link == link for unit in self._problem.units]
        elif gains_m.any() and random.random() < _BY_SWITCH_SHARE:
            weights, ways = weights + np.abs(gains_m), sign * np.where(gains_m < 0, -1, 1)
        elif violation.element_id:
            feeding = (
                self._problem.unit_zones[:, 1]
                == self._problem.zones[network.node_index[violation.element_id]]
            )
            weights, ways, time_s = (
                weights + feeding,
                sign * ways,
                (time_s - (violation.rule == "end")) % DAY_S,
            )
        weights *= [control is not None for control in controls]
        unit = int(random.choice(len(controls), p=weights / weights.sum()))
        hours, way = random.choice([0.1, 2, 5, 12]), int(ways[unit])
        if violation.rule == "starts":
            return self._moved(controls, unit, time_s - 12 * HOUR_S, time_s + 12 * HOUR_S, way, apart=True)
        if way < 0 and random.random() < 0.5:  # a pump that has run earlier need not run then
            time_s, way = time_s - int(random.uniform(0.5, 4) * HOUR_S), 1
        return self._moved(controls, unit, time_s - int(hours * HOUR_S), time_s + 1, way)

    def _moved(
        self, controls: Controls, unit: int, from_s: int, to_s: int, way: int, apart: bool = False
    ) -> Controls:
        """One level or both, of the pump or of its whole station. With `apart`, the band widens."""
        random, result = self._random, list(controls)
        share = (
            random.choice(_SIZES)
            * random.uniform(0.5, 1.5)
            * (way if random.random() < _LIKELY_WAY else -way)
        )
        on_share, off_share = ((share, 0), (0, share), (share, share), (share, share))[random.integers(4)]
        if apart:
            on_share, off_share = -abs(on_share), abs(off_share)
        station = next(station for station in self._problem.stations if unit in station)
        together = self._problem.in_series[self._problem.stations.index(station)] or random.random() < 0.4
        for at in station if together else [unit]:
            if control := controls[at]:
                periods = (
                    self._shifted(one, on_share, off_share)
                    if one.from_s < to_s and one.to_s > from_s
                    else one
                    for one in control.periods
                )
                result[at] = replace(control, periods=tuple(periods))
        return tuple(result)

    def _shifted(self, period: ControlPeriod, on_share: float, off_share: float) -> ControlPeriod:
        """No level comes nearer to a limit of the tank, or to the other level, than is safe or than it is."""
        if period.tank_id is None:
            return period
        (low_m, high_m), on_m, off_m = self._limits_m[period.tank_id], period.on_below_m, period.off_above_m
        range_m = high_m - low_m
        band_m = min(LEAST_BAND_SHARE * range_m, off_m - on_m)
        low_m, high_m = (
            min(low_m + BOTTOM_SHARE * range_m, on_m),
            max(high_m - 2 * TOP_SHARE * range_m, off_m),
        )
        on_m = min(max(on_m + on_share * range_m, low_m), high_m - band_m)
        off_m = min(max(off_m + off_share * range_m, low_m + band_m), high_m)
        if on_share > 0:
            off_m = max(off_m, on_m + band_m)
        return replace(
            period, on_below_m=round(float(min(on_m, off_m - band_m)), 3), off_above_m=round(float(off_m), 3)
        )
