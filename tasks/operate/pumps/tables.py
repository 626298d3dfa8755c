"""What is published about the pumps of a scenario."""

from collections import ChainMap, defaultdict
from collections.abc import Iterator
from dataclasses import asdict
from itertools import pairwise

import numpy as np

from nightflow.datasets.clock import DAY_S, HOUR_S, wall_clock
from nightflow.datasets.config.pumps import Pumps
from nightflow.datasets.errors import some_of
from nightflow.datasets.notes import Assumption, Finding
from nightflow.datasets.tables.output import StageOutput, joined
from nightflow.datasets.tables.pumps import (
    PUMP_CONTROLS,
    PUMP_ROBUSTNESS,
    PUMP_SAVINGS,
    PUMP_SCHEDULE,
    TABLES,
)
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.criteria import Violation
from nightflow.tasks.lib.hydraulics.network import LinkKind
from nightflow.tasks.lib.hydraulics.plan import Plan, Schedule
from nightflow.tasks.lib.hydraulics.prices import RunningPrices
from nightflow.tasks.lib.hydraulics.results import CUT_OFF_M, SimulationResults
from nightflow.tasks.lib.hydraulics.study import Study
from nightflow.tasks.lib.lanes import LANES, in_lanes
from nightflow.tasks.lib.pump_scheduling.level_controls import ControlPeriod, PumpControl, controls_by_link
from nightflow.tasks.lib.pump_scheduling.limits import OperatingLimits, dead_headed
from nightflow.tasks.lib.pump_scheduling.robustness import stressed_days
from nightflow.tasks.lib.pump_scheduling.scheduled_pumps import find_scheduled_pumps
from nightflow.tasks.lib.pump_scheduling.scheduling import SchedulingConfig
from nightflow.tasks.operate.pumps.bound import lower_bound
from nightflow.tasks.stage import stage

_PLANNED = ("operate", "invest")
_BY_GRAVITY = ("day", "empty", "supply", "floor", "ceiling", "end", "intake", "source", "starts", "delivery")
_GRAVE = _BY_GRAVITY[:3]  # faults that leave customers without water
_GRAVE_M = 5.0  # any other fault is warned of from this size, as when a full tank shuts against its pump
_MOST_NODES_IN_LANES = 5_000  # each lane's day at the 5-minute step fills 30 kB a node
_CONDITIONS = {
    "five_minute_step": "at a 5-minute step",
    "demand_up_10": "with 10% more demand",
    "demand_down_10": "with 10% less demand",
}


@stage("describing the pumps' day", config=SchedulingConfig.of)
def pump_tables(scenarios: list[tuple[str, Study, Plan]], config: SchedulingConfig) -> StageOutput:
    """Scenarios that are the same day share a lane, and its solves."""
    alike = defaultdict(list)
    for scenario in scenarios:
        alike[scenario[1].model.text, scenario[2]].append(scenario)

    def described(same: list[tuple[str, Study, Plan]]) -> dict[str, StageOutput]:
        days = stressed_days(*same[0][1:]) if len(same[0][1].network.pumps) else None
        return {one[0]: describe_pumps(*one, config.pumps, config.prices, days) for one in same}

    lanes = LANES if len(scenarios[0][1].network.node_ids) <= _MOST_NODES_IN_LANES else 1
    outputs = ChainMap(*in_lanes(described, list(alike.values()), lanes=lanes))
    return joined(outputs[name] for name, _, _ in scenarios)


def describe_pumps(
    scenario: str,
    study: Study,
    plan: Plan,
    config: Pumps,
    prices: RunningPrices,
    days: dict[str, SimulationResults] | None = None,
) -> StageOutput:
    """`days` are the plan's `stressed_days`, if those are at hand."""
    network = study.network
    limits = OperatingLimits.of(study.model, config)
    if not len(network.pumps):
        return StageOutput(tuple(table.rows([]) for table in TABLES))
    days = days or stressed_days(study, plan)
    day = days["as_planned"]
    violations = {trial: _gravest(study, solved) for trial, solved in days.items()}
    trials = [_margins(study, days[trial], violations[trial]) | {"trial": trial} for trial in days]
    bound = (
        lower_bound(study, plan, config) if scenario in _PLANNED and not violations["as_planned"] else None
    )
    tables = tuple(
        table.rows(row | {"scenario": scenario} for row in rows)
        for table, rows in (
            (PUMP_SCHEDULE, list(_runs(day))),
            (PUMP_CONTROLS, list(_controls(study, plan, config))),
            (PUMP_ROBUSTNESS, trials),
            (PUMP_SAVINGS, [_savings(study, day, bound) | {"running_cost": prices.day_cost(study, day)}]),
        )
    )
    if scenario not in _PLANNED:
        return StageOutput(tables)
    findings = limits.breaches(day) + limits.short_starts(network)
    pump_ids = {network.link_ids[pump] for pump in network.pumps}
    if not study.trials and any(schedule.link_id in pump_ids for schedule in plan.of(Schedule)):
        findings += [
            Finding(
                "warning",
                "pump_robustness",
                f"{condition}, {violation.message}",
                violation.element_id or None,
            )
            for trial, condition in _CONDITIONS.items()
            if (violation := violations[trial]) and (violation.rule in _GRAVE or violation.excess > _GRAVE_M)
        ]
    return StageOutput(
        tables,
        tuple(Finding(f.severity, f.check, f"{scenario}: {f.message}", f.element_id) for f in findings),
        (*_standby(study, day), *_gauges(plan)),
    )


def _controls(study: Study, plan: Plan, config: Pumps) -> Iterator[dict[str, object]]:
    """A timetable is given as periods without levels."""
    network, by_levels = study.network, controls_by_link(plan)
    with_it = _companions_in_words(study, config) if plan.of(Schedule) else {}
    for schedule in plan.of(Schedule):
        if network.link_kind[network.link_index[schedule.link_id]] != LinkKind.PUMP:
            continue
        steps = pairwise([*schedule.steps, (DAY_S, 0.0)])
        periods = tuple(ControlPeriod(from_s, to_s, speed) for (from_s, speed), (to_s, _) in steps)
        control = PumpControl(periods, 0) if periods else by_levels[schedule.link_id]
        for period in control.periods:
            row = {
                "pump_id": schedule.link_id,
                "from_clock": wall_clock(period.from_s, network.times.start_clock_s),
                "to_clock": wall_clock(period.to_s, network.times.start_clock_s),
                "mode": period.mode,
                "with_it": with_it.get(schedule.link_id) or None,
                "gauge_id": control.pressure_start and control.pressure_start.node_id,
                "gauge_below_m": control.pressure_start and control.pressure_start.below_m,
            }
            unset = ("on_below_m", "off_above_m") if period.tank_id is None else ()
            yield row | asdict(period) | dict.fromkeys(unset)


def _companions_in_words(study: Study, config: Pumps) -> dict[str, str]:
    names, states = study.network.link_ids, ("shut", "open")
    return {
        names[unit.link]: " ".join(
            f"Link {names[one.link]} is {states[one.open_when_running]} while it runs, "
            f"and {states[not one.open_when_running]} while it rests."
            for one in unit.companions
        )
        for unit in find_scheduled_pumps(study.model, Plan(), config, study.solve(Plan()))
    }


def _runs(day: SimulationResults) -> Iterator[dict[str, object]]:
    network, times_s = day.network, np.append(day.times_s, day.end_s)
    for pump, speeds in enumerate(day.pump_speed.T):
        kwh = day.pump_kw[:, pump] * day.spans_s / HOUR_S
        edges = np.flatnonzero(np.diff(speeds, prepend=0, append=0))
        for first, last in pairwise(edges):
            if speeds[first] > 0:
                yield {
                    "pump_id": network.link_ids[network.pumps[pump]],
                    "on_clock": wall_clock(times_s[first], network.times.start_clock_s),
                    "off_clock": wall_clock(times_s[last], network.times.start_clock_s),
                    "start_s": times_s[first],
                    "end_s": times_s[last],
                    "speed": speeds[first],
                    "energy_kwh": kwh[first:last].sum(),
                    "cost": kwh[first:last] @ day.pump_price[first:last, pump],
                }


def _gravest(study: Study, day: SimulationResults) -> Violation | None:
    return min(study.criteria.violations(day), key=lambda one: _BY_GRAVITY.index(one.rule), default=None)


def _least(margins: Floats) -> float | None:
    least = float(margins.min(initial=np.inf))
    return least if np.isfinite(least) else None


def _margins(study: Study, day: SimulationResults, violation: Violation | None) -> dict[str, object]:
    criteria = study.criteria
    pressure_m = day.pressure_m[:, : len(criteria.floor_m)]
    return {
        "pump_cost": day.figures.pump_cost,
        "net_pump_cost": study.net_pump_cost(day.figures),
        "pressure_margin_m": _least((pressure_m - criteria.floor_m)[pressure_m > CUT_OFF_M]),
        "level_margin_m": _least((day.tank_level_m[1:] - study.network.min_level_m).clip(0)),
        "end_level_margin_m": _least(day.tank_level_m[-1] - criteria.end_level_m),
        "dead_head_hours": (day.spans_s @ dead_headed(day)).sum() / HOUR_S,
        "rules_held": violation is None,
        "worst_fault": violation and violation.message,
    }


def _savings(study: Study, day: SimulationResults, bound: float | None) -> dict[str, object]:
    figures, reference = day.figures, study.reference
    net_cost = study.net_pump_cost(figures)
    if bound is not None and bound > net_cost:
        bound = None  # the day itself shows that the bound's assumption fails here
    return {
        "lower_bound": bound,
        "gap_share": 1 - bound / net_cost if bound is not None and net_cost > 0 else None,
        "pump_cost": figures.pump_cost,
        "borrowed_m3": max(reference.storage_change_m3 - figures.storage_change_m3, 0.0),
        "net_pump_cost": net_cost,
        "saving": reference.pump_cost - net_cost,
        "saving_share": 1 - net_cost / reference.pump_cost if reference.pump_cost > 0 else None,
        "demand_charge": study.network.demand_charge_per_kw * figures.peak_pump_kw,
    }


def _standby(study: Study, day: SimulationResults) -> tuple[Assumption, ...]:
    network = study.network
    woken = network.pumps[~study.solve(Plan()).pump_speed.any(axis=0) & day.pump_speed.any(axis=0)]
    if not len(woken):
        return ()
    names = some_of([network.link_ids[pump] for pump in woken])
    message = (
        f"The plan runs pumps that stand by all day in the model: {names}. "
        "List any that is out of service in pumps.leave_alone."
    )
    return (Assumption("pumps", message),)


def _gauges(plan: Plan) -> Iterator[Assumption]:
    if switched := [name for name, control in controls_by_link(plan).items() if control.pressure_start]:
        message = (
            f"Pumps {some_of(switched)} also start on a low pressure at a station's inlet or outlet."
            " If the stations have no such gauges, set pumps.gauges = false."
        )
        yield Assumption("pumps", message)
