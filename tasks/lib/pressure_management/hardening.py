"""Make valve settings hold in the trials, by constraint generation: set, try, add what failed, and repeat.

An error in the forecast comes often, so the settings keep a margin for it: the floor of the node that fell
short is raised for that hour. A peak day or a fire is rare, so a guard answers it. What no guard can see, or
what is cheaper so, gets a margin too. With `valves.control = "timetable"` everything does.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from nightflow.datasets.clock import DAY_S, HOURS
from nightflow.datasets.config.devices import Valves
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.criteria import Violation
from nightflow.tasks.lib.hydraulics.linear import State
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.hydraulics.results import SimulationResults
from nightflow.tasks.lib.hydraulics.study import Study
from nightflow.tasks.lib.pressure_management.bounds import hourly_lowest_m
from nightflow.tasks.lib.pressure_management.finishing import practical
from nightflow.tasks.lib.pressure_management.guards import Guards, SensorAllowance, Shortfall
from nightflow.tasks.lib.pressure_management.shortfalls import ShortfallFinder
from nightflow.tasks.lib.pressure_management.siting import SearchBudget
from nightflow.tasks.lib.pressure_management.tuning import Tuner
from nightflow.tasks.lib.trials.days import solve_trial
from nightflow.tasks.lib.trials.fire import HydrantTest
from nightflow.tasks.lib.trials.hydrants import Hydrants
from nightflow.tasks.lib.trials.limits import GIVE_M, TrialBounds
from nightflow.tasks.lib.trials.running import TrialRunner

_ROUNDS = 7  # of margins and then guards
_MARGIN_ROUNDS = 4
_GUARD_ROUNDS = 7
_EASINGS, _EASED_SHARE = 2, 0.35
_OVERSHOOT_M = 0.04  # a floor is raised by this much more than was short, and by more in each later round
_NOISE_M = 0.03
_MOST_RISE_M = 12.0  # at once, since a shortfall behind an FCV has no meaningful size


def _top_factor(bounds: TrialBounds) -> float:
    return max(bounds.trial.conditions.demand_factors or (1.0,))


def _broken_rule(study: Study, plan: Plan) -> Violation | None:
    return next(iter(study.criteria.violations(study.solve(plan))), None)


def first_violation(trials: TrialRunner, plan: Plan) -> Violation | None:
    """None if a plan keeps the service rules and passes every trial."""
    if violation := _broken_rule(trials.study, plan):
        return violation
    return result.violations[0] if (result := trials.first_failure(plan)) else None


def passes_peak_day(study: Study, plan: Plan) -> bool:
    """For a plan that has passed the other trials."""
    for bounds in study.trials.days if study.trials and plan.changes else ():
        if bounds.trial.kind == "peak":
            with study.open(plan) as engine:
                return not bounds.violations(tuple(solve_trial(engine, bounds.trial)))
    return True


class Hardener:
    """Hardens the settings of a tuner whose first day is unthrottled. It raises that tuner's aim."""

    def __init__(
        self,
        tuner: Tuner,
        trials: TrialRunner,
        config: Valves,
        budget: SearchBudget,
        sensors: SensorAllowance,
    ) -> None:
        self.tuner, self._trials, self._config, self._budget = tuner, trials, config, budget
        self._guarded = config.control == "auto"
        self._sensors = sensors if self._guarded else SensorAllowance()
        self._highest_aim_m, self._round = hourly_lowest_m(tuner.first), 0
        self._highest_aim_m[np.isinf(self._highest_aim_m)] = -np.inf
        self.eased = False
        self._guards: Guards | None = None
        self._failed_hydrants: set[int] = set()  # these are tried again before all the others
        self.settings, self.plan = tuner.start, tuner.plan  # of the last attempt, before any repair

    def held(self, settings: Floats, repair: Callable[[Plan], Plan | None] | None = None) -> Plan | Violation:
        """A plan that keeps the rules and passes the trials, or else what the last attempt broke.

        `repair` mends the pumps' controls for a plan, or returns None. Where that fails, the valves must do
        without it, and are eased step by step.
        """
        self.settings = settings
        self.plan, failure = self._attempt()
        if failure and repair and (repaired := repair(self.plan)):
            return repaired
        self.eased = failure is not None
        for _ in range(_EASINGS):
            if failure and self._ease():
                self.plan, failure = self._attempt()
        return failure or self.plan

    def _attempt(self) -> tuple[Plan, Violation | None]:
        tuner, trials = self.tuner, self._trials
        if not self.tuner.control_valves or not (trials.bounds or trials.fire):
            plan = tuner.plan_with(practical(tuner, self.settings, self._config, self._budget, False))
            return plan, first_violation(trials, plan)
        failure: Violation | None = None
        for self._round in range(_ROUNDS):
            finder = ShortfallFinder(tuner, tuner.solve(self.settings))
            for _ in range(_MARGIN_ROUNDS):
                ordinary, rare = self._probe(finder, self.settings, all_days=not self._has_sensors)[1:]
                if not self._raise_aim([*ordinary, *rare]):
                    break
            settings = practical(tuner, self.settings, self._config, self._budget, True)
            plan, left, failure = self._guard(finder, settings)
            if not left or not self._raise_aim(left, settings, insist=True):
                break
        if left and not failure:  # the trials were cut short
            return plan, first_violation(trials, plan)
        return plan, failure or _broken_rule(tuner.study, plan)

    @property
    def _has_sensors(self) -> bool:
        return bool(self._sensors.existing or self._sensors.most_new)

    def _probe(
        self, finder: ShortfallFinder, settings: Floats, all_days: bool
    ) -> tuple[list[SimulationResults], list[Shortfall], list[Shortfall]]:
        """A few unguarded days that bracket the trials, and the shortfalls on ordinary and on rare ones.

        The days are the modelled one, those of least and most demand that a margin is for, and with
        `all_days` one on which every hour has the greatest error that any one hour has in the trials.
        """
        tuner, bounds = self.tuner, self._trials.bounds
        days, ordinary, rare = [tuner.solve(settings)], list[Shortfall](), list[Shortfall]()
        level = sorted((one for one in bounds if one.trial.kind == "level error"), key=_top_factor)
        for one in level[:1] + level[1:][-1:]:
            days.append(tuner.solve(settings, one.trial.conditions))
            ordinary += finder.on_day(days[-1], one.floor_m)
        if all_days and level:
            usual = [one for one in bounds if one.trial.kind != "peak"]
            worst = replace(
                level[-1].trial.conditions, demand_factors=(max(map(_top_factor, usual)),) * HOURS
            )
            floor_m = np.max([one.floor_m for one in usual], axis=0)
            reached_m = hourly_lowest_m(tuner.solve(tuner.unthrottled, worst))[:, : len(floor_m)]
            days.append(tuner.solve(settings, worst))
            rare += finder.on_day(days[-1], np.minimum(floor_m, reached_m - GIVE_M), hourly_lowest_m(days[0]))
            for one in bounds:
                if one.trial.kind == "peak":
                    rare += finder.on_day(tuner.solve(settings, one.trial.conditions), one.floor_m)
        return [day for day in days if day.complete] or [tuner.first], ordinary, rare

    def _guard(
        self, finder: ShortfallFinder, settings: Floats
    ) -> tuple[Plan, list[Shortfall], Violation | None]:
        """The plan with guards, the shortfalls that need a margin, and what it last broke in a trial."""
        unguarded, failure = self.tuner.plan_with(settings), None
        days, _, shortfalls = self._probe(finder, settings, all_days=True)
        guards = self._guards = Guards(self.tuner, days[:3], days, self._sensors, self._guards)
        costs_m3 = self._margin_costs_m3(finder, days[0])
        del days  # a city's fill hundreds of MB
        left = guards.cover(shortfalls, costs_m3) if self._has_sensors else []
        hydrants = np.flatnonzero(self.tuner.study.network.is_customer).tolist()
        for _ in range(_GUARD_ROUNDS):
            plan, first = guards.added_to(unguarded), sorted(self._failed_hydrants) or hydrants
            shortfalls, failure = self._fires(finder, plan, first)
            if not shortfalls and not left:
                shortfalls, on_a_day = self._days(finder, plan)
                failure = on_a_day or failure
            if not (shortfalls or left or failure):
                shortfalls, failure = self._fires(finder, plan, sorted({*hydrants} - {*first}))
            left += guards.cover(shortfalls, costs_m3) if self._guarded else shortfalls
            if left or not shortfalls:
                break
        return plan, left, failure

    def _fires(
        self, finder: ShortfallFinder, plan: Plan, hydrants: list[int]
    ) -> tuple[list[Shortfall], Violation | None]:
        if not (fire := self._trials.fire) or not hydrants:
            return [], None

        def failures(nodes: list[int]) -> Iterator[tuple[HydrantTest, Shortfall | None]]:
            for test in fire.tests(lit, nodes):
                if test.spare_m < 0:
                    yield test, finder.in_fire(engine, test, any_flow=not self._sensors.most_new)

        with self.tuner.study.open(plan) as engine:
            failed = fire.shared_out(lit := Hydrants(engine), failures, hydrants)
        failed.sort(key=lambda one: one[0].spare_m)
        self._failed_hydrants |= {test.fire.node for test, _ in failed}
        return [one for _, one in failed if one], fire.violation(failed[0][0]) if failed else None

    def _days(self, finder: ShortfallFinder, plan: Plan) -> tuple[list[Shortfall], Violation | None]:
        """It stops at the first trial that fails for a reason which no guard or margin addresses."""
        shortfalls, failure = list[Shortfall](), None
        for result in self._trials.days(plan):
            if result.violations:
                assert result.bounds is not None
                index = self.tuner.study.network.node_index
                floor_m = np.full(len(result.bounds.floor_m), -np.inf)
                low = [index[one.element_id] for one in result.violations if one.rule == "floor"]
                floor_m[low] = result.bounds.floor_m[low]
                found = [one for day in result.days for one in finder.on_day(day, floor_m)]
                shortfalls, failure = shortfalls + found, result.violations[0]
                if not found:
                    break
        return shortfalls, failure

    def _margin_costs_m3(self, finder: ShortfallFinder, day: SimulationResults) -> Floats:
        """By node, what a metre more there costs in a day. A goal other than water has no price for it."""
        goal, influence = self.tuner.goal, finder.influence
        if goal.objective != "leakage":
            return np.full(len(influence), 1e9)
        state = State.of(day, int(day.demand_m3_s.argmax()))
        power = [
            goal.per_flow_head * one.earns * abs(state.flow_m3_s[one.link])
            for one in self.tuner.control_valves
        ]
        by_valve = DAY_S * (goal.per_head(state)[: len(influence)] @ influence + power)
        return np.asarray((influence > 0.02) @ by_valve / influence.sum(axis=1).clip(0.02, 1))

    def _raise_aim(
        self, shortfalls: Sequence[Shortfall], settings: Floats | None = None, insist: bool = False
    ) -> bool:
        """Raise the aim for shortfalls under `settings`, and tune again. False if there is nothing to raise.

        A fire's margin is kept in every hour, since only its worst hour was solved.
        """
        shortfalls = [one for one in shortfalls if insist or one.short_m.max() > _NOISE_M]
        if not shortfalls:
            return False
        now_m = hourly_lowest_m(self.tuner.solve(self.settings if settings is None else settings))
        aim_m = self.tuner.bounds.aim_m.copy()
        for one in shortfalls:
            rise_m = one.short_m.clip(max=_MOST_RISE_M) + _OVERSHOOT_M * (1 + self._round**2)
            hours = slice(None) if one.fire else one.hour
            aim_m[hours, one.nodes] = np.maximum(aim_m[hours, one.nodes], now_m[one.hour, one.nodes] + rise_m)
        return self._aim_at(aim_m)

    def _ease(self) -> bool:
        """Give back a share of the pressure that was taken, and then as much as the service rules need."""
        tuner, before = self.tuner, self.settings
        now_m, tuner.pumps_follow = hourly_lowest_m(tuner.solve(before)).clip(max=1e6), False
        taken_m = self._highest_aim_m - now_m
        self._aim_at(np.where(taken_m > 1, now_m + _EASED_SHARE * taken_m, -np.inf))
        if tuner.cost(self.settings) == np.inf:
            self.settings = tuner.retreat(self.settings, tuner.unthrottled)
        return not np.array_equal(self.settings, before)

    def _aim_at(self, aim_m: Floats) -> bool:
        """No valve can give a node more than it has unthrottled."""
        own_m = self.tuner.bounds.aim_m
        aim_m = np.maximum(own_m, np.minimum(aim_m, self._highest_aim_m))
        if not (aim_m > own_m + _NOISE_M / 3).any():
            return False
        own_m[:] = aim_m
        self.settings = self.tuner.tune(self._budget.rounds, self.settings)
        return True
