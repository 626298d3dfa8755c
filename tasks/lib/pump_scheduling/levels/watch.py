"""The few pressures that the metamodel follows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nightflow.tasks.lib.hydraulics.arrays import Floats, Ints
from nightflow.tasks.lib.hydraulics.results import CUT_OFF_M
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.trials.limits import GIVE_M, TrialBounds

_MOST_CUSTOMERS = 12
_MOST_ROOM_M = 30.0
_FOLLOWING_SHARE = 0.25  # of the swing of a pressure: how far a gauge may stray from it


class Gauge(NamedTuple):
    """One at a station, which follows a customer's pressure."""

    node: int
    safe_m: float  # what it reads when that customer is at the highest of its floors


class Watch:
    """It follows `nodes`: the customers whose floors differ most from day to day, and the pumps' `gauges`.

    Of all other nodes it follows only the least room to a bound: in a trial, and by the service rules.
    """

    def __init__(
        self, problem: SchedulingProblem, units: Sequence[int], tried: Sequence[TrialBounds]
    ) -> None:
        rules, floors_m = problem.criteria[0], np.array([one.floor_m for one in tried])
        floor_m, moves_m = floors_m.max(axis=0), np.ptp(floors_m.clip(0), axis=0)
        customers = np.argsort(-moves_m, kind="stable")[: min(np.count_nonzero(moves_m), _MOST_CUSTOMERS)]
        self.gauges = [_gauge(problem, unit, customers, floor_m) for unit in units]
        self.nodes = np.union1d(customers, [one.node for one in self.gauges if one]).astype(np.int64)
        lowest_m = problem.incoming.pressure_m[:, : len(floor_m)].min(axis=0)
        self._floors_m = np.array([np.minimum(floor_m, lowest_m - GIVE_M), rules.floor_m])
        self._floors_m[:, self.nodes] = self._floors_m[:, lowest_m <= CUT_OFF_M] = -np.inf
        ceiling_m = np.min([one.ceiling_m for one in tried], axis=0)
        self._ceilings_m = np.array([np.maximum(ceiling_m, rules.ceiling_m), rules.ceiling_m])

    def values_m(self, pressure_m: Floats) -> Floats:
        pressure_m = pressure_m[: self._floors_m.shape[1]]
        room_m = np.minimum(pressure_m - self._floors_m, self._ceilings_m - pressure_m).min(axis=1)
        return np.append(pressure_m[self.nodes], room_m.clip(-_MOST_ROOM_M, _MOST_ROOM_M))

    def bounds_m(self, floors_m: Floats, in_a_trial: bool) -> Floats:
        """[value, day]: the least that each value may be, from the floors of `nodes` by day."""
        rooms_m = np.array([[0.0], [-np.inf]] if in_a_trial else [[-np.inf], [0.0]])
        return np.vstack([floors_m, rooms_m.repeat(floors_m.shape[1], axis=1)])


def _gauge(problem: SchedulingProblem, unit: int, customers: Ints, floor_m: Floats) -> Gauge | None:
    """For the first of the customers whom a pump feeds, if the pump may start on a pressure."""
    network, pressure_m = problem.network, problem.incoming.pressure_m
    fed = (problem.zones == problem.unit_zones[unit, 1]) & network.is_junction
    own, gauges = customers[fed[customers]], network.pump_ends[fed[network.pump_ends]]
    if not (problem.gauged[unit] and len(own) and len(gauges)):
        return None
    above_m = pressure_m[:, gauges] - pressure_m[:, own[:1]]
    best = above_m.std(axis=0).argmin()
    if above_m[:, best].std() > _FOLLOWING_SHARE * pressure_m[:, own[0]].std():
        return None
    return Gauge(int(gauges[best]), float(floor_m[own[0]] + above_m[pressure_m[:, own[0]].argmin(), best]))
