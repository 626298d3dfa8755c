"""The checks on a model as it stands, with nothing assumed. Each names the elements that fail it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nightflow.datasets.clock import wall_clock
from nightflow.datasets.limits import MAX_STEPS_PER_DAY
from nightflow.datasets.notes import Finding, Severity, at_line, settle
from nightflow.datasets.suites import network as suites
from nightflow.datasets.suites.runner import Expectation, failures
from nightflow.datasets.tables.output import StageOutput
from nightflow.tasks.lib.hydraulics.arrays import Floats, Ints
from nightflow.tasks.lib.hydraulics.criteria import EMPTY_M
from nightflow.tasks.lib.hydraulics.engine import solve
from nightflow.tasks.lib.hydraulics.isolation import isolated
from nightflow.tasks.lib.hydraulics.model import Model
from nightflow.tasks.lib.hydraulics.network import Network
from nightflow.tasks.lib.hydraulics.results import CUT_OFF_M, Figures, SimulationResults
from nightflow.tasks.stage import stage

_MOST_NAMED = 50  # by each check; the rest are counted
_LINKS_PER_TIMEOUT = 100_000  # so that size alone never makes a model count as hung
_BURSTING_M = 250.0  # above the rating of ordinary mains


@dataclass(frozen=True)
class Validation:
    findings: tuple[Finding, ...]  # warnings only: an error raises InputError
    figures: Figures
    model: Model

    @property
    def output(self) -> StageOutput:
        return StageOutput(findings=self.findings)


def validate_model(file: str, model: Model, timeout_s: float) -> Validation:
    """Both stages. In a run they go side by side, since Great Expectations takes seconds to load."""
    findings, solved = check_tables(file, model).findings, solve_first(file, model, timeout_s)
    return replace(solved, findings=findings + solved.findings)


@stage("validating the model", in_flow=True)
def check_tables(file: str, model: Model) -> StageOutput:
    return StageOutput(findings=settle(file, _check_tables(model.network)))


@stage("solving the model as it stands", timeout_s="network.timeout_s")
def solve_first(file: str, model: Model, timeout_s: float) -> Validation:
    """In a process of its own, where a crash or a hang harms nothing."""
    if not _has_sound_numbers(model.network):
        check_tables(file, model)  # it names them
    allowed_s = timeout_s * max(1, len(model.network.link_ids) / _LINKS_PER_TIMEOUT)
    about_day, figures = isolated(file, allowed_s, _solve_and_check, model)
    return Validation(settle(file, about_day), figures, model)


def _has_sound_numbers(network: Network) -> bool:
    of_pipes = np.array([network.length_m, network.diameter_m, network.roughness])[:, network.is_pipe]
    sizes = np.append(of_pipes, network.tank_area_m2)
    numbers = np.concatenate([sizes, network.elevation_m, network.base_demand_m3_s])
    return bool(np.isfinite(numbers).all() and (sizes > suites.TINY).all())


def _solve_and_check(model: Model) -> tuple[list[Finding], Figures]:
    day = solve(model.text, model.network)
    return [*_check_connections(day), *_check_day(day)], day.figures


def _each(
    severity: Severity, check: str, noun: str, problems: Sequence[tuple[str, str]]
) -> Iterator[Finding]:
    for name, problem in problems[:_MOST_NAMED]:
        yield at_line(severity, check, 0, f"{noun} {name} {problem}", name)
    if len(problems) > _MOST_NAMED:
        yield at_line(
            severity, check, 0, f"{len(problems) - _MOST_NAMED} more {noun}s fail the check `{check}`."
        )


def _check_tables(network: Network) -> Iterator[Finding]:
    pipes, nodes = np.flatnonzero(network.is_pipe), np.arange(len(network.node_ids))
    pipe_table = {
        "length_m": network.length_m[pipes],
        "diameter_mm": network.diameter_m[pipes] * 1000,
        "roughness": network.roughness[pipes] * (1000 if network.headloss == "D-W" else 1),
    }
    node_table = {"elevation_m": network.elevation_m, "demand_l_s": network.base_demand_m3_s * 1000}
    tank_table = {
        "diameter_m": np.sqrt(network.tank_area_m2 * 4 / np.pi),
        "range_m": network.max_level_m - network.min_level_m,
    }
    tables: list[tuple[str, Sequence[str], Ints, dict[str, Floats], Sequence[Expectation]]] = [
        ("pipe", network.link_ids, pipes, pipe_table, suites.pipes(network.headloss)),
        ("node", network.node_ids, nodes, node_table, suites.NODES),
        ("tank", network.node_ids, network.tanks, tank_table, suites.TANKS),
    ]
    for noun, ids, members, table, suite in tables:
        for expectation, rows in failures(table, suite):
            values = table[expectation.column]
            problems = [(ids[members[row]], expectation.problem.format(values[row])) for row in rows]
            yield from _each(expectation.severity, expectation.column, noun, problems)
    if not network.is_customer.any():
        yield at_line(
            "warning", "demand", 0, "no junction has a demand, so there is no customer to plan for."
        )
    if np.isnan(network.xy).all():
        yield at_line("warning", "coordinates", 0, "it has no coordinates, so its map is a schematic.")


def _check_connections(day: SimulationResults) -> Iterator[Finding]:
    import networkx as nx

    network = day.network

    def unreached(links: Ints) -> set[int]:
        graph, supply = nx.Graph(), -1
        graph.add_nodes_from([supply, *range(len(network.node_ids))])
        graph.add_edges_from(network.ends[links].tolist())
        graph.add_edges_from((supply, source) for source in np.flatnonzero(~network.is_junction).tolist())
        return set(graph) - set(nx.node_connected_component(graph, supply))

    shut_in = unreached(np.flatnonzero(~network.always_closed))
    apart = unreached(np.arange(len(network.link_ids))) if shut_in else set()
    no_path = "has no path to a tank or reservoir. Connect it or remove it."
    severity: Severity = "warning" if day.complete else "error"
    yield from _each(
        severity, "connection", "junction", [(network.node_ids[at], no_path) for at in sorted(apart)]
    )
    closed = "is cut off from every source by closed links. Open one if it should be supplied."
    yield from _each(
        "warning",
        "closed off",
        "junction",
        [(network.node_ids[at], closed) for at in sorted(shut_in - apart)],
    )


def _check_day(day: SimulationResults) -> Iterator[Finding]:
    network = day.network

    def clock(time_s: int) -> str:
        return wall_clock(time_s, network.times.start_clock_s)

    if len(day.times_s) >= MAX_STEPS_PER_DAY - 1:
        message = (
            f"its day takes over {MAX_STEPS_PER_DAY:,} steps. Look for a link or tank that switches back and"
            f" forth near {clock(day.end_s)}."
        )
        yield at_line("error", "limit", 0, message)
    elif not day.complete or not np.isfinite(day.head_m).all():
        message = (
            f"EPANET cannot balance the network at {clock(day.end_s)}, and stops. Check the valves and"
            " controls that act then, or raise TRIALS and set UNBALANCED CONTINUE 10 in [OPTIONS]."
        )
        yield at_line("error", "balance", 0, message)
    if not day.complete:
        return
    if day.unbalanced.any():
        message = (
            f"EPANET leaves the network unbalanced at {clock(day.times_s[day.unbalanced][0])}, so figures are"
            " doubtful. Raise TRIALS in [OPTIONS]."
        )
        yield at_line("warning", "balance", 0, message)
    empty = day.tank_level_m[1:] <= network.min_level_m + EMPTY_M
    dry = [
        (
            network.node_ids[network.tanks[at]],
            f"runs empty at {clock((day.times_s + day.spans_s)[empty[:, at]][0])}. Check what fills it.",
        )
        for at in np.flatnonzero(empty.any(axis=0))
    ]
    yield from _each("warning", "empty tank", "tank", dry)
    pressure_m = day.pressure_m
    for check, wrong, problem in (
        ("supply", pressure_m <= CUT_OFF_M, "is without supply"),
        ("negative pressure", (pressure_m < 0) & (pressure_m > CUT_OFF_M), "has a negative pressure"),
        ("high pressure", pressure_m > _BURSTING_M, f"has over {_BURSTING_M:g} m of pressure"),
    ):
        nodes = np.flatnonzero(wrong.any(axis=0) & network.is_customer)
        problems = [
            (network.node_ids[at], f"{problem} at {clock(day.times_s[wrong[:, at]][0])}.") for at in nodes
        ]
        yield from _each("warning", check, "junction", problems)
