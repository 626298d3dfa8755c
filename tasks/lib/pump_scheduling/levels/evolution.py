"""An evolution strategy, which settles the details of the levels.

Each generation changes the best plan in many ways. The changes meet the modelled day, then the week, then a
sample of hard days, and only the two that are left meet every day.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.pump_scheduling.levels.metamodel import GAUGE, NO_START_M, OFF, ON
from nightflow.tasks.lib.pump_scheduling.levels.risk import drawn_days
from nightflow.tasks.lib.pump_scheduling.levels.space import LevelSpace

_CHILDREN, _IN_THE_WEEK, _ON_HARD_DAYS, _ON_ALL_DAYS = 112, 96, 48, 2
_HARD_DAYS, _LEAST_CHANCE = 28, 0.1
_RUNNERS_UP = 24  # changes that lost to a better one, and are tried again on top of it
_HOPED_SHARE = 0.8  # of the charge for days with an error: the most that one change is expected to take off
_SIZES = (0.02, 0.06, 0.15, 0.4)  # of a change, as shares of a tank's range
_DAY_SLACK_SHARE, _PLAIN_GAIN_SHARE = 0.01, 0.002  # of the week's cost


class LevelEvolution:
    def __init__(self, space: LevelSpace, random: np.random.Generator) -> None:
        self._space, self._risk, self._random = space, space.risk, random

    def evolved(self, best: Floats, cautions: Iterable[float]) -> Floats:
        """After a generation for each of `cautions`, the weight of the charge for days with an error."""
        space, risk, runners_up = self._space, self._risk, np.zeros((0, *best.shape))
        (rest,), (by_day,) = space.weighed(best[None])
        hardness = by_day.copy()
        for caution in cautions:
            fresh = (self._changed(best) for _ in range(_CHILDREN - len(runners_up)))
            plans = space.within_limits(np.array([*np.where(np.isnan(runners_up), best, runners_up), *fresh]))
            plans, own = self._hopeful(plans, rest, _HOPED_SHARE * caution * by_day.sum())
            gains = rest - own + caution * self._relief(plans, by_day, hardness)
            order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
            runners_up = np.where(plans == best, np.nan, plans)[order[:_RUNNERS_UP]]
            for at in order[:_ON_ALL_DAYS]:
                (on_all,) = risk.of_days(plans[at, None], np.arange(risk.count))
                hardness = np.max([0.8 * hardness, by_day, on_all], axis=0)
                if own[at] + caution * on_all.sum() < rest + caution * by_day.sum():
                    best, rest, by_day = plans[at], own[at], on_all
                    break
        return best

    def _hopeful(self, plans: Floats, rest: float, hoped: float) -> tuple[Floats, Floats]:
        """Some plans, with all but their charge for days with an error. Dearer ones may still be safer."""
        risk, (own, day) = self._risk, self._risk.of_first_day(plans)
        kept = np.argsort((own - hoped - _DAY_SLACK_SHARE * risk.scale).clip(0), kind="stable")[:_IN_THE_WEEK]
        plans, own = plans[kept], own[kept] + risk.of_week(plans, day, kept) + self._space.drift(plans[kept])
        dearer = (own - rest).clip(-_PLAIN_GAIN_SHARE * risk.scale)
        kept = np.argsort(dearer * self._random.random(len(own)) ** 2, kind="stable")[:_ON_HARD_DAYS]
        return plans[kept], own[kept]

    def _relief(self, plans: Floats, by_day: Floats, hardness: Floats) -> Floats:
        """How far plans seem to lower the charges `by_day`."""
        days, chances = drawn_days(np.maximum(by_day, hardness / 2), _HARD_DAYS, self._random)
        change = by_day[days] - self._risk.of_days(plans, days)
        # A new fault on a day that was unlikely to be drawn would count for too many.
        return np.asarray((change / np.where(change > 0, chances, chances.clip(_LEAST_CHANCE))).sum(axis=1))

    def _changed(self, best: Floats) -> Floats:
        """At one station, in one way or a few."""
        random, stations = self._random, self._space.stations
        plan, station = best.copy(), stations[random.integers(len(stations))]
        if (gauge := self._risk.watch.gauges[pump := random.choice(station)]) and random.random() < 0.25:
            now_m = plan[pump, 0, GAUGE]
            moved_m = random.normal(now_m if now_m > NO_START_M else gauge.safe_m, 0.6)
            plan[pump, :, GAUGE] = NO_START_M if random.random() < 0.15 else moved_m
            if random.random() < 0.6:
                return plan
        for _ in range(1 + int(random.geometric(0.6)) // 2 + (random.random() < 0.3)):
            self._move_levels(plan, station if random.random() < 0.25 else [random.choice(station)])
        return plan

    def _move_levels(self, plan: Floats, pumps: Sequence[int]) -> None:
        """One level or both: for some periods, all day, or by the tariff. Or they go back to the owner's."""
        space, random, prices = self._space, self._random, self._space.prices
        weights, kind = np.zeros(len(prices)), random.random()
        length = int(random.geometric(0.4)) if kind < 0.8 else len(prices)
        weights[(random.integers(len(prices)) + np.arange(length)) % len(prices)] = 2 * random.integers(2) - 1
        if kind > 0.9:  # up while power is cheap or before it gets dearer, and down while it is dear
            weights = (
                np.roll(prices, -random.integers(1, 4)) if random.random() < 0.5 else prices.mean()
            ) - prices
            weights = 2 * weights / (np.abs(weights).max() + 1e-9)
        sides = ((1, 0, 0), (0, 1, 0), (1, 1, 0), (1, 1, 0))[random.integers(4)]
        shares = _SIZES[random.integers(len(_SIZES))] * random.uniform(0.5, 1.5) * np.outer(weights, sides)
        for pump in pumps:
            plan[pump] += shares * space.range_m[pump]
            if kind < 0.1:
                plan[pump, weights != 0, :GAUGE] = space.owners[pump, weights != 0, :GAUGE]
            elif sides[OFF]:
                plan[pump, :, ON] = np.minimum(plan[pump, :, ON], plan[pump, :, OFF] - space.band_m[pump])
