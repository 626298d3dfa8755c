"""The days on which a plan is tried, and how they are solved."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from nightflow.datasets.clock import HOURS
from nightflow.datasets.config.trials import Trials
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.conditions import Conditions
from nightflow.tasks.lib.hydraulics.engine import Engine
from nightflow.tasks.lib.hydraulics.network import Network
from nightflow.tasks.lib.hydraulics.results import SimulationResults

TRIAL_STEP_S = 900
WEEK_DAYS = 7
_START_SHARE = 0.05  # of its range: how far off a tank may start
_HOUR_OVER_DAY = 1.5  # the greatest error of one hour, over `demand_error`
_CORNER_OVER_DAY = 1.2  # the error of the two days on which demand and levels are both adverse
# A few days must stand for every day of their kind, so they are drawn wider than real errors are.
_DRIFTING_DAYS = 12
_BIAS_OVER_DAY, _DRIFT_OVER_DAY = 0.5, 0.8  # standard deviations, over `demand_error`
_PERSISTENCE = 0.7  # the correlation of one hour's error with the next


@dataclass(frozen=True)
class Trial:
    name: str
    kind: Literal["level error", "drifting error", "week", "peak"]
    conditions: Conditions

    @property
    def days(self) -> int:
        return WEEK_DAYS if self.kind == "week" else 1


def trials_for(network: Network, config: Trials) -> tuple[Trial, ...]:
    """Those that fail most often come first, for searches that stop at a failure."""
    error, day = config.demand_error, partial(_conditions, network)
    corner = _CORNER_OVER_DAY * error
    trials = [
        Trial(f"demand {corner:.0%} higher, tanks low", "level error", day(1 + corner, -1.0)),
        Trial(f"demand {corner:.0%} lower, tanks high", "level error", day(1 - corner, 1.0)),
        Trial(f"demand {error:.0%} higher", "level error", day(1 + error)),
        Trial(f"demand {error:.0%} lower", "level error", day(1 - error)),
    ]
    trials.append(Trial("a week", "week", replace(day(1.0), demand_factors=None)))
    trials += drifting_days(network, config, _DRIFTING_DAYS, np.random.default_rng(0))
    return (*trials, Trial("peak day", "peak", day(config.peak_day)))


def further_days(network: Network, config: Trials, count: int) -> list[Trial]:
    """Days of drifting error beyond the trials' own, to audit a plan that a search has fitted to those."""
    return drifting_days(network, config, count, np.random.default_rng(2), _DRIFTING_DAYS)


def drifting_days(
    network: Network, config: Trials, count: int, random: np.random.Generator, before: int = 0
) -> list[Trial]:
    """Each draw, and its mirror image. Their numbers go on from `before`."""
    error, trials = config.demand_error, []
    for first in range(before, before + count, 2):
        errors = (error * _drift(random)).clip(-_HOUR_OVER_DAY * error, _HOUR_OVER_DAY * error)
        shifts = random.uniform(-1.5, 1.5, len(network.tanks)).clip(-1, 1)
        for number, sign in ((first + 1, 1), (first + 2, -1)):
            conditions = _conditions(network, 1 + sign * errors, sign * shifts)
            trials.append(Trial(f"drifting error {number}", "drifting error", conditions))
    return trials


def _conditions(network: Network, factors: Floats | float, shifts: Floats | float = 0.0) -> Conditions:
    """Levels are always given, so that a day does not depend on what its engine solved before."""
    levels_m = _start_levels_m(network, shifts)
    return Conditions(tuple(np.broadcast_to(factors, HOURS).tolist()), levels_m, step_s=TRIAL_STEP_S)


def _drift(random: np.random.Generator) -> Floats:
    """A bias for the day, and an autoregressive error by the hour, in units of `demand_error`."""
    shocks = random.normal(size=HOURS)
    for hour in range(1, HOURS):
        shocks[hour] = _PERSISTENCE * shocks[hour - 1] + (1 - _PERSISTENCE**2) ** 0.5 * shocks[hour]
    return _BIAS_OVER_DAY * random.normal() + _DRIFT_OVER_DAY * shocks


def _start_levels_m(network: Network, shifts: Floats | float) -> tuple[float, ...]:
    """No tank is moved nearer to its top or bottom than the largest shift."""
    most_m, start_m = _START_SHARE * (network.max_level_m - network.min_level_m), network.start_level_m
    bounds_m = (
        np.minimum(start_m, network.min_level_m + most_m),
        np.maximum(start_m, network.max_level_m - most_m),
    )
    return tuple(np.clip(start_m + shifts * most_m, *bounds_m).tolist())


def solve_trial(
    engine: Engine, trial: Trial, detail: bool = False, also_switched: Iterable[int] = ()
) -> Iterator[SimulationResults]:
    """Each day of a trial, from the state that the one before left. A day that is not complete ends it."""
    conditions = trial.conditions
    for remaining in range(trial.days, 0, -1):
        with engine.under(conditions):
            day = engine.solve(detail)
            conditions = engine.next_day(conditions, day, also_switched) if remaining > 1 else conditions
        yield day
        if not day.complete:
            return
