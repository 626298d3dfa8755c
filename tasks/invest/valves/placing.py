"""The valve stage: the best sites and settings for the modelled day. The programme makes them hold."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from nightflow.datasets.errors import InputError
from nightflow.tasks.invest.valves import least_squares, pso
from nightflow.tasks.invest.valves.shortlist import by_selection_index
from nightflow.tasks.lib.hydraulics.districts import Districts
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.hydraulics.study import Study
from nightflow.tasks.lib.pressure_management.beam import beam_search
from nightflow.tasks.lib.pressure_management.config import PlacementConfig
from nightflow.tasks.lib.pressure_management.finishing import practical, tuned_settings
from nightflow.tasks.lib.pressure_management.outcome import ValvePlan
from nightflow.tasks.lib.pressure_management.problem import Placement, PlacementProblem, while_paying
from nightflow.tasks.lib.pressure_management.ranking import Ranking
from nightflow.tasks.lib.pressure_management.valve_set import Site
from nightflow.tasks.stage import stage

# A method sets valves on given sites. It may also set the speeds of the given pumps.
Method = Callable[[PlacementProblem, Sequence[Site], Sequence[int]], Placement]
METHODS: dict[str, Method] = {
    "auto": lambda problem, sites, _pumps: problem.tuned(sites),
    "pso": pso.set_valves,
    "least-squares": least_squares.set_valves,
}


@stage("siting valves", config=PlacementConfig.for_valves)
def place_valves(
    study: Study, plan: Plan, ranking: Ranking, districts: Districts, config: PlacementConfig
) -> ValvePlan:
    valves = config.valves
    by_npv = valves.count == "auto" and not valves.pipes
    most = len(set(valves.pipes)) or (valves.max_count if valves.count == "auto" else valves.count)
    if not most:
        return ValvePlan(plan)
    problem = PlacementProblem(study, plan, valves.type, config.valve_goal, config, ranking, districts)
    pumps = study.network.find_links(config.variable_speed, "pumps.variable_speed")
    options = (option for option in _options(problem, pumps, most, by_npv) if option.cost < np.inf)
    if by_npv:
        seen, chosen = while_paying(problem, options)
    else:
        seen = list(options)
        chosen = seen[-1] if seen else problem.nothing_new
    outcome = ValvePlan(plan, problem.curve(seen, chosen), alternatives=problem.alternatives())
    if chosen.sites:
        tuner = problem.tuner(chosen.plan)
        finished = tuner.plan_with(
            practical(tuner, chosen.settings, valves, problem.budget, few_changes=False)
        )
        if len(tuner.violations(study.solve(finished))) <= len(tuner.violations(tuner.first)):
            outcome = replace(
                outcome, plan=finished, tuned=tuned_settings(tuner, chosen.settings, valves, problem.budget)
            )
    return outcome


def _options(problem: PlacementProblem, pumps: Sequence[int], most: int, by_npv: bool) -> Iterator[Placement]:
    config, method = problem.config.valves, METHODS[problem.config.valves.method]
    if config.pipes:
        yield method(problem, problem.sites_on(_given_pipes(problem)), pumps)
    elif config.method == "auto":
        yield from beam_search(problem, most, by_npv)
    else:
        sets = by_selection_index(problem, most)
        yield from (method(problem, sites, pumps) for sites in (sets if by_npv else sets[-1:]))


def _given_pipes(problem: PlacementProblem) -> list[int]:
    network = problem.study.network
    pipes = network.find_links(
        dict.fromkeys(problem.config.valves.pipes), "valves.pipes", network.is_pipe, "pipe"
    )
    for pipe in pipes:
        if not problem.allowed[pipe]:
            raise InputError(
                f"valves.pipes: pipe {network.link_ids[pipe]} cannot take a valve: it is closed, excluded,"
                " under a control, has a check valve, or joins two tanks or reservoirs. Choose a pipe next"
                " to it."
            )
    return pipes
