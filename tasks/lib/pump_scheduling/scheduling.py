"""Add to a plan the cheapest operation of the pumps that keeps the service rules and passes the trials."""

from dataclasses import dataclass

from nightflow.datasets.config.pumps import Pumps
from nightflow.datasets.config.search import Search
from nightflow.datasets.config.whole import Config
from nightflow.datasets.errors import some_of
from nightflow.datasets.notes import Finding
from nightflow.tasks.lib.hydraulics.network import LinkKind, Network
from nightflow.tasks.lib.hydraulics.plan import Device, Feedback, Persistence, Plan, Schedule
from nightflow.tasks.lib.hydraulics.prices import RunningPrices
from nightflow.tasks.lib.hydraulics.study import Study
from nightflow.tasks.lib.pump_scheduling.holding import Attempt, hold
from nightflow.tasks.lib.pump_scheduling.levels.search import (
    can_search_levels,
    repair_levels,
    search_levels,
    searched_controls,
)
from nightflow.tasks.lib.pump_scheduling.limits import OperatingLimits
from nightflow.tasks.lib.pump_scheduling.modelled_day import TimetablePlan, best_timetable
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.trials.running import TrialRunner

# Of trials: with all the pumps, with fewer, and in a repair.
_ROUNDS, _LATER_ROUNDS, _REPAIR_ROUNDS = 10, 5, 5
_AGAIN_SHARE = (
    0.01  # of the bill: the most that is hoped for when the levels are searched again, for a peak day
)
_MOST_RETREATS = 2  # how often the pumps most to blame are handed back to the model's own controls


@dataclass(frozen=True)
class SchedulingConfig:
    """The part of the config that the search for pump schedules reads."""

    pumps: Pumps
    prices: RunningPrices
    search: Search

    @classmethod
    def of(cls, config: Config) -> "SchedulingConfig":
        return cls(config.pumps, RunningPrices.of(config.tariff, config.economics), config.search)


@dataclass(frozen=True)
class PumpSearch:
    plan: Plan
    for_modelled_day: Plan  # the best timetable, before the trials
    findings: tuple[Finding, ...] = ()  # what was given up, and why


def schedule_pumps(
    study: Study, plan: Plan, settings: SchedulingConfig, seed: Plan | None = None, peak_day: bool = False
) -> Plan:
    return search_pumps(study, plan, settings, seed, peak_day).plan


def search_pumps(
    study: Study, plan: Plan, settings: SchedulingConfig, seed: Plan | None = None, peak_day: bool = False
) -> PumpSearch:
    """`plan` with new pump controls, or with the model's own if those are valid and none is cheaper.

    `seed` is an earlier result for the same study, to start from. If no schedule keeps the service rules,
    the result is the least faulty plan that was met.
    """
    if not settings.pumps.reschedule or not OperatingLimits.of(study.model, settings.pumps).timed.any():
        return PumpSearch(plan, plan)
    if study.trials:
        plan = without_pump_controls(study.network, plan)
    nominal = best_timetable(study, plan, settings.pumps, settings.prices, settings.search, seed)
    if not study.trials or not study.keeps_rules(nominal.day):
        return PumpSearch(nominal.plan, nominal.plan, nominal.findings)
    with TrialRunner(study, peak_day) as runner:
        held, findings = _made_to_hold(runner, plan, nominal, settings)
    return PumpSearch(held, nominal.plan, (*nominal.findings, *findings))


def _made_to_hold(
    runner: TrialRunner, plan: Plan, nominal: TimetablePlan, settings: SchedulingConfig
) -> tuple[Plan, list[Finding]]:
    """The timetable, guarded. Failing that, levels that are searched directly, or else a retreat."""
    study = runner.study
    hoped = 1 - study.net_pump_cost(nominal.day.figures) / max(study.reference.pump_cost, 1e-9)

    def levelled(hoped: float) -> Plan | None:
        with SchedulingProblem(study, plan, nominal.config, settings.prices) as fresh:
            return search_levels(fresh, runner, settings.search, hoped)

    if nominal.plan == plan:
        return (levelled(0.0) if plan.changes else None) or plan, []
    with SchedulingProblem(study, plan, nominal.config, settings.prices, nominal.lenient) as problem:
        searchable = can_search_levels(problem)
        attempt = hold(problem, nominal.plan, runner, _ROUNDS, patient=not searchable)
        # Where the model's own controls will not do, there is no way back.
        stranded = not study.keeps_rules(problem.incoming) or problem.limits.forbidden_runs(problem.incoming)
        if stranded or _will_do(problem, attempt):
            return attempt.plan, []
    if searchable and (found := levelled(min(hoped, _AGAIN_SHARE) if runner.has_peak_day else hoped)):
        return found, []
    retreat = _retreat(runner, problem, attempt, nominal, settings)
    return retreat or (plan, [_dropped("The pumps keep", attempt)])


def _will_do(problem: SchedulingProblem, attempt: Attempt) -> bool:
    return attempt.held and (problem.must_change or problem.saves(problem.study.solve(attempt.plan)))


def _retreat(
    runner: TrialRunner,
    problem: SchedulingProblem,
    attempt: Attempt,
    nominal: TimetablePlan,
    settings: SchedulingConfig,
) -> tuple[Plan, list[Finding]] | None:
    """Hand the pumps most to blame back to the model's own controls, and try again with the others."""
    config, findings = nominal.config, []
    for _ in range(_MOST_RETREATS):
        if attempt.held or not 0 < len(dropped := _most_to_blame(problem, attempt)) <= len(problem.units) / 2:
            break
        findings.append(_dropped(f"Pumps {some_of(dropped)} keep", attempt))
        config = config.model_copy(update={"leave_alone": (*config.leave_alone, *dropped)})
        with SchedulingProblem(
            runner.study, problem.plan, config, settings.prices, nominal.lenient
        ) as problem:
            if _will_do(
                problem, attempt := hold(problem, attempt.plan, runner, _LATER_ROUNDS, patient=False)
            ):
                return attempt.plan, findings
    return None


def repair_pumps(study: Study, plan: Plan, settings: SchedulingConfig, peak_day: bool = False) -> Plan | None:
    """A plan whose pump controls are changed as little as it takes to keep the rules and pass the trials.

    None if that cannot be done, or if it would have to be and the plan has no pump controls.
    """
    network, day = study.network, study.solve(plan)
    with TrialRunner(study, peak_day) as runner:
        if study.keeps_rules(day) and not runner.first_failure(plan):
            return plan
        taken_over = {schedule.link_id for schedule in plan.of(Schedule)}
        others = tuple(name for pump in network.pumps if (name := network.link_ids[pump]) not in taken_over)
        if len(others) == len(network.pumps) or not day.complete:
            return None
        config = settings.pumps.model_copy(update={"leave_alone": others})
        rest = without_pump_controls(network, plan)
        if study.trials:
            with SchedulingProblem(study, rest, settings.pumps, settings.prices) as problem:
                if controls := searched_controls(problem, plan):
                    return repair_levels(problem, runner, controls, settings.search)
        with SchedulingProblem(
            study, rest, config, settings.prices, lenient=not study.baseline_feasible
        ) as problem:
            attempt = hold(problem, plan, runner, _REPAIR_ROUNDS, repairing=True)
    return attempt.plan if attempt.held else None


def without_pump_controls(network: Network, plan: Plan) -> Plan:
    """The pumps, and the links that switch with them, go back to the model's own controls."""
    companions = {feedback.link_id for feedback in plan.of(Feedback) if feedback.start_setting is not None}
    with_devices = {device.link_id for device in plan.of(Device)}
    return plan.without(
        lambda change: (
            isinstance(change, Persistence)
            or (
                isinstance(change, Schedule | Feedback)
                and change.link_id not in with_devices
                and (
                    change.link_id in companions
                    or network.link_kind[network.link_index[change.link_id]] != LinkKind.PRV
                )
            )
        )
    )


def _most_to_blame(problem: SchedulingProblem, attempt: Attempt) -> list[str]:
    """The pumps of the stations that the last failures point to."""
    most = max(attempt.blame.values(), default=0)
    blamed = [
        station
        for station in problem.stations
        if most and max(attempt.blame[unit] for unit in station) >= most / 2
    ]
    return [problem.network.link_ids[problem.units[unit].link] for station in blamed for unit in station]


def _dropped(who: str, attempt: Attempt) -> Finding:
    why = "the plan that holds in the trials saves nothing"
    if not attempt.held:
        why = "the cheaper timetables could not be made to hold in the trials"
        why += f". In the nearest, {attempt.violation.message}" if attempt.violation else ""
    return Finding("warning", "trials", f"{who} the model's own controls: {why}.")
