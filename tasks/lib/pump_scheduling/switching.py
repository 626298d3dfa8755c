"""Iterated local search on the pumps' switch times, the `auto` method.

From the way the model runs its pumps, `descent.py` adds, moves and drops runs until nothing more is gained.
The best timetable is then perturbed, or laid out afresh by the tariff, and descends again. The search ends
when it has stopped improving, or has spent its count of hydraulic solutions.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nightflow.datasets.config.search import Search
from nightflow.tasks.lib.lanes import in_lanes
from nightflow.tasks.lib.progress import progress
from nightflow.tasks.lib.pump_scheduling.annealing import anneal, is_rough
from nightflow.tasks.lib.pump_scheduling.descent import SETTLING_MIN, TimetableDescent
from nightflow.tasks.lib.pump_scheduling.problem import Evaluation, SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.proposal import StepOptions
from nightflow.tasks.lib.pump_scheduling.pruning import permitted, pruned
from nightflow.tasks.lib.pump_scheduling.response import FullTankPolicy
from nightflow.tasks.lib.pump_scheduling.timetable import (
    DAY_MIN,
    HOUR_MIN,
    Timetable,
    paint,
    spells,
    timetable_of,
)

_FIRST_MIN = (60,) * 8 + (30,) * 6 + (15,) * 2  # the trust region of each step from the model's own operation
# Likewise in other lanes, and with many stations, whose errors add up.
_GENTLE_MIN = (15, 30, 45, 45, 45, 30, 30, 30, 30, 20, 15, 15)
_GENTLER_MIN = (10, 15, 20, 30, 30, 30, 30, 30, 30, 20, 15, 15)
_ROUNDING_MIN = 3  # and before those, one that mends what rounding its switches to the minute has broken
_AGAIN_MIN = (60, 60, 40, 30, 20, 10)  # and from a timetable that was good once
_WORK = 3.2e6  # for each pump, in the nodes of `SchedulingProblem.work`: a few seconds
_LEAST_WORK = 1.2e7  # so that one pump at a low effort still gets a round after its first descent
_MOST_WORK = 5.5e7  # with many pumps, many stations improve in the same round
_FROM_NOTHING = 2.0  # times the effort
_SEEDED_SHARE = 1 / 3  # of the work, when an earlier result is there to start from
_TRIED_SHARE = 0.6  # likewise, when the trials follow: their margins undo the last tenths of a percent
_ANNEALING_WORK = 4e7  # in each lane
_EXPLORING_SHARE = 0.5  # of the work: until then, every other round begins anew
_LANES, _LEGS = 2, 4
_MOST_CORRECTED = 2  # of the best on a skeleton, until one is valid on the whole model
_FEW_STATIONS = 3
_PATIENCE = 3  # rounds without gain, for each pump
_GAIN_SHARE = 1e-4  # of the problem's scale: less is no gain
_NEARLY_SHARE = 0.005  # of the best cost: a timetable this near is worth going on from
_BLOCK_MIN = 120  # of the stretches among which chance picks
_LOWER_PEAK = (0.5, 0.96)  # shares of the present peak
_ALLOWED_VIOLATION_M = 0.5  # see `StepOptions`
_SHAKE_MIN = (30, 180)  # the shortest and longest stretch that is overturned


@dataclass(frozen=True, eq=False)
class _Leg:
    """What one lane has made of a share of the work."""

    found: list[Evaluation]  # each better than the one before
    current: Evaluation
    work: int
    rounds: int


def schedule(problem: SchedulingProblem, search: Search, seed: Timetable | None) -> list[Evaluation]:
    """The best candidates that were met, the very best first."""
    with problem.roughly():
        found = _searched(problem, search, seed)
    if problem.simulator.has_skeleton:
        descent, rough, found = TimetableDescent(problem), found[:_MOST_CORRECTED], []
        for candidate in rough:
            terms = StepOptions(spare_starts=0, cap_kw=problem.held_peak_kw(candidate))
            found.append(descent.corrected(candidate.timetable, terms))
            if found[-1].valid:
                break
        found.sort(key=lambda candidate: candidate.rank)
    if is_rough(found[0]) and not problem.study.trials:
        progress(f"{_standing(found[0])}, annealing")
        annealed = partial(anneal, problem, found[0], search.scaled(_ANNEALING_WORK))
        randoms = np.random.default_rng(search.seed).spawn(_LANES)
        found.insert(0, min(in_lanes(annealed, randoms, _shared(problem)), key=lambda one: one.rank))
    return found


def _shared(problem: SchedulingProblem) -> list[object]:
    return [problem.network, problem.incoming.network, problem.simulator.whole.network]


def _searched(problem: SchedulingProblem, search: Search, seed: Timetable | None) -> list[Evaluation]:
    """Lanes search apart, and after each leg the one that is behind takes up the best."""
    random, units = np.random.default_rng(search.seed), len(problem.units)
    if not problem.incoming.pump_speed.any():  # with no operation to start from, the way is longer
        search = search.model_copy(update={"effort": search.effort * _FROM_NOTHING})
    usual = min(max(_WORK * units, _LEAST_WORK), _MOST_WORK)
    budget = search.scaled(
        usual * (1 if seed is None else _SEEDED_SHARE) * (_TRIED_SHARE if problem.study.trials else 1)
    )
    firsts = in_lanes(partial(_first, problem, search, seed), range(_LANES), _shared(problem))
    currents, idle, spent = [leg.current for leg in firsts], 0, sum(leg.work for leg in firsts)
    found, a_round = sorted(currents, key=lambda one: one.rank), spent // _LANES // 2
    if not problem.has_many_stations:  # a first descent that was hard to mend has the most need of more
        spent, a_round = min(spent, budget // 3), min(a_round, budget // 12)
    if found[-1].valid and found[-1].cost < found[0].cost + _GAIN_SHARE * problem.scale:
        idle = (_PATIENCE - 1) * units  # lanes that agree have most likely found the optimum
    currents = [one if _is_near(one, found[0]) else found[0] for one in currents]
    while spent + _LANES * a_round < budget and idle < search.scaled(_PATIENCE * units):
        progress(_standing(found[0]), done=spent / budget)
        rounds_left = (search.scaled(_PATIENCE * units) - idle) / _LANES
        allowance = min(
            (budget - spent) / _LANES, max(budget / _LANES / _LEGS, a_round), rounds_left * a_round
        )
        exploring = spent < _EXPLORING_SHARE * budget and _has_few_stations(problem)
        run = partial(_leg, problem, found[0], allowance - a_round, exploring)
        lanes = zip(range(_LANES), currents, random.spawn(_LANES), strict=True)
        legs, before = in_lanes(run, list(lanes), _shared(problem)), found[0].rank
        found = sorted([*found, *(one for leg in legs for one in leg.found)], key=lambda one: one.rank)
        spent, idle = spent + sum(leg.work for leg in legs), idle + sum(leg.rounds for leg in legs)
        if found[0].rank < (before[0], before[1] - _GAIN_SHARE * problem.scale):
            idle = 0
        currents = [
            found[0],
            *(leg.current if _is_near(leg.current, found[0]) else found[0] for leg in legs[1:]),
        ]
    return found


def _has_few_stations(problem: SchedulingProblem) -> bool:
    """With many, a fresh start is never better at all of them, and they are improved one by one instead."""
    return len(problem.stations) <= _FEW_STATIONS


def _is_near(candidate: Evaluation, best: Evaluation) -> bool:
    return candidate.valid and candidate.cost < best.cost + _NEARLY_SHARE * abs(best.cost)


def _leg(
    problem: SchedulingProblem,
    best: Evaluation,
    work: float,
    exploring: bool,
    lane: tuple[int, Evaluation, np.random.Generator],
) -> _Leg:
    """Rounds, until `work` is spent. While `exploring`, every other one begins anew."""
    (number, current, random), descent = lane, TimetableDescent(problem)
    begun, found, rounds = problem.work, [], 0
    while not rounds or problem.work < begun + work:
        rounds += 1
        if not (candidate := _round(descent, current, best, exploring and (rounds + number) % 2 > 0, random)):
            continue
        if _is_near(candidate, best) or candidate.rank < best.rank:
            current = candidate
        if candidate.rank < best.rank:
            found.append(best := candidate)
    return _Leg(found, current, problem.work - begun, rounds)


def _round(
    descent: TimetableDescent, current: Evaluation, best: Evaluation, anew: bool, random: np.random.Generator
) -> Evaluation | None:
    """None if it is seen early that the result cannot win."""
    problem, descent.fallback = descent.problem, best.timetable
    terms = _drawn_terms(problem, current, random)
    if anew:
        # From afar, full tanks hide what storage is worth, so they are first kept from filling.
        start = _by_price(problem, current.timetable, random)
        loose = descent.roam(start, _FIRST_MIN[::2], replace(terms, full_tanks=FullTankPolicy.SHUN))
        terms = replace(terms, full_tanks=FullTankPolicy.FREE)
        loose = descent.roam(loose.timetable, _AGAIN_MIN, terms)
    else:
        start = permitted(problem, _shaken(problem, current.timetable, random))
        loose = descent.roam(start, _AGAIN_MIN, terms)
    near = loose.cost <= best.cost + 2 * _NEARLY_SHARE * abs(best.cost) * _has_few_stations(problem)
    timetable = loose.timetable if near or not best.valid else _crossed(problem, best, loose)
    if timetable is best.timetable and best.valid:
        return None
    exact = replace(
        terms,
        spare_starts=0,
        keep_spells=True,
        allowed_violation_m=0,
        full_tanks=FullTankPolicy.AS_IS if terms.full_tanks is FullTankPolicy.SHUN else terms.full_tanks,
    )
    return descent.settle(pruned(problem, timetable, random), SETTLING_MIN, exact)


def _crossed(problem: SchedulingProblem, best: Evaluation, other: Evaluation) -> Timetable:
    """The best timetable, with each station at which a dearer one pumps the same water for less."""
    result = best.timetable
    for station in problem.stations if other.day.complete else ():
        pumps = [problem.units[unit].pump for unit in station]
        costs = [one.day.pump_costs[pumps].sum() for one in (best, other)]
        volumes = [(one.day.spans_s @ one.day.pump_flow_m3_s)[pumps].sum() for one in (best, other)]
        if costs[0] - costs[1] * volumes[0] / max(volumes[1], 1e-9) > _NEARLY_SHARE / 5 * abs(best.cost):
            result = result.copy()
            result[:, station] = other.timetable[:, station]
    return result


def _first(problem: SchedulingProblem, search: Search, seed: Timetable | None, lane: int) -> _Leg:
    """From the seed, or else from the model's own operation. Each lane takes steps of other lengths."""
    own = permitted(problem, timetable_of(problem.incoming, problem.units))
    descent, begun, candidates = TimetableDescent(problem, own), problem.work, []
    loose, exact = StepOptions(spare_starts=0, keep_spells=False), StepOptions(spare_starts=0)
    if seed is not None:
        progress("adapting the earlier schedule")
        candidates.append(descent.settle(seed, SETTLING_MIN[2 * lane :], exact))
    if not any(candidate.valid for candidate in candidates):
        progress("moving runs to cheaper hours")
        # A low effort takes fewer of the long steps, but enough to leave where it starts.
        usual_min = (_FIRST_MIN, _GENTLE_MIN, _GENTLER_MIN)[lane + problem.has_many_stations]
        wanted_min = _ROUNDING_MIN, *usual_min[:: 1 if search.effort >= 0.5 else 2]
        roamed = descent.roam(own, wanted_min, loose)
        progress("settling switch times")
        candidates.append(descent.settle(roamed.timetable, SETTLING_MIN, exact))
    return _Leg([], min(candidates, key=lambda candidate: candidate.rank), problem.work - begun, 1)


def _standing(best: Evaluation) -> str:
    return f"a day costs {best.cost:,.1f}" if best.valid else "no valid schedule yet"


def _drawn_terms(problem: SchedulingProblem, current: Evaluation, random: np.random.Generator) -> StepOptions:
    # A peak does not fall by degrees, so it is held, or capped somewhere lower, or left free.
    cap_kw = problem.held_peak_kw(current) * random.choice([1, random.uniform(*_LOWER_PEAK), np.inf])
    return StepOptions(
        spare_starts=int(random.integers(2)),
        keep_spells=False,
        full_tanks=list(FullTankPolicy)[random.integers(len(FullTankPolicy))],
        allowed_violation_m=_ALLOWED_VIOLATION_M * int(random.integers(2)),
        cap_kw=cap_kw,
    )


def _by_price(problem: SchedulingProblem, timetable: Timetable, random: np.random.Generator) -> Timetable:
    """Each pump runs for as long as it did, in its cheapest hours. Chance picks among like ones."""
    result = np.zeros_like(timetable)
    for station in problem.stations:
        chance = random.random(DAY_MIN // _BLOCK_MIN).repeat(_BLOCK_MIN)
        for unit in station:
            own = problem.units[unit]
            minutes = np.lexsort(
                (chance, problem.tariff[:, own.pump] + problem.carbon, problem.forbidden(result)[:, unit])
            )
            result[minutes[: np.count_nonzero(timetable[:, unit])], unit] = own.usual_speed
    return pruned(problem, result)


def _shaken(problem: SchedulingProblem, timetable: Timetable, random: np.random.Generator) -> Timetable:
    """The timetable with a change too large for a linear program to think of, at one station in four."""
    result = timetable.copy()
    for _ in range(1 + len(problem.stations) // 4):
        station = problem.stations[random.integers(len(problem.stations))]
        units = [int(random.choice(station))]
        start, minutes = int(random.integers(0, DAY_MIN)), int(random.integers(*_SHAKE_MIN))
        own, kind = spells(result[:, units[0]]), random.choice(["drop", "mirror", "station", "pump"])
        if kind == "mirror":
            window = slice(max(start - HOUR_MIN - minutes, 0), start + HOUR_MIN + minutes)
            result[window, station] = result[window, station][::-1]
            continue
        if kind == "drop" and own:
            start, minutes, _ = min(
                (own[at] for at in random.integers(len(own), size=2)), key=lambda s: s.minutes
            )
        running = not result[start, units[0]]
        for unit in (
            station if kind == "station" or problem.in_series[problem.stations.index(station)] else units
        ):
            paint(result[:, unit], start, minutes, problem.units[unit].usual_speed * running)
    return result
