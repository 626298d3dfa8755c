"""Start a pump on a low pressure at a station's gauge, whatever its tank and the clock say.

A booster that rests to save money leaves its zone to the tank, and a hydrant far from that loses its fire
flow. A pressure switch gives the pump back when it is needed, and costs nothing until then.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nightflow.datasets.clock import DAY_S
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.results import SimulationResults
from nightflow.tasks.lib.pump_scheduling.level_controls import PressureStart
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.timetable import MINUTE_S, Timetable
from nightflow.tasks.lib.trials.hydrants import READ_MIN
from nightflow.tasks.lib.trials.running import TrialResult

GROSS_FALL_M = 3.0  # outside a fire, a switch that is nearer to a gauge's usual readings would chatter
_CLEAR_M = 0.5  # under the modelled day's lowest reading, so that the switch does not act there
_SPARE_M = 0.4  # above the reading at which the pump was needed
_PLAIN_FALL_M = 2.0  # under a gauge's usual readings: a further fall tells no more


def falls_in(
    problem: SchedulingProblem, failed: TrialResult, timetable: Timetable
) -> Iterator[tuple[int, Floats, Floats, float]]:
    """For each hydrant that failed, and the worst floor: the last four arguments of `needed_start`."""
    for test in failed.hydrants[: len(failed.violations)]:
        yield test.fire.node, timetable[test.fire.start_s // MINUTE_S + READ_MIN], test.gauges_m, 0.0
    if (worst := failed.violations[0]).rule == "floor":
        network, day = problem.network, failed.days[worst.time_s // DAY_S]
        step = int(np.searchsorted(day.times_s, worst.time_s % DAY_S))
        speeds = day.pump_speed[step, [unit.pump for unit in problem.units]]
        gauges_m = day.pressure_m[step, network.pump_ends] + worst.excess
        yield network.node_index[worst.element_id], speeds, gauges_m, GROSS_FALL_M


def needed_start(
    problem: SchedulingProblem,
    day: SimulationResults,
    starts: Sequence[PressureStart | None],
    node: int,
    speeds: Floats,
    gauges_m: Floats,
    least_fall_m: float = 0.0,
) -> tuple[int, PressureStart] | None:
    """An idle pump that feeds the zone of `node`, and a switch that starts it when the gauges read so.

    `speeds` and `starts` are by pump, and `gauges_m` at `Network.pump_ends`. The gauge is the one in that
    zone which is furthest under its readings on the modelled `day`. None if that is less than `least_fall_m`.
    """
    network, zones, options = problem.network, problem.zones, []
    gauges = network.pump_ends
    near = np.flatnonzero((zones[gauges] == zones[node]) & network.is_junction[gauges]).tolist()
    for unit in np.flatnonzero(problem.gauged & (speeds == 0)).tolist():
        own, before = problem.units[unit], starts[unit]
        for at in near if problem.unit_zones[unit, 1] == zones[node] else ():
            start = PressureStart(network.node_ids[gauges[at]], round(float(gauges_m[at]) + _SPARE_M, 2))
            fall_m = _highest_m(problem, day, unit, start) - gauges_m[at]
            if fall_m > least_fall_m and (not before or before.node_id == start.node_id):
                start = replace(start, below_m=max(start.below_m, (before or start).below_m))
                # A pump that has a switch already comes first, and then the one that runs most.
                running_s = day.spans_s @ day.pump_speed[:, own.pump]
                options.append(
                    ((bool(before), round(min(fall_m, _PLAIN_FALL_M)), running_s, fall_m), unit, start)
                )
    return max(options, key=lambda option: option[0])[1:] if options else None


def clear_of(
    problem: SchedulingProblem, day: SimulationResults, unit: int, start: PressureStart
) -> PressureStart:
    """The switch, lowered as far as it takes to leave `day` as it is."""
    return replace(start, below_m=round(min(start.below_m, _highest_m(problem, day, unit, start)), 2))


def _highest_m(problem: SchedulingProblem, day: SimulationResults, unit: int, start: PressureStart) -> float:
    pressure_m = day.pressure_m[:, problem.network.node_index[start.node_id]]
    resting = day.pump_speed[:, problem.units[unit].pump] == 0
    return float(pressure_m[resting].min(initial=pressure_m.max())) - _CLEAR_M
