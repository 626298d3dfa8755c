"""Levels that are searched directly, and pumps that start on a low pressure."""

from dataclasses import replace

from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.pump_scheduling.level_controls import PressureStart, controls_in, with_controls
from nightflow.tasks.lib.pump_scheduling.levels.search import search_levels
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.trials.running import TrialRunner, week_saving_share


def problem_of(town):
    return SchedulingProblem(town.study, Plan(), town.config.pumps, town.prices)


def test_searched_levels_save_and_hold_on_days_that_the_trials_lack(case):
    town = case("trials.enabled=true", "search.effort=0.3")
    study = town.study
    with TrialRunner(study, peak_day=False) as runner, problem_of(town) as problem:
        plan = search_levels(problem, runner, town.config.search, hoped=0.3)
        assert study.keeps_rules(study.solve(plan)) and runner.first_failure(plan) is None
        further = study.trials.further(study.model, study.criteria, 40)
        assert len(further) == 40 and not any(one.violations for one in runner.days(plan, among=further))
    assert week_saving_share(study, plan) > 0.1


def test_a_pressure_start_overrules_the_levels_and_is_published(case):
    town = case("trials.enabled=true")
    network, resting = town.study.network, town.day.pump_speed[:, 0] == 0
    with problem_of(town) as problem:
        (control,), units = controls_in(town.plan, network, problem.units), problem.units
    start = PressureStart("J1", round(town.day.pressure_m[:, network.node_index["J1"]].max() + 50))
    switched = case("trials.enabled=true")
    switched.plan = with_controls(Plan(), network, units, [replace(control, pressure_start=start)])
    assert resting.any() and switched.day.pump_speed[0, 0] > 0
    assert switched.day.spans_s @ switched.day.pump_speed[:, 0] > town.day.spans_s @ ~resting
    assert {(row["gauge_id"], row["gauge_below_m"]) for row in switched.rows("pump_controls")} == {
        ("J1", start.below_m)
    }
    assert any("pumps.gauges" in one.message for one in switched.output.assumptions)


def test_a_pump_that_never_stops_and_overfills_its_tank_is_a_start_like_any_other(case):
    town = case(edits={"LINK PU1 CLOSED IF NODE T1 ABOVE 5\n": ""})
    assert town.reference.pump_speed.all() and town.valid and town.saving > 0.2
