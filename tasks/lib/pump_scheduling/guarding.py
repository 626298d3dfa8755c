"""Turn a timetable into level controls that follow it on the modelled day, and correct it on any other.

Each run and each rest becomes a period, whose two levels lie just outside those that the tank passes through
in it (tube-based tracking). A tank that is ahead of the plan then ends a run early or begins it late, and one
that is behind does the reverse, with no extra start. The tube is narrow where a correction is cheapest: for
a tank that is ahead, in the pump's dearest running hours; for one that is behind, in its cheapest idle ones.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from nightflow.datasets.clock import DAY_S, HOUR_S
from nightflow.tasks.lib.hydraulics.arrays import Bools, Floats
from nightflow.tasks.lib.pump_scheduling.level_controls import ControlPeriod, PressureStart, PumpControl
from nightflow.tasks.lib.pump_scheduling.pressure_starts import clear_of
from nightflow.tasks.lib.pump_scheduling.problem import Evaluation, SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.timetable import DAY_MIN, HOUR_MIN, MINUTE_S

CLEAR_M = 0.005  # how far a level stays from the modelled trajectory, so that it does not trip there
# Of a tank's range: no level is nearer to its top or bottom, if possible.
TOP_SHARE, BOTTOM_SHARE = 0.015, 0.06
_LEAST_BAND_SHARE = 0.04  # of the range, between the two levels
_BAND_MIN = 20  # nor is that less than the pump alone lifts the tank in this time
_STAGGER_SHARE = 0.03  # of the range, between pumps side by side, so that they answer one at a time
_LAST_RESORT_PLACES = 8  # further back in that order: a pump that the reference needs only on a hard day
_PIECE_SHARE, _PIECE_MIN = 0.12, 90  # of the range, and of time: the least that a period is parted into
_PRICE_STEP = 0.15  # of a pump's spread of prices: a smaller change does not begin a period
_CORRECTING_MIN = 120  # the tube is narrow in at least this much running, and as much rest
_FELT_SHARE = 0.15  # of a pump's effect on the tank that it moves fastest
_LEAST_RISE_SHARE = 0.05  # of the range in a day: a pump that moves no tank more than this has none to watch


@dataclass(frozen=True)
class Tube:
    """How one pump is guarded. Widths are shares of the tank's range."""

    tank: int | None  # among the network's tanks; None for the clock alone
    # Spans of the day in seconds, each with the tank for it.
    other_tanks: tuple[tuple[int, int, int], ...] = ()
    narrow: float = 0.02
    wide: float = 0.25
    band: float = 1.0  # times the least distance between the two levels
    # In these only a tank that is all but full or empty overrules it.
    slack_hours: frozenset[int] = frozenset()
    held_hours: frozenset[int] = frozenset()  # in these it follows the timetable, whatever the level
    start: PressureStart | None = None


def fill_rates_m_s(problem: SchedulingProblem, candidate: Evaluation) -> Floats:
    """[unit, tank]: how much faster each tank rises while a pump runs, by probes at a few times of day."""
    network, trajectory = problem.network, candidate.trajectories[0]
    range_m = network.max_level_m - network.min_level_m
    levels_m = trajectory.day.tank_level_m.clip(
        network.min_level_m + 0.03 * range_m, network.max_level_m - 0.03 * range_m
    )
    rates = np.zeros((len(problem.units), len(network.tanks)))
    for at, unit in enumerate(problem.units):
        running = np.flatnonzero(candidate.timetable[:, at])
        minutes = running if len(running) else np.arange(DAY_MIN)
        for minute in minutes[[len(minutes) // 4, 3 * len(minutes) // 4]].tolist():
            step = int(np.searchsorted(trajectory.day.times_s, minute * MINUTE_S, side="right")) - 1
            speeds, inflows = candidate.timetable[minute].copy(), []
            for speed in (speeds[at] or unit.usual_speed, 0.0):
                speeds[at] = speed
                inflows.append(
                    problem.probe.read(minute * MINUTE_S, levels_m[step], speeds, trajectory.others[step])
                )
            if inflows[0] and inflows[1]:
                rates[at] += (inflows[0].inflow_m3_s - inflows[1].inflow_m3_s) / network.tank_area_m2 / 2
    return rates


def tanks_to_watch(problem: SchedulingProblem, rates_m_s: Floats, unit: int) -> list[int]:
    """The tanks that a pump fills, the best to watch first: the owner's choice, then the quickest to move."""
    network = problem.network
    speed = rates_m_s[unit] / (network.max_level_m - network.min_level_m).clip(1e-3)
    least = max(_FELT_SHARE * speed.max(initial=0), _LEAST_RISE_SHARE / (DAY_MIN * MINUTE_S))
    owners = {control.node for control in network.controls if control.link == problem.units[unit].link}
    felt = [
        tank
        for tank in range(len(speed))
        if speed[tank] >= least or (network.tanks[tank] in owners and speed[tank] > 0)
    ]
    return sorted(
        felt, key=lambda tank: (network.tanks[tank] not in owners, bool(problem.may_fill[tank]), -speed[tank])
    )


def guarded(
    problem: SchedulingProblem, candidate: Evaluation, tubes: list[Tube], rates_m_s: Floats
) -> list[PumpControl]:
    """A control for each of the problem's pumps."""
    day, timetable = candidate.day, candidate.timetable
    usual, free = (_free_minutes(problem, timetable, most) for most in problem.most_together)
    hours, controls = np.arange(DAY_MIN) // HOUR_MIN, []
    for unit, tube in enumerate(tubes):
        speeds, own_free = timetable[:, unit], free[:, unit] & ~np.isin(hours, list(tube.held_hours))
        periods = [_by_clock(speeds, *span) for span in pairwise(sorted(_changes(speeds)))]
        places = _places(problem, timetable, tubes, unit) + _LAST_RESORT_PLACES * ~usual[:, unit]
        extra = _STAGGER_SHARE * places + np.isin(hours, list(tube.slack_hours))
        for from_s, to_s, tank in () if tube.tank is None else ((0, DAY_S, tube.tank), *tube.other_tanks):
            level_m = np.interp(np.arange(DAY_MIN + 1) * MINUTE_S, day.edges_s, day.tank_level_m[:, tank])
            guard = _Guard(problem, unit, tank, speeds, level_m, tube.band, rates_m_s[unit, tank])
            during = _within(guard.periods(own_free, tube, extra), from_s, to_s)
            periods = [*_within(periods, 0, from_s), *during, *_within(periods, to_s, DAY_S)]
        start = tube.start and clear_of(problem, day, unit, tube.start)
        controls.append(PumpControl(tuple(periods), float(speeds[0]), start))
    return controls


def _within(periods: Iterable[ControlPeriod], from_s: int, to_s: int) -> list[ControlPeriod]:
    cut = (replace(one, from_s=max(one.from_s, from_s), to_s=min(one.to_s, to_s)) for one in periods)
    return [one for one in cut if one.from_s < one.to_s]


def _changes(*by_minute: Floats | Bools) -> set[int]:
    """The ends of the day, and the minutes at which any of the values changes."""
    return {0, DAY_MIN, *(at + 1 for values in by_minute for at in np.flatnonzero(np.diff(values)).tolist())}


def _by_clock(speeds: Floats, first: int, last: int) -> ControlPeriod:
    return ControlPeriod(first * MINUTE_S, last * MINUTE_S, float(speeds[first]))


def _places(problem: SchedulingProblem, timetable: Floats, tubes: list[Tube], unit: int) -> Floats:
    """By minute, how many pumps on the same tank answer before this one.

    The one that runs most is the first to start and the last to stop. Pumps in series answer as one.
    """
    pairs = zip(problem.stations, problem.in_series, strict=True)
    series = {other for station, in_series in pairs if in_series and unit in station for other in station}
    mates = [
        other
        for other, tube in enumerate(tubes)
        if tube.tank == tubes[unit].tank and other not in series - {unit}
    ]
    mates.sort(key=lambda other: -np.count_nonzero(timetable[:, other]))
    busier, idler = timetable[:, mates[: mates.index(unit)]], timetable[:, mates[mates.index(unit) + 1 :]]
    ahead = np.where(timetable[:, unit] > 0, (idler > 0).sum(axis=1), (busier == 0).sum(axis=1))
    return np.asarray(ahead, dtype=np.float64)


def _free_minutes(problem: SchedulingProblem, timetable: Floats, most_together: list[int]) -> Bools:
    """[minute, unit]: when a level may overrule the timetable.

    A guard never runs more pumps together than the reference or the timetable does. Where that leaves room
    for only some of the idle pumps, those whose own runs are nearest in time may start.
    """
    running, free = timetable > 0, problem.available.copy()
    away_min = np.column_stack([_minutes_to_a_run(own) for own in running.T])
    groups = [
        *zip(problem.stations, most_together, strict=True),
        *((group, 1) for group in problem.exclusive),
    ]
    for group, most in groups:
        rank = np.argsort(
            np.argsort(np.where(problem.available, away_min, np.inf)[:, group], axis=1, kind="stable"), axis=1
        )
        free[:, group] &= running[:, group] | (rank < most)
    return np.asarray(free)


def _minutes_to_a_run(running: Bools) -> Floats:
    runs = np.flatnonzero(running)
    if not len(runs):
        return np.full(DAY_MIN, DAY_MIN, dtype=np.float64)
    ring, minutes = np.concatenate([runs[-1:] - DAY_MIN, runs, runs[:1] + DAY_MIN]), np.arange(DAY_MIN)
    after = np.searchsorted(ring, minutes)
    return np.minimum(ring[after] - minutes, minutes - ring[after - 1]).astype(np.float64)


class _Guard:
    """One pump, its timetable, and the level of its tank in each minute of the modelled day."""

    def __init__(
        self,
        problem: SchedulingProblem,
        unit: int,
        tank: int,
        speeds: Floats,
        level_m: Floats,
        band: float,
        rate_m_s: float,
    ) -> None:
        network = problem.network
        self._unit = problem.units[unit]
        self._speeds = speeds
        self._level_m = level_m
        self._price = problem.tariff[:, self._unit.pump] + problem.carbon
        self._tank_id = network.node_ids[network.tanks[tank]]
        self._low_m, self._high_m = float(network.min_level_m[tank]), float(network.max_level_m[tank])
        self._range_m = range_m = self._high_m - self._low_m
        self._band_m = band * min(
            max(_LEAST_BAND_SHARE * range_m, rate_m_s * _BAND_MIN * MINUTE_S), range_m / 4
        )

    def periods(self, free: Bools, tube: Tube, extra_shares: Floats) -> Iterator[ControlPeriod]:
        """By minute, `free` says if a level may overrule the timetable, and `extra_shares` widen the tube."""
        speeds, price, step = self._speeds, self._price, _PRICE_STEP * np.ptp(self._price)
        edges = _changes(speeds, free, free & (extra_shares >= 1))
        for minute in (np.flatnonzero(np.abs(np.diff(price)) > step) + 1).tolist():
            if min(abs(minute - edge) for edge in edges) >= HOUR_MIN:
                edges.add(minute)
        dearest_run = np.sort(price[speeds > 0])[-_CORRECTING_MIN:].min(initial=np.inf)
        cheapest_rest = np.sort(price[(speeds == 0) & free])[:_CORRECTING_MIN].max(initial=-np.inf)
        for first, last in pairwise(sorted(edges)):
            if not free[first]:
                yield _by_clock(speeds, first, last)
                continue
            mean = price[first:last].mean()
            correcting = mean >= dearest_run - step if speeds[first] else mean <= cheapest_rest + step
            share = (tube.narrow if correcting else tube.wide) + extra_shares[first:last].mean()
            # A pump that is late to switch does so where the tank meets the trajectory, so follow that.
            travel = np.ptp(self._level_m[first : last + 1]) / self._range_m * correcting
            pieces = max(min(round(travel / _PIECE_SHARE), (last - first) // _PIECE_MIN), 1)
            inner = [(first + (last - first) * piece // pieces) // 15 * 15 for piece in range(1, pieces)]
            for span in pairwise([first, *inner, last]):
                yield self._period(*span, self._level_m[first : last + 1], share * self._range_m)

    def _period(self, first: int, last: int, passed_m: Floats, width_m: float) -> ControlPeriod:
        """`passed_m` are the levels of the whole run or rest, at one price, that the period is part of."""
        speed, now_m, band_m = float(self._speeds[first]), float(self._level_m[first]), self._band_m
        switches = first > 0 and speed != self._speeds[first - 1]
        top_m, bottom_m = self._high_m - TOP_SHARE * self._range_m, self._low_m + BOTTOM_SHARE * self._range_m
        if speed:
            off_m = max(
                min(max(passed_m.max() + width_m, passed_m[0] + band_m), top_m), passed_m.max() + CLEAR_M
            )
            on_m = min(now_m + width_m, off_m - band_m)
            on_m = max(on_m, now_m + CLEAR_M) if switches else on_m
            off_m = max(off_m, on_m + CLEAR_M)
        else:
            on_m = min(
                max(min(passed_m.min() - width_m, passed_m[0] - band_m), bottom_m), passed_m.min() - CLEAR_M
            )
            off_m = min(max(now_m - width_m, on_m + band_m), now_m - CLEAR_M if switches else top_m)
            on_m = min(on_m, off_m - CLEAR_M)
        if off_m >= self._high_m if speed else on_m <= self._low_m:  # the plan lets the tank reach that limit
            return _by_clock(self._speeds, first, last)
        levels_m = round(max(float(on_m), self._low_m), 3), round(float(off_m), 3)
        return ControlPeriod(
            first * MINUTE_S, last * MINUTE_S, speed or self._unit.usual_speed, self._tank_id, *levels_m
        )


def tube_of(control: PumpControl, tank: int, tank_ids: list[str]) -> Tube:
    """A tube that watches the tanks that `control` does, and is held where that runs by the clock."""
    held = {
        hour
        for period in control.periods
        if period.mode == "on"
        for hour in range(period.from_s // HOUR_S, -(-period.to_s // HOUR_S))
    }
    watched = ((one.from_s, one.to_s, tank_ids.index(one.tank_id)) for one in control.periods if one.tank_id)
    others = tuple(span for span in watched if span[2] != tank)
    return Tube(tank, others, held_hours=frozenset(held), start=control.pressure_start)
