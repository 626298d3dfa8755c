"""Hourly settings for the PRVs that exist, which hold in the trials with no new sensor."""

from dataclasses import dataclass, replace

import numpy as np

from nightflow.datasets.config.devices import Valves
from nightflow.datasets.config.search import Search
from nightflow.datasets.config.whole import Config
from nightflow.datasets.errors import some_of
from nightflow.datasets.notes import Finding
from nightflow.tasks.lib.appraisal.projects import SafetyPrice
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.criteria import Violation
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.hydraulics.study import Study
from nightflow.tasks.lib.pressure_management.finishing import tuned_settings
from nightflow.tasks.lib.pressure_management.goal import Goal
from nightflow.tasks.lib.pressure_management.guards import SensorAllowance
from nightflow.tasks.lib.pressure_management.hardening import Hardener, first_violation, passes_peak_day
from nightflow.tasks.lib.pressure_management.outcome import ValvePlan
from nightflow.tasks.lib.pressure_management.shortfalls import ShortfallFinder
from nightflow.tasks.lib.pressure_management.siting import CITY_NODES, SearchBudget
from nightflow.tasks.lib.pressure_management.tuning import Tuner
from nightflow.tasks.lib.pressure_management.valve_set import ValveSet, to_retune, without_idle_standbys
from nightflow.tasks.lib.trials.running import TrialRunner
from nightflow.tasks.stage import stage

_ONE_BY_ONE = 3  # valves that are withdrawn singly; after that, half of the rest go at a time


@dataclass(frozen=True)
class RetuningConfig:
    valves: Valves
    water_price_per_m3: float
    search: Search

    @classmethod
    def of(cls, config: Config) -> "RetuningConfig":
        return cls(config.valves.for_existing(), config.economics.water_price_per_m3, config.search)


@stage("retuning the PRVs", config=RetuningConfig.of)
def retune_valves(study: Study, config: RetuningConfig) -> ValvePlan:
    """The least leakage that holds, under the model's own pump controls."""
    return _retuned(study, config, peak_day=False)


@stage("retuning the PRVs", config=RetuningConfig.of)
def retune_from(study: Study, usual: ValvePlan, config: RetuningConfig) -> ValvePlan:
    """A city keeps its `usual` settings, those of the typical day, for as long as they hold."""
    if usual.plan.changes and (tuned := usual.tuned) and len(study.network.node_ids) > CITY_NODES:
        with TrialRunner(study, peak_day=False) as trials:
            if first_violation(trials, usual.plan) is None:
                unguarded = ValveSet(study, tuned.plan, tuned.valves).plan_with(tuned.settings)
                safety = SafetyPrice(_saved_m3(study, unguarded), _saved_m3(study, usual.plan))
                return replace(usual, safety=safety if study.trials else None)
    return _retuned(study, config, peak_day=False)


@stage("retuning the PRVs for a peak day", config=RetuningConfig.of)
def retune_for_peak_day(study: Study, retuned: ValvePlan, config: RetuningConfig) -> ValvePlan:
    return retuned if passes_peak_day(study, retuned.plan) else _retuned(study, config, peak_day=True)


def _retuned(study: Study, config: RetuningConfig, peak_day: bool) -> ValvePlan:
    """A valve that cannot be made to hold is withdrawn: it keeps the model's settings."""
    network, valves, findings = study.network, to_retune(study, config.valves), list[Finding]()
    sensors = SensorAllowance(tuple(network.find_nodes(config.valves.sensors, "valves.sensors")))
    budget, outcome = SearchBudget.of(len(network.node_ids), config.search), ValvePlan(Plan())
    with TrialRunner(study, peak_day) as trials:
        while valves:
            tuner = Tuner(study, Plan(), valves, Goal("leakage"), config.water_price_per_m3)
            settings = tuner.tune(budget.rounds)
            if not (unguarded := tuner.plan_with(settings)).changes:
                break
            if not findings:
                safety = SafetyPrice(_saved_m3(study, unguarded), 0.0) if study.trials else None
                outcome = replace(
                    outcome, tuned=tuned_settings(tuner, settings, config.valves, budget), safety=safety
                )
            held = Hardener(tuner, trials, config.valves, budget, sensors).held(settings)
            if isinstance(held, Plan):
                safety = outcome.safety and replace(outcome.safety, leakage_saved_m3=_saved_m3(study, held))
                outcome = replace(outcome, plan=held, safety=safety)
                break
            count = 1 if len(findings) < _ONE_BY_ONE else (len(valves) + 1) // 2
            dropped = _most_to_blame(tuner, settings, held)[:count]
            valves = without_idle_standbys(study, [valve for valve in valves if valve not in dropped])
            findings.append(_withdrawn([network.link_ids[valve] for valve in dropped], held, peak_day))
    return replace(outcome, findings=tuple(findings))


def _saved_m3(study: Study, plan: Plan) -> float:
    return study.reference.leakage_m3 - study.solve(plan).figures.leakage_m3


def _most_to_blame(tuner: Tuner, settings: Floats, violation: Violation) -> list[int]:
    """The valves by how far they lower the place that failed, and then by how far they are lowered."""
    adjustable = np.isfinite(tuner.unthrottled)
    lowered_m = np.abs(np.where(adjustable, settings, 0) - np.where(adjustable, tuner.unthrottled, 0)).mean(
        axis=0
    )
    node = tuner.study.network.node_index.get(violation.element_id) if violation.rule != "starts" else None
    if node is not None:
        lowered_m *= 0.01 + ShortfallFinder(tuner, tuner.first).influence[node]
    return [tuner.valves[at] for at in np.argsort(-lowered_m, kind="stable")]


def _withdrawn(names: list[str], violation: Violation, peak_day: bool) -> Finding:
    message = (
        f"PRV {some_of(names)} keeps the model's settings{' in `invest`' * peak_day}. No lower ones were"
        f" found that hold: with them, {violation.message}."
    )
    return Finding("warning", "trials", message, names[0])
