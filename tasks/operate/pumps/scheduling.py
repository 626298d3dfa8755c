"""The cheapest way to run the pumps that keeps the service rules and passes the trials."""

from dataclasses import dataclass

from nightflow.datasets.tables.output import StageOutput
from nightflow.datasets.tables.pumps import PUMP_SAFETY
from nightflow.datasets.tables.schema import TableRows
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.hydraulics.results import Figures
from nightflow.tasks.lib.hydraulics.study import Study
from nightflow.tasks.lib.pump_scheduling.holding import MANY_PUMPS
from nightflow.tasks.lib.pump_scheduling.scheduling import PumpSearch, SchedulingConfig, search_pumps
from nightflow.tasks.lib.trials.running import week_saving_share
from nightflow.tasks.stage import stage


@dataclass(frozen=True, eq=False)
class PumpPlan:
    plan: Plan
    output: StageOutput  # the price of safety, and what was dropped to pass the trials


@stage("scheduling the pumps", config=SchedulingConfig.of)
def reschedule_pumps(study: Study, plan: Plan, config: SchedulingConfig) -> PumpPlan:
    return _published(study, plan, search_pumps(study, plan, config))


@stage("scheduling the pumps", config=SchedulingConfig.of)
def reschedule_from(study: Study, plan: Plan, usual: Plan, config: SchedulingConfig) -> PumpPlan:
    """With many pumps, the search starts from the `usual` plan, that of the typical day."""
    seed = usual if len(study.network.pumps) > MANY_PUMPS else None
    return _published(study, plan, search_pumps(study, plan, config, seed))


def _published(study: Study, plan: Plan, found: PumpSearch) -> PumpPlan:
    priced = study.trials and study.reference.pump_cost > 0 and found.for_modelled_day != plan
    return PumpPlan(
        found.plan, StageOutput((_price_of_safety(study, found),) if priced else (), found.findings)
    )


def _price_of_safety(study: Study, found: PumpSearch) -> TableRows:
    def share(figures: Figures) -> float:
        return 1 - study.net_pump_cost(figures) / study.reference.pump_cost

    row = {
        "scenario": "operate",
        "saving_share_without_trials": share(study.solve(found.for_modelled_day).figures),
        "saving_share": share(study.solve(found.plan).figures),
        "week_saving_share": week_saving_share(study, found.plan),
    }
    return PUMP_SAFETY.rows([row])
