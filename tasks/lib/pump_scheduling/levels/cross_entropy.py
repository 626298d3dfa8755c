"""The cross-entropy method, which finds the broad shape of the levels.

Plans are drawn from a normal distribution, which moves to the best of them and narrows. Since it follows the
mean of many, it is not caught by a plan that owes its saving to one lucky week.
"""

import numpy as np

from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.pump_scheduling.levels.metamodel import GAUGE, NO_START_M
from nightflow.tasks.lib.pump_scheduling.levels.risk import drawn_days
from nightflow.tasks.lib.pump_scheduling.levels.space import LevelSpace
from nightflow.tasks.lib.pump_scheduling.timetable import HOUR_MIN

_DRAWS, _ELITE, _DAYS = 128, 24, 12
_LEARNING = 0.12  # the elite's share in the next covariance
_NARROWING = 0.1  # of the spread, over all the generations, beside what the elite does
_STANDBY_SHARE = 1 / 3  # of the spread, for a pump that the modelled day does not run
_GAUGE_SPREAD_M = 0.3
_SURVEY = 10  # every so many generations, the mean meets every day
_LEAST_CHANCE = 0.03


def shaped(
    space: LevelSpace, spread: float, generations: int, caution: float, random: np.random.Generator
) -> Floats:
    """From the owner's levels, with a `spread` that is a share of each tank's range.

    Charges are mild at first. That for days with an error grows to the weight `caution`.
    """
    risk, mean = space.risk, space.guarded()
    covariances = _likeness(space) * (spread * np.where(space.on_duty, 1, _STANDBY_SHARE))[:, None, None] ** 2
    weights = np.log((_ELITE + 0.5) / np.arange(1, _ELITE + 1))
    weights, hardness = weights / weights.sum(), np.zeros(risk.count)
    for number in range(generations):
        if number % _SURVEY == 0:
            hardness = (hardness + risk.of_days(mean[None], np.arange(risk.count))[0]) / 2
        draws, shares = _drawn(space, mean, covariances, random)
        plans, (days, chances) = space.within_limits(draws), drawn_days(hardness, _DAYS, random)
        (charge, day), by_day, done = (
            risk.of_first_day(plans),
            risk.of_days(plans, days),
            number / generations,
        )
        costs = risk.of_week(plans, day, np.arange(_DRAWS)) + space.drift(plans)
        most = risk.scale * (0.01 + 0.06 * done)  # beyond this, a broken rule counts for little more
        costs += (0.3 + 0.7 * done) * most * np.log1p(charge / most)
        costs += (0.15 + 0.85 * done) * caution * (by_day / chances.clip(_LEAST_CHANCE)).sum(axis=1)
        order = np.argsort(costs, kind="stable")
        hardness[days] = 0.6 * hardness[days] + 0.4 * by_day[order[: _DRAWS // 2]].mean(axis=0)
        mean = np.tensordot(weights, draws[elite := order[:_ELITE]], 1)
        mean = (mean + space.within_limits(mean)) / 2
        learnt = np.einsum("n,npi,npj->pij", weights, shares[elite], shares[elite])
        covariances = ((1 - _LEARNING) * covariances + _LEARNING * learnt) * _NARROWING ** (2 / generations)
    mean[..., GAUGE] = np.where(mean[..., GAUGE] > NO_START_M / 2, mean[..., GAUGE], NO_START_M)
    return space.within_limits(mean)


def _likeness(space: LevelSpace) -> Floats:
    """How one pump's levels go together at first: on with off, and periods that are near in time or price."""
    hours = (space.edges_min[1:] + space.edges_min[:-1]) / 2 / HOUR_MIN
    prices = space.prices / (np.ptp(space.prices) or 1)
    alike = np.exp(-np.abs(prices[:, None] - prices) / 0.1) + np.exp(-np.abs(hours[:, None] - hours) / 4)
    return np.asarray(np.kron(0.45 * alike + 0.1 * np.eye(len(hours)), [[1, 0.6], [0.6, 1]]))


def _drawn(
    space: LevelSpace, mean: Floats, covariances: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Plans in mirrored pairs, and [plan, pump, level]: how far each is from the mean, in shares of range."""
    roots = np.linalg.cholesky(covariances + 1e-8 * np.eye(covariances.shape[1]))
    shares = np.einsum("pij,npj->npi", roots, random.normal(size=(_DRAWS // 2, *roots.shape[:2])))
    shares, draws = np.concatenate([shares, -shares]), mean[None].repeat(_DRAWS, axis=0)
    draws[..., :GAUGE] += shares.reshape(draws[..., :GAUGE].shape) * space.range_m[..., None]
    gauged = mean[:, :1, GAUGE] > NO_START_M / 2
    draws[..., GAUGE] += gauged * random.normal(0, _GAUGE_SPREAD_M, (_DRAWS, len(mean), 1))
    return draws, shares
