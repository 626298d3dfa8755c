"""Random changes to pump controls: a station's levels go up or down for a part of the day."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from nightflow.datasets.clock import DAY_S, HOUR_S
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.criteria import Violation
from nightflow.tasks.lib.pump_scheduling.guarding import BOTTOM_SHARE, TOP_SHARE
from nightflow.tasks.lib.pump_scheduling.level_controls import ControlPeriod, PumpControl
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.timetable import DAY_MIN, HOUR_MIN, MINUTE_S

Controls = tuple[PumpControl | None, ...]  # by pump; None where it has no levels to move

_LONGEST_PERIOD_MIN = 180
_LEAST_BAND_SHARE = 0.06  # of a tank's range
_SIZES = (0.04, 0.1, 0.25)  # of a move, as shares of the range
_LIKELY_WAY = 0.8  # how often a move goes the way that should help


def owners_controls(problem: SchedulingProblem) -> Controls:
    """Of the pumps that the model runs on two levels of one tank: those levels, in the tariff's periods."""
    network, edges_min = problem.network, _period_edges(problem.tariff.mean(axis=1) + problem.carbon)
    controls: list[PumpControl | None] = [None] * len(problem.units)
    for at, unit in enumerate(problem.units):
        own = sorted((one for one in network.controls if one.link == unit.link), key=lambda one: one.above)
        if (
            [(one.above, one.setting > 0) for one in own] == [(False, True), (True, False)]
            and (tank := own[0].node) is not None
            and tank == own[1].node
            and tank in network.tanks
            and not (network.ruled[unit.link] or network.patterned[unit.link])
            and problem.available[:, at].all()
        ):
            levels = network.node_ids[tank], round(own[0].level_m, 3), round(own[1].level_m, 3)
            periods = (
                ControlPeriod(first * MINUTE_S, last * MINUTE_S, unit.usual_speed, *levels)
                for first, last in pairwise(edges_min)
            )
            controls[at] = PumpControl(tuple(periods), float(problem.incoming.pump_speed[0, unit.pump]))
    return tuple(controls)


class LevelMoves:
    def __init__(self, problem: SchedulingProblem, seed: int) -> None:
        self._problem, self._random = problem, np.random.default_rng(seed)
        self._price = problem.tariff.mean(axis=1) + problem.carbon
        self._edges_min = _period_edges(self._price)
        network = problem.network
        self._limits_m = {
            network.node_ids[tank]: (float(low_m), float(high_m))
            for tank, low_m, high_m in zip(
                network.tanks, network.min_level_m, network.max_level_m, strict=True
            )
        }
        self._zones = problem.zones[network.ends[[unit.link for unit in problem.units]]]

    def cheaper(self, controls: Controls, costs: Floats) -> Controls:
        """Mostly up before the price rises, and down before it falls. `costs` are by pump."""
        random, edges, price = self._random, self._edges_min, self._price
        weights = np.sqrt(np.abs(costs)) + np.sqrt(np.abs(costs).mean()) / 4 + 1e-9
        weights *= [control is not None for control in controls]
        unit = int(random.choice(len(controls), p=weights / weights.sum()))
        first = int(random.integers(len(edges) - 1))
        last = min(first + int(random.geometric(0.5)), len(edges) - 1)
        now, later = (
            price[edges[first] : edges[last]].mean(),
            np.roll(price, -edges[last])[: 6 * HOUR_MIN].mean(),
        )
        way = 1 if now < max(later, 0.9 * price.mean()) else -1
        return self._moved(controls, unit, edges[first] * MINUTE_S, edges[last] * MINUTE_S, way)

    def safer(self, controls: Controls, violation: Violation) -> Controls:
        """At a pump that feeds the zone of the violation or draws on it, in the hours up to then."""
        random, network = self._random, self._problem.network
        weights, ways = np.full(len(controls), 0.02), np.ones(len(controls), dtype=np.int64)
        time_s = violation.time_s % DAY_S
        if violation.rule == "starts":
            link, time_s = network.link_index[violation.element_id], int(random.integers(DAY_S))
            weights += [unit.link == link for unit in self._problem.units]
        elif violation.element_id:
            drawing, feeding = (
                self._zones == self._problem.zones[network.node_index[violation.element_id]]
            ).T
            weights += feeding / max(feeding.sum(), 1) + drawing / max(drawing.sum(), 1)
            ways = np.where(feeding, 1, -1) * (-1 if violation.rule in ("ceiling", "full") else 1)
        weights *= [control is not None for control in controls]
        unit = int(random.choice(len(controls), p=weights / weights.sum()))
        hours, way = random.choice([0.1, 2, 5, 12]), int(ways[unit])
        if violation.rule == "starts":
            return self._moved(controls, unit, time_s - 12 * HOUR_S, time_s + 12 * HOUR_S, way, apart=True)
        if random.random() < 0.3:  # a pump that has run earlier need not run then
            time_s, way = (
                time_s - int(random.uniform(0.5, 4) * HOUR_S),
                -way if random.random() < 0.5 else way,
            )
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
        band_m = min(_LEAST_BAND_SHARE * range_m, off_m - on_m)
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


def joined(periods: Sequence[ControlPeriod]) -> tuple[ControlPeriod, ...]:
    """Neighbours that are set alike become one."""
    result = list[ControlPeriod]()
    for period in periods:
        same = result and replace(result[-1], from_s=period.from_s, to_s=period.to_s) == period
        result.append(replace(period, from_s=result.pop().from_s) if same else period)
    return tuple(result)


def _period_edges(price: Floats) -> list[int]:
    """Minutes that part the day where the price changes most, into periods of three hours at most."""
    edges, steps = [0, DAY_MIN], np.abs(np.diff(price))
    for minute in np.argsort(-steps, kind="stable")[: np.count_nonzero(steps > 0.1 * np.ptp(price))] + 1:
        if min(abs(minute - edge) for edge in edges) >= 2 * HOUR_MIN:
            edges.append(int(minute))
    parted = [DAY_MIN]
    for first, last in pairwise(sorted(edges)):
        pieces = -(-(last - first) // _LONGEST_PERIOD_MIN)
        parted += [first + (last - first) * piece // pieces // 15 * 15 for piece in range(pieces)]
    return sorted(parted)
