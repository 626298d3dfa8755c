"""The scheduling problem that every method is given, and the one way in which a timetable is judged."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import combinations, compress
from typing import Self

import numpy as np

from nightflow.datasets.clock import DAY_S, HOUR_S
from nightflow.datasets.config.pumps import Pumps
from nightflow.tasks.lib.hydraulics.arrays import Bools, Floats, Ints
from nightflow.tasks.lib.hydraulics.plan import Feedback, Persistence, Plan
from nightflow.tasks.lib.hydraulics.prices import RunningPrices
from nightflow.tasks.lib.hydraulics.render import render
from nightflow.tasks.lib.hydraulics.results import CUT_OFF_M, SimulationResults
from nightflow.tasks.lib.hydraulics.study import Study
from nightflow.tasks.lib.pump_scheduling.limits import AT_LIMIT_M, OperatingLimits, dead_headed, is_full
from nightflow.tasks.lib.pump_scheduling.probe import Probe
from nightflow.tasks.lib.pump_scheduling.robustness import FINE_STEP, FINE_STEP_S, eased_criteria
from nightflow.tasks.lib.pump_scheduling.scheduled_pumps import find_scheduled_pumps, pressure_zones
from nightflow.tasks.lib.pump_scheduling.simulation import Simulator, Trajectory
from nightflow.tasks.lib.pump_scheduling.stations import are_twins, group_in_stations
from nightflow.tasks.lib.pump_scheduling.timetable import (
    DAY_MIN,
    MINUTE_S,
    Timetable,
    constant,
    link_steps,
    released,
    scheduled,
    spells,
)

SHORTEST_SPELL_MIN = 10  # no operator would start or stop a pump for less
_USUAL_SPELL_MIN = 30  # for a plan that is to be run, unless the config asks for another
WORST_VIOLATION_M = 50.0  # beyond this a node is as good as cut off, and its pressure says nothing more

_MANY_STATIONS = 10  # with more, steps are dear, and each leaves some small fault
_PROTECTED_M = 0.05  # how far a tank stays above the level at which the owner stops a pump
_WORTHWHILE_SHARE = 1e-3  # of the power bill: less is no reason to take pumps off their controls
_PEAK_DRIFT = 1.02  # the same pumps draw a little more or less as tank levels change

_NODES_A_PROGRAM = 8_000  # a linear program takes as long as solving this many nodes

# Penalties are shares of `SchedulingProblem.scale`. They need only exceed what a breach could save.
_METRE_PENALTY = 0.03  # for a metre of pressure or level, or for an hour of a breach
_INSTANT_H = 0.25  # what the worst pressure counts for, however short
_HOURS_A_PERCENT = 1.0  # what a percent of a volume that is missing counts for
_BUDGET_PENALTY = 2.0  # times what the power bill exceeds its budget by
_WATER_PENALTY = 3.0  # for the whole day's water, if it were missing from the tanks


@dataclass(frozen=True, eq=False)
class Evaluation:
    timetable: Timetable
    trajectories: tuple[Trajectory, ...]  # at the model's own step, and perhaps at the fine step too
    cost: float
    penalty: float  # for what it breaks
    valid: bool

    @property
    def day(self) -> SimulationResults:
        return self.trajectories[0].day

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better: valid candidates by cost, and then the others by their violations."""
        return (False, self.cost) if self.valid else (True, self.penalty)


class SchedulingProblem:
    """`plan` is what the schedules are added to, and `incoming` its day as the model operates it.

    With `lenient`, any tank may fill, if the incoming plan will not do as it is.
    """

    def __init__(
        self, study: Study, plan: Plan, config: Pumps, prices: RunningPrices, lenient: bool = False
    ) -> None:
        self.study, self.plan, self.prices = study, plan, prices
        self.network = network = study.network
        self.programs, self.rough = 0, False
        self.limits = OperatingLimits.of(study.model, config)
        self.incoming = study.solve(plan, detail=True)
        reference = study.solve(Plan()) if plan.changes else self.incoming
        self.units = find_scheduled_pumps(study.model, plan, config, reference)
        self.max_starts = study.criteria.max_starts[[unit.pump for unit in self.units]].astype(np.int64)
        self.must_change = not study.keeps_rules(self.incoming) or bool(self.limits.breaches(self.incoming))
        self.incoming_fine = self.incoming  # the trials, where they are on, take the fine step's place
        if not study.trials:
            with study.open(plan) as engine:
                self.incoming_fine = engine.solve(conditions=FINE_STEP)
        protected_m = np.minimum(
            self.limits.protected_m + _PROTECTED_M, self.incoming.tank_level_m.min(axis=0) - AT_LIMIT_M
        )
        criteria = replace(
            study.criteria,
            lowest_level_m=np.max(
                [study.criteria.lowest_level_m, self.limits.reachable_m(network), protected_m], axis=0
            ),
        )
        # By trajectory: at the model's own step, and at the fine one.
        self.criteria = (
            criteria,
            criteria if self.must_change else eased_criteria(criteria, self.incoming_fine),
        )
        # What the trials add to these, through `SafetyMargins.applied`.
        self.highest_level_m, self.highest_end_m = np.full((2, len(network.tanks)), np.inf)
        self.floor_margin_m: Floats | None = None  # [hour, node]
        pumps = [unit.pump for unit in self.units]
        self.available = self.limits.available[:, pumps]  # [minute, unit]
        self.least_speed = np.zeros(self.available.shape)  # where the trials have shown a pump to be needed
        groups = (
            [pumps.index(pump) for pump in group if pump in pumps] for group in self.limits.never_together
        )
        self.exclusive = [group for group in groups if len(group) > 1]
        # Only of a tank that the model lets fill is it known that a valve keeps it from spilling.
        self.may_fill: Bools = np.asarray(
            is_full(reference).any(axis=0)
            | is_full(self.incoming).any(axis=0)
            | (lenient and self.must_change)
        )
        self.dead_head_s = [day.spans_s @ dead_headed(day) for day in (self.incoming, self.incoming_fine)]

        self.by_levels = study.trials is not None and config.control == "auto"
        self._numerics = [Persistence()] * self.by_levels
        self.released = released(plan, network, self.units).adding(self._numerics)
        if self.by_levels:  # so that the model's own rules act as they will beside levels
            self.released = self.released.adding(
                Feedback(network.link_ids[unit.link], ()) for unit in self.units[:1]
            )
        self.simulator = Simulator(
            render(study.model, self.released), network, self.units, self.incoming, self.by_levels
        )
        self.triggers = [one for one in self.simulator.whole.network.controls if one.node is not None]
        minutes_s = np.arange(DAY_MIN) * MINUTE_S
        self.tariff = self.simulator.whole.prices(minutes_s)  # [minute, pump]
        self.carbon = prices.carbon_at(minutes_s, network.times.start_clock_s)
        self.same_price_min = _same_price_min(np.column_stack([self.tariff, self.carbon]))
        self.zones = zones = pressure_zones(network)
        self._by_zone = np.argsort(zones, kind="stable")
        self._zone_starts = np.unique(zones[self._by_zone], return_index=True)[1]
        self.unit_zones = zones[network.ends[[unit.link for unit in self.units]]]  # drawn on, and fed
        between = [tuple(ends) for ends in self.unit_zones]
        self.stations = group_in_stations(between, set(zones[~network.is_junction].tolist()))
        self.has_many_stations = len(self.stations) > _MANY_STATIONS
        self.twins = [
            (one, other)
            for station in self.stations
            for one, other in combinations(station, 2)
            if between[one] == between[other]
            and are_twins(network, self.tariff, self.units[one], self.units[other])
        ]
        self.in_series = [len({between[unit] for unit in station}) > 1 for station in self.stations]
        # The pumps that may start on a low pressure, which can come at any time.
        self.gauged = np.asarray(self.available.all(axis=0) & (self.by_levels and config.gauges))
        for group in (*self.exclusive, *compress(self.stations, self.in_series)):
            self.gauged[group] = False
        self.gauged[[at for at, unit in enumerate(self.units) if unit.kept or unit.speed_range]] = False
        self.tanks_of = [np.flatnonzero(np.isin(zones[network.tanks], ends)) for ends in between]
        # By station, the most pumps that the reference runs together: on the modelled day, and on any.
        tried = [bounds.pumps_running for bounds in study.trials.days] if study.trials else []
        self.most_together = [
            [int(running[:, pumps][:, station].sum(axis=1).max(initial=1)) for station in self.stations]
            for running in (reference.pump_speed > 0, np.concatenate([reference.pump_speed > 0, *tried]))
        ]
        self._set_prices(reference)

    def _set_prices(self, reference: SimulationResults) -> None:
        study, network, figures = self.study, self.network, reference.figures
        self.borrowed_per_m3 = max(figures.pump_cost, 0) / figures.pumped_m3 if figures.pumped_m3 > 0 else 0.0
        # Less leakage alone is no reason to raise the power bill.
        free = self.must_change or network.demand_charge_per_kw > 0 or self.carbon.any()
        self.power_budget = np.inf if free else study.net_pump_cost(self.incoming.figures)
        if figures.pump_energy_kwh <= 0:
            figures = self._trajectories(constant(self.units, running=True), False)[0].day.figures
        self.scale = (
            float(np.abs(self.tariff).max() + self.carbon.max()) * figures.pump_energy_kwh
            + network.demand_charge_per_kw * figures.peak_pump_kw
            + self.prices.water_per_m3 * figures.leakage_m3
        ) or 1.0
        self.metre_penalty = _METRE_PENALTY * self.scale
        supplied_m3 = max(figures.demand_m3 + figures.leakage_m3, figures.pumped_m3 / len(network.pumps), 1.0)
        self.level_penalty = (
            self.metre_penalty + _WATER_PENALTY * self.scale / supplied_m3 * network.tank_area_m2
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.simulator.close()

    @property
    def probe(self) -> Probe:
        return self.simulator.probe

    @contextmanager
    def roughly(self) -> Iterator[None]:
        """Within this, timetables are judged on the skeleton, if the model has one."""
        before, self.rough = self.rough, True
        try:
            yield
        finally:
            self.rough = before

    @property
    def work(self) -> int:
        """What has been spent, counted in nodes solved, so that budgets need no clock."""
        return self.simulator.work + self.programs * _NODES_A_PROGRAM

    def shortest_min(self, running: bool) -> int:
        asked_min = self.limits.run_min if running else self.limits.rest_min
        return max(SHORTEST_SPELL_MIN, asked_min or (_USUAL_SPELL_MIN if self.study.trials else 0))

    def held_peak_kw(self, candidate: Evaluation) -> float:
        """A cap that keeps a candidate's peak of power from growing, if the peak is charged for."""
        peak_kw = candidate.day.figures.peak_pump_kw
        return peak_kw * _PEAK_DRIFT if self.network.demand_charge_per_kw * peak_kw > 0 else np.inf

    def saves(self, day: SimulationResults, fine_day: SimulationResults | None = None) -> bool:
        """Whether a day costs less than the incoming plan's, at the fine step too if that is given."""
        study, cost = self.study, self.prices.day_cost
        least = _WORTHWHILE_SHARE * abs(self.incoming.figures.pump_cost)
        return (
            study.net_pump_cost(day.figures) <= self.power_budget
            and cost(study, day) < cost(study, self.incoming) - least
            and not (
                fine_day
                and self.incoming_fine.complete
                and cost(study, fine_day) >= cost(study, self.incoming_fine)
            )
        )

    def plan_of(self, timetable: Timetable) -> Plan:
        return scheduled(
            self.plan.adding(self._numerics), self.network, self.units, link_steps(timetable, self.units)
        )

    def forbidden(self, timetable: Timetable) -> Bools:
        """[minute, unit]: where a pump is unavailable, or one that it may not run with is running."""
        forbidden = ~self.available
        for group in self.exclusive:
            running = timetable[:, group] > 0
            forbidden[:, group] |= running.sum(axis=1, keepdims=True) > running
        return forbidden

    def is_workable(self, timetable: Timetable) -> bool:
        """Whether it keeps the limits on starts, runs and rests, and runs no pump that may not."""
        if ((timetable < self.least_speed) | (self.forbidden(timetable) & (timetable > 0))).any():
            return False
        for speeds, most in zip(timetable.T, self.max_starts, strict=True):
            own = spells(speeds)
            if len(own) > 2 * most or any(spell.minutes < self.shortest_min(spell.running) for spell in own):
                return False
        return True

    def judge(self, timetable: Timetable, both_steps: bool = False, cap_kw: float = np.inf) -> Evaluation:
        """Solve a timetable. Power above `cap_kw` is penalised, to steer a search, but is not invalid."""
        trajectories = self._trajectories(timetable, both_steps)
        day = trajectories[0].day
        if not all(trajectory.day.complete for trajectory in trajectories):
            return Evaluation(timetable, trajectories, np.inf, np.inf, False)
        penalty = sum(self.penalty(trajectory.day, at) for at, trajectory in enumerate(trajectories))
        penalty += _BUDGET_PENALTY * max(self.study.net_pump_cost(day.figures) - self.power_budget, 0.0)
        valid = penalty == 0 and self.is_workable(timetable)
        penalty += self.metre_penalty * float(day.spans_s @ (day.pump_kw.sum(axis=1) > cap_kw)) / HOUR_S
        return Evaluation(timetable, trajectories, self.prices.day_cost(self.study, day), penalty, valid)

    def _trajectories(self, timetable: Timetable, both_steps: bool) -> tuple[Trajectory, ...]:
        own = self.simulator.trajectory(timetable, self.rough)
        if both_steps and not self.study.trials and self.network.times.hydraulic_step_s > FINE_STEP_S:
            return own, self.simulator.trajectory(timetable, self.rough, FINE_STEP)
        return (own,)

    def pressures_m(self, service_pressure_m: Floats, times_s: Ints) -> Floats:
        """[step, node of the model], less any safety margin for the hour, and no lower than cut off."""
        pressure_m = service_pressure_m[..., : len(self.network.node_ids)]
        if self.floor_margin_m is not None:
            pressure_m = pressure_m - self.floor_margin_m[times_s // HOUR_S]
        return np.maximum(pressure_m, CUT_OFF_M)

    def shortfall_m(self, pressure_m: Floats, at: int = 0) -> Floats:
        """By how much each node is out of bounds, under the criteria for trajectory `at`."""
        return np.asarray(-np.minimum(*self.criteria[at].pressure_margins_m(pressure_m)))

    def worst_by_zone(self, short_m: Floats) -> Floats:
        """The greatest value in each pressure zone, along a last axis of nodes."""
        return np.maximum.reduceat(short_m.take(self._by_zone, axis=-1), self._zone_starts, axis=-1)

    def pressure_violation_m(self, pressure_m: Floats, at: int = 0) -> Floats:
        """For each row of pressures, the worst shortfall in each pressure zone, summed.

        A log scale keeps a cliff from hiding all else.
        """
        short_m = self.shortfall_m(pressure_m, at)
        if short_m.max(initial=0) <= 0:
            return np.zeros(short_m.shape[:-1])
        return np.asarray(np.log1p(self.worst_by_zone(short_m).clip(0, WORST_VIOLATION_M)).sum(axis=-1))

    def penalty(self, day: SimulationResults, at: int) -> float:
        """Zero just when the day keeps the rules, the pumps' starts aside. It grows as a breach lasts."""
        network, levels_m, margins = self.network, day.tank_level_m, self.criteria[at].margins(day)
        short = {rule: (-margin).clip(0) for rule, margin in margins.items()}
        # The rules on pressures and levels are spread over time, which shows a search the way.
        violation_m = self.pressure_violation_m(self.pressures_m(day.service_pressure_m, day.times_s), at)
        worst_m = max(violation_m.max(), np.log1p(min(short.pop("floor").max(), WORST_VIOLATION_M)))
        low_m = (
            short.pop("empty") + short.pop("end") + (levels_m[1:].max(axis=0) - self.highest_level_m).clip(0)
        )
        low_m += (levels_m[-1] - self.highest_end_m).clip(0)
        # A tank cannot pass its limits, so the time that it spends at them stands for how far it would.
        empty = (levels_m <= network.min_level_m + AT_LIMIT_M) & np.isfinite(margins["empty"])
        stuck = (empty | (is_full(day) & ~self.may_fill))[1:]
        low_m += day.spans_s @ stuck / DAY_S * (network.max_level_m - network.min_level_m)
        short["starts"] = short["starts"][~self.limits.timed]
        for rule in ("delivery", "intake", "source"):
            short[rule] *= _HOURS_A_PERCENT
        del short["ceiling"]
        dead_head_s = (day.spans_s @ dead_headed(day) - self.dead_head_s[at])[self.limits.timed].clip(0).sum()
        breach_h = dead_head_s / HOUR_S + sum(excess.max(initial=0) for excess in short.values())
        metre_hours = worst_m * _INSTANT_H + day.spans_s @ violation_m / HOUR_S + breach_h
        return float(self.metre_penalty * metre_hours + self.level_penalty @ low_m)

    @property
    def reservoir_penalty(self) -> Floats:
        """By reservoir, for a m³ by which it breaks a rule."""
        return self.metre_penalty * _HOURS_A_PERCENT * 100 / self.criteria[0].reservoir_scale_m3


def _same_price_min(prices: Floats) -> tuple[list[int], list[int]]:
    """By minute, for how long the prices stay the same: on from it, and back from it."""
    edges = np.array([0, *(np.flatnonzero(np.diff(prices, axis=0).any(axis=1)) + 1), DAY_MIN])
    minutes = np.arange(DAY_MIN)
    after = np.searchsorted(edges, minutes, side="right")
    return (edges[after] - minutes).tolist(), (minutes - edges[after - 1] + 1).tolist()
