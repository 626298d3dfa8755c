"""Search the on and off levels directly (time-varying trigger levels).

On a metamodel, the model's own levels are shaped several times. Two lanes evolve the best shapes, and pool
what they find after each leg. The best plans are mended in EPANET until they hold, and audited on days that
no search has seen.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nightflow.datasets.config.search import Search
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.lanes import in_lanes
from nightflow.tasks.lib.progress import LOGGER, progress
from nightflow.tasks.lib.pump_scheduling.level_controls import PumpControl, controls_in
from nightflow.tasks.lib.pump_scheduling.levels.audit import Audit
from nightflow.tasks.lib.pump_scheduling.levels.cross_entropy import shaped
from nightflow.tasks.lib.pump_scheduling.levels.evolution import LevelEvolution
from nightflow.tasks.lib.pump_scheduling.levels.mending import LevelMender
from nightflow.tasks.lib.pump_scheduling.levels.moves import LevelMoves
from nightflow.tasks.lib.pump_scheduling.levels.owners import (
    Controls,
    level_switches,
    owners_controls,
    period_prices,
)
from nightflow.tasks.lib.pump_scheduling.levels.space import LevelSpace
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.trials.running import TrialRunner, week_saving_share

_MOST_NODES_A_DAY = 150_000  # steps times nodes: beyond this, mending and audits take too long
_MOST_SWITCHES = 24  # links on levels, and tanks: beyond this, the metamodel seldom meets a case twice
_SPREADS = (0.1, 0.12, 0.15, 0.12)  # of the first draws, in each of the attempts at a shape
_LANES, _SHAPING_GENERATIONS, _LEGS, _GENERATIONS = 2, 60, 7, 20  # the last in a leg
_FIRST_CAUTION, _CAUTION = 0.4, 0.8  # with which each leg begins, and ends
_LEAST_GAIN_SHARE = 0.002  # of the week's cost, in a leg
# Of the bill, and of the price. With less to hope for, or a flatter tariff, levels evolve for one leg only.
_WORTH_SHAPING_SHARE = 0.04
_FINALISTS, _AT_ONCE = 12, 4
_NEAR_SHARE = 0.01  # of the bill: a finalist that cannot gain more than this is not tried

_Finalist = tuple[Controls, np.random.Generator]  # with the draws for its mending


def can_search_levels(problem: SchedulingProblem) -> bool:
    """Whether the model runs pumps on levels, and is small enough."""
    network = problem.network
    return (
        problem.by_levels
        and not problem.must_change
        and any(owners_controls(problem))
        and problem.incoming.head_m.size <= _MOST_NODES_A_DAY
        and len(level_switches(network)) + len(network.tanks) <= _MOST_SWITCHES
    )


def search_levels(
    problem: SchedulingProblem, runner: TrialRunner, search: Search, hoped: float
) -> Plan | None:
    """The best plan met that holds and passes the audit; None if there is none.

    It must save, unless the plan that came in fails the audit: new valve settings shift the pumps' cycles,
    and other levels can make that harmless. `hoped` is the share of the bill that a timetable would save.
    """
    owners = owners_controls(problem)
    weeks = [bounds for bounds in runner.bounds if bounds.trial.kind == "week"]
    if not (weeks and can_search_levels(problem) and (hoped > 0 or problem.plan.changes)):
        return None
    audit = Audit(problem, runner)
    if not (audit.frail or hoped > 0):
        return None
    prices, random = period_prices(problem), np.random.default_rng(search.seed)
    thorough = np.ptp(prices) > _WORTH_SHAPING_SHARE * np.abs(prices).mean() and hoped >= _WORTH_SHAPING_SHARE
    # With little to gain, levels may as well serve `invest` too, and so meet its peak day.
    fires = runner.fires(problem.plan, every_hour=True).hydrants
    space = LevelSpace(problem, weeks[0], owners, not thorough, fires)
    finalists = list(map(space.controls_of, _evolved(space, search, random, thorough)))

    def costs_of(candidates: Sequence[Controls]) -> Floats:
        """EPANET's own week counts too: a level that the metamodel just reaches may be missed there."""
        savings = np.array([_week_saving_share(problem, mender.plan(one)) for one in candidates])
        return np.asarray(space.costs_of(candidates) - space.risk.scale * savings)

    progress("trying the best levels in EPANET")
    mender = LevelMender(problem, runner, owners, costs_of if thorough else None)
    if thorough:
        finalists = [finalists[at] for at in np.argsort(costs_of(finalists), kind="stable")]
    return _best_held(problem, mender, audit, list(zip(finalists, random.spawn(_FINALISTS), strict=False)))


def _week_saving_share(problem: SchedulingProblem, plan: Plan) -> float:
    return week_saving_share(problem.study, plan) or 0.0


def _best_held(
    problem: SchedulingProblem, mender: LevelMender, audit: Audit, waiting: list[_Finalist]
) -> Plan | None:
    """Mend and audit the finalists in order, until the next cannot beat one that has passed."""

    def audited(finalist: _Finalist) -> tuple[float, Plan] | None:
        plan = mender.held(finalist[0], LevelMoves(problem, finalist[1]))
        return (score, plan) if plan and (score := audit.score(plan)) is not None else None

    found: list[tuple[float, Plan]] = []
    while waiting and not any(
        score > _week_saving_share(problem, mender.plan(waiting[0][0])) - _NEAR_SHARE for score, _ in found
    ):
        found += filter(None, in_lanes(audited, waiting[:_AT_ONCE], lanes=_LANES))
        waiting = waiting[_AT_ONCE:]
    return max(found, key=lambda one: one[0])[1] if found else None


def searched_controls(problem: SchedulingProblem, plan: Plan) -> Controls | None:
    """Those of a plan that came from `search_levels`, in the owner's periods. None for any other plan."""
    owners, result = owners_controls(problem), list[PumpControl | None]()
    for own, control in zip(owners, controls_in(plan, problem.network, problem.units), strict=True):
        if control and own:
            periods = [
                replace(one, from_s=part.from_s, to_s=part.to_s)
                for one in control.periods
                for part in own.periods
                if one.from_s <= part.from_s < part.to_s <= one.to_s and one.tank_id == part.tank_id
            ]
            own = replace(control, periods=tuple(periods)) if len(periods) == len(own.periods) else None
        if control and not own:
            return None
        result.append(own)
    return tuple(result) if tuple(result) != owners else None


def repair_levels(
    problem: SchedulingProblem, runner: TrialRunner, controls: Controls, search: Search
) -> Plan | None:
    """The plan of the controls, mended until it holds; None if no lane can do that."""
    mender, randoms = (
        LevelMender(problem, runner, owners_controls(problem)),
        np.random.default_rng(search.seed).spawn(_LANES),
    )
    return next(
        filter(None, in_lanes(lambda own: mender.held(controls, LevelMoves(problem, own)), randoms)), None
    )


def _evolved(space: LevelSpace, search: Search, random: np.random.Generator, thorough: bool) -> list[Floats]:
    """Plans that differ, the best first. It stops after two legs that gain little."""
    cautions = np.geomspace(_FIRST_CAUTION, 1.5 * _CAUTION, search.scaled(_GENERATIONS)).clip(max=_CAUTION)

    def leg(lane: tuple[Floats | float, np.random.Generator]) -> Floats:
        start, own = lane
        if isinstance(start, float):
            start = shaped(space, start, search.scaled(_SHAPING_GENERATIONS), _CAUTION, own)
        return LevelEvolution(space, own).evolved(start, cautions)

    starts: list[Floats | float] = [*_SPREADS] if thorough else [space.owners, space.guarded()]
    found, bests, legs = dict[float, Floats](), [np.inf, np.inf], _LEGS if thorough else 1
    for number in range(legs):
        progress("searching the levels", done=(number + 5 * bool(number)) / (legs + 5))
        plans = in_lanes(leg, list(zip(starts, random.spawn(len(starts)), strict=True)), lanes=_LANES)
        if len(plans) > _LANES:
            rest, by_day = space.weighed(np.array(plans))
            plans = [plans[at] for at in np.argsort(rest + _FIRST_CAUTION * by_day.sum(axis=1))[:_LANES]]
        crossed = space.crossed(*plans)
        rest, by_day = space.weighed(crossed)
        costs = rest + _CAUTION * by_day.sum(axis=1)
        # Each lane goes on from the best of the plans that are mostly its own.
        kept = [lane + _LANES * int(costs[lane::_LANES].argmin()) for lane in range(_LANES)]
        starts = list(crossed[kept])
        found |= zip(costs[kept].tolist(), crossed[kept], strict=True)
        LOGGER.debug("the levels cost %s, with risks of %s", costs[kept], by_day[kept].sum(axis=1))
        bests.append(min(found))
        if bests[-1] > bests[-3] - _LEAST_GAIN_SHARE * space.risk.scale:
            break
    return [found[cost] for cost in sorted(found)]
