"""The levels on which the model runs its pumps, from which a search starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.network import Network
from nightflow.tasks.lib.pump_scheduling.level_controls import ControlPeriod, PumpControl
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.timetable import DAY_MIN, HOUR_MIN, MINUTE_S

Controls = tuple[PumpControl | None, ...]  # by pump; None where it has no levels to move
_LONGEST_PERIOD_MIN, _STOPPING_MIN = 120, 15


@dataclass(frozen=True)
class LevelSwitch:
    """A link that one level of a tank sets one way, and a higher level the other."""

    link: int
    tank: int  # among the network's tanks
    levels_m: tuple[float, float]
    settings: tuple[float, float]  # below the first level, and above the second


def level_switches(network: Network) -> dict[int, LevelSwitch]:
    """By link, those that nothing else controls."""
    found, tanks = {}, network.tanks.tolist()
    for link in sorted({control.link for control in network.controls}):
        own = sorted((one for one in network.controls if one.link == link), key=lambda one: one.above)
        if (
            [one.above for one in own] == [False, True]
            and own[0].node == own[1].node
            and own[0].node in tanks
            and not (network.ruled[link] or network.patterned[link])
        ):
            levels_m, settings = (own[0].level_m, own[1].level_m), (own[0].setting, own[1].setting)
            found[link] = LevelSwitch(link, tanks.index(own[0].node), levels_m, settings)
    return found


def owners_controls(problem: SchedulingProblem) -> Controls:
    """Of the pumps that the model runs on two levels of one tank: those levels, in the tariff's periods."""
    network, switches = problem.network, level_switches(problem.network)
    controls: list[PumpControl | None] = [None] * len(problem.units)
    for at, unit in enumerate(problem.units):
        own = switches.get(unit.link)
        if own and own.settings[0] > 0 >= own.settings[1] and problem.available[:, at].all():
            tank_id, (on_m, off_m) = network.node_ids[network.tanks[own.tank]], own.levels_m
            periods = (
                ControlPeriod(
                    first * MINUTE_S,
                    last * MINUTE_S,
                    unit.usual_speed,
                    tank_id,
                    round(on_m, 3),
                    round(off_m, 3),
                )
                for first, last in pairwise(period_edges_min(problem))
            )
            controls[at] = PumpControl(tuple(periods), float(problem.incoming.pump_speed[0, unit.pump]))
    return tuple(controls)


def joined(periods: Sequence[ControlPeriod]) -> tuple[ControlPeriod, ...]:
    """Neighbours that are set alike become one."""
    result = list[ControlPeriod]()
    for period in periods:
        same = result and replace(result[-1], from_s=period.from_s, to_s=period.to_s) == period
        result.append(replace(period, from_s=result.pop().from_s) if same else period)
    return tuple(result)


def period_edges_min(problem: SchedulingProblem) -> list[int]:
    """Minutes that part the day where the price changes most, into periods of two hours at most.

    A short one follows the steepest rise. In it a pump can be stopped whatever the level, and yet be free to
    run long if it is needed later.
    """
    price = _prices(problem)
    edges, steps = [0, DAY_MIN], np.abs(np.diff(price))
    for minute in np.argsort(-steps, kind="stable")[: np.count_nonzero(steps > 0.1 * np.ptp(price))] + 1:
        if min(abs(minute - edge) for edge in edges) >= 2 * HOUR_MIN:
            edges.append(int(minute))
    parted = [DAY_MIN]
    for first, last in pairwise(sorted(edges)):
        pieces = -(-(last - first) // _LONGEST_PERIOD_MIN)
        parted += [first + (last - first) * piece // pieces // 15 * 15 for piece in range(pieces)]
    if len(rises := [edge for edge in edges[2:] if price[edge] > price[edge - 1]]):
        parted.append(rises[0] + _STOPPING_MIN)
    return sorted(parted)


def period_prices(problem: SchedulingProblem) -> Floats:
    edges_min = period_edges_min(problem)
    return np.asarray(np.add.reduceat(_prices(problem), edges_min[:-1]) / np.diff(edges_min))


def _prices(problem: SchedulingProblem) -> Floats:
    return np.asarray(problem.tariff.mean(axis=1) + problem.carbon)
