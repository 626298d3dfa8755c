"""The stations that answer for what a timetable breaks, so that the others are left as they are."""

import numpy as np

from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.results import SimulationResults
from nightflow.tasks.lib.pump_scheduling.limits import is_full
from nightflow.tasks.lib.pump_scheduling.problem import Evaluation, SchedulingProblem

_GRAVE_M = 0.5  # of pressure out of bounds: less is mended by the next step


def stations_at_fault(
    problem: SchedulingProblem, candidate: Evaluation, feeding: bool = False
) -> list[list[int]]:
    """Those beside a zone with a pressure or level out of bounds, or only `feeding` it; else all."""
    zones: set[int] = set()
    for at, trajectory in enumerate(candidate.trajectories):
        day, levels_m = trajectory.day, trajectory.day.tank_level_m
        above_empty_m, above_end_m = problem.criteria[at].level_margins_m(levels_m)
        too_low = (above_empty_m[1:].min(axis=0) < 0) | (above_end_m < 0)
        too_high = (levels_m.max(axis=0) > problem.highest_level_m) | (levels_m[-1] > problem.highest_end_m)
        tanks = problem.network.tanks[too_low | too_high | (is_full(day).any(axis=0) & ~problem.may_fill)]
        zones |= {*problem.zones[_worst_m(problem, day, at) > 0], *problem.zones[tanks]}
    return [
        one for one in problem.stations if zones & set(problem.unit_zones[one, int(feeding) :].ravel())
    ] or problem.stations


def spoilt_stations(
    problem: SchedulingProblem, day: SimulationResults, before: SimulationResults
) -> list[list[int]]:
    """Those that feed a pressure zone in which `day` has a grave fault that `before` has not."""
    now_m, before_m = (problem.worst_by_zone(_worst_m(problem, one)).clip(0) for one in (day, before))
    filled = is_full(day).any(axis=0) & ~is_full(before).any(axis=0) & ~problem.may_fill
    zones = {*np.flatnonzero(now_m > before_m + _GRAVE_M), *problem.zones[problem.network.tanks[filled]]}
    return [station for station in problem.stations if zones & set(problem.unit_zones[station, 1])]


def _worst_m(problem: SchedulingProblem, day: SimulationResults, at: int = 0) -> Floats:
    """By node, the most by which its pressure is out of bounds."""
    short_m = problem.shortfall_m(problem.pressures_m(day.service_pressure_m, day.times_s), at)
    return np.asarray(short_m.max(axis=0))
