"""A skeleton: a model with its branches trimmed, and its pipes in series and in parallel merged.

A town then has about a quarter of its nodes, and solves that much faster. Pumps, valves, tanks and all that
a control or a rule names stay as they are. A node that goes shares its demand and its leaks between its two
neighbours, by the weights with which their heads give its own. Searches steer by a skeleton; only the whole
model judges.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nightflow.datasets.inp.ids import new_id
from nightflow.datasets.inp.text import InpText, format_row
from nightflow.tasks.lib.hydraulics.arrays import Bools, Floats, Ints
from nightflow.tasks.lib.hydraulics.emitters import write_emitters
from nightflow.tasks.lib.hydraulics.engine import Engine
from nightflow.tasks.lib.hydraulics.linear import TWO_G_M_S2, friction_m
from nightflow.tasks.lib.hydraulics.network import Network
from nightflow.tasks.lib.hydraulics.results import CUT_OFF_M, SimulationResults

_LEAST_REMOVED = 100  # nodes: with fewer, EPANET is not what takes the time
_MOST_ERROR_M = 0.01  # of head, from sharing out the load of a node between two pipes
_SLOW_M_S = 0.1  # a slower pipe has its resistance taken at this speed
_AGREEING_SHARE, _AGREEING_M = 0.05, 1.0  # of a tank's range, and of pressure
_DROPPED_SECTIONS = (
    *("DEMANDS", "EMITTERS", "LEAKAGE", "QUALITY", "SOURCES", "REACTIONS", "MIXING"),
    *("REPORT", "TAGS", "COORDINATES", "VERTICES", "LABELS"),
)


class _Main(NamedTuple):
    """One pipe or several, as one."""

    resistance: float  # head loss over the power of flow that the model's formula has
    pipe: int  # the busiest of them, which lends its name, bore and roughness


@dataclass(frozen=True, eq=False)
class Skeleton:
    text: str
    network: Network  # in the order of the whole one
    whole: SimulationResults  # the day that it was fitted to
    weights: sparse.csr_matrix  # [node of the whole, node of the skeleton]
    offsets_m: Floats  # [step of that day, node of the whole]: what the weights leave unexplained
    steady_leak_m3_s: float  # the leakage that it has as a demand

    @classmethod
    def of(cls, text: str, engine: Engine, day: SimulationResults, links: Iterable[int]) -> "Skeleton | None":
        """None if there is little to gain. `engine` holds `text`, `day` has detail, and `links` must stay."""
        network, inp = engine.network, InpText(text)
        if network.pressure_driven or not day.complete or len(network.node_ids) < _LEAST_REMOVED:
            return None
        merged, pinned = _merged_and_pinned(inp, network, links)
        flow_m3_s = np.sqrt(day.mean(day.detail.flow_m3_s**2))
        load_m3_s = np.sqrt(day.mean((day.detail.delivered_m3_s + day.detail.leak_m3_s) ** 2))
        mains, nodes, weights, per_m = _reduced(network, merged, pinned, flow_m3_s, load_m3_s)
        if len(network.node_ids) - len(nodes) < _LEAST_REMOVED:
            return None
        _write_pipes(inp, network, merged, nodes, mains, per_m)
        steady_m3_s = _write_loads(inp, engine, day, nodes, weights)
        kept = sorted([*np.flatnonzero(~merged).tolist(), *(main.pipe for main in mains.values())])
        order = replace(
            network,
            node_ids=tuple(network.node_ids[node] for node in nodes),
            link_ids=tuple(network.link_ids[link] for link in kept),
        )
        offsets_m = day.head_m - day.head_m[:, nodes] @ weights.T
        return cls(str(inp), order, day, weights, offsets_m.clip(CUT_OFF_M, -CUT_OFF_M), steady_m3_s)

    def heads_m(self, own_m: Floats, times_s: Ints | int) -> Floats:
        """[..., node of the whole], from the skeleton's own heads at those times."""
        heads_m = self.offsets_m[self.whole.times_s.searchsorted(times_s, side="right") - 1]
        return np.asarray(heads_m + (self.weights @ own_m if own_m.ndim == 1 else (self.weights @ own_m.T).T))

    def as_whole(self, day: SimulationResults) -> SimulationResults:
        """One of the skeleton's days, with a head for every node."""
        whole, head_m = self.whole, self.heads_m(day.head_m, day.times_s)
        return replace(
            day,
            network=whole.network,
            head_m=head_m,
            delivered_m3=whole.delivered_m3,
            leakage_m3_s=day.leakage_m3_s + self.steady_leak_m3_s,
        )


def _merged_and_pinned(inp: InpText, network: Network, links: Iterable[int]) -> tuple[Bools, Bools]:
    """The pipes that may be merged, and the nodes that must stay."""
    named = {token for row in inp.rows("CONTROLS", "RULES", "STATUS") for token in row.tokens}
    merged = network.plain_pipes & network.is_junction[network.ends].all(axis=1)
    merged[[*links, *(at for name in named if (at := network.link_index.get(name)) is not None)]] = False
    pinned = ~network.is_junction
    pinned[network.ends[~merged]] = True
    pinned[[at for name in named if (at := network.node_index.get(name)) is not None]] = True
    return merged, pinned


def _reduced(
    network: Network, merged: Bools, pinned: Bools, flow_m3_s: Floats, load_m3_s: Floats
) -> tuple[dict[tuple[int, int], _Main], Ints, sparse.csr_matrix, Floats]:
    """The mains by their ends, the nodes that stay, their weights, and each pipe's resistance a metre."""
    power, area_m2 = 1.852 if network.headloss == "H-W" else 2, np.pi / 4 * network.diameter_m.clip(0.01) ** 2
    usual_m3_s = np.maximum(flow_m3_s, _SLOW_M_S * area_m2)
    friction = friction_m(network, usual_m3_s) / usual_m3_s**power
    resistances = friction + network.minor_loss * usual_m3_s ** (2 - power) / area_m2**2 / TWO_G_M_S2
    at_node: list[dict[int, _Main]] = [{} for _ in network.node_ids]

    def join(one: int, other: int, main: _Main) -> None:
        if beside := at_node[one].get(other):
            capacity = main.resistance ** (-1 / power) + beside.resistance ** (-1 / power)
            main = _Main(capacity**-power, busier(main, beside))
        at_node[one][other] = at_node[other][one] = main

    def busier(*mains: _Main) -> int:
        return max((main.pipe for main in mains), key=flow_m3_s.__getitem__)

    for pipe in np.flatnonzero(merged).tolist():
        one, other = network.ends[pipe].tolist()
        join(one, other, _Main(max(float(resistances[pipe]), 1e-12), pipe))
    shares: dict[int, dict[int, float]] = {}  # in the order in which the nodes go
    waiting = np.flatnonzero(~pinned).tolist()
    while waiting:
        if pinned[node := waiting.pop()] or not 0 < len(mains := at_node[node]) <= 2:
            continue
        own = dict.fromkeys(mains, 1.0)
        if len(mains) == 2:
            (one, first), (other, second) = mains.items()
            total = first.resistance + second.resistance
            if first.resistance * second.resistance / total * load_m3_s[node] ** power > _MOST_ERROR_M:
                continue
            own = {one: second.resistance / total, other: first.resistance / total}
            join(one, other, _Main(total, busier(first, second)))
        at_node[node], shares[node] = {}, own
        for neighbour, share in own.items():
            del at_node[neighbour][node]
            load_m3_s[neighbour] += share * load_m3_s[node]
            waiting.append(neighbour)
    nodes = np.setdiff1d(np.arange(len(at_node)), list(shares))
    left = {
        (one, other): main for one, own in enumerate(at_node) for other, main in own.items() if one < other
    }
    return left, nodes, _weights(shares, nodes), friction / network.length_m.clip(1e-9)


def _weights(shares: dict[int, dict[int, float]], nodes: Ints) -> sparse.csr_matrix:
    rows = {node: {at: 1.0} for at, node in enumerate(nodes.tolist())}
    for node in reversed(shares):
        rows[node] = defaultdict(float)
        for neighbour, share in shares[node].items():
            for at, weight in rows[neighbour].items():
                rows[node][at] += share * weight
    row, column, weights = zip(
        *((node, *one) for node, own in rows.items() for one in own.items()), strict=True
    )
    return sparse.csr_matrix((weights, (row, column)), shape=(len(rows), len(nodes)))


def _write_pipes(
    inp: InpText,
    network: Network,
    merged: Bools,
    nodes: Ints,
    mains: dict[tuple[int, int], _Main],
    per_m: Floats,
) -> None:
    staying, names = {network.node_ids[node] for node in nodes}, network.node_ids
    by_pipe = {main.pipe: (ends, main.resistance) for ends, main in mains.items()}
    for row in inp.rows("JUNCTIONS"):
        row.replace(row.tokens[:2]) if row.tokens[0] in staying else row.comment_out()
    for row in inp.rows("PIPES"):
        if (pipe := network.link_index[row.tokens[0]]) in by_pipe:
            (one, other), resistance = by_pipe[pipe]
            length = resistance / per_m[pipe] / network.units.length_m
            row.replace([row.tokens[0], names[one], names[other], length, *row.tokens[4:6]])
        elif merged[pipe]:
            row.comment_out()
    inp.sections = [section for section in inp.sections if section.name not in _DROPPED_SECTIONS]
    for row in inp.rows("OPTIONS"):
        if row.starts_with("QUAL"):
            row.comment_out()


def _write_loads(
    inp: InpText, engine: Engine, day: SimulationResults, nodes: Ints, weights: sparse.csr_matrix
) -> float:
    """Leaks keep their mean flow. Returns the part that, moved to a lower pressure, becomes a demand."""
    network, call = engine.network, engine.project.call
    steady = new_id("STEADY", set(network.pattern_ids))
    patterns = [(), *((name,) for name in network.pattern_ids), (steady,)]
    demands = sparse.dok_matrix((len(network.node_ids), len(patterns)))
    for node in np.flatnonzero(network.is_junction).tolist():
        number = engine.node_number(node)
        for category in range(1, call("getnumdemands", number) + 1):
            if base := call("getbasedemand", number, category):
                demands[node, call("getdemandpattern", number, category)] += base
    exponent = network.emitter_exponent if network.emitter_m3_s.any() else 1.0
    drive = day.mean(day.pressure_m.clip(0) ** exponent).clip(1e-3)
    leak_m3_s = day.mean(day.detail.leak_m3_s)
    emitters_m3_s, gathered_m3_s = np.zeros(len(drive)), weights.T @ leak_m3_s
    emitters_m3_s[nodes] = np.minimum(weights.T @ (leak_m3_s / drive), gathered_m3_s / drive[nodes])
    write_emitters(inp, network, emitters_m3_s, exponent)
    gathered = (weights.T @ demands.tocsr()).tolil()
    rest_m3_s = gathered_m3_s - (emitters_m3_s * drive)[nodes]
    gathered[:, -1] = rest_m3_s[:, None] / network.units.flow_m3_s / (network.demand_multiplier or 1)
    inp.append("PATTERNS", [format_row([steady, 1])])
    inp.append(
        "DEMANDS",
        (
            format_row([network.node_ids[nodes[at]], base, *patterns[pattern]])
            for (at, pattern), base in gathered.todok().items()
        ),
    )
    return float(rest_m3_s.sum())


def agree(rough: SimulationResults, whole: SimulationResults) -> bool:
    """Whether a skeleton's day is near enough to the whole model's. Zones that are cut off can spoil it."""
    if not (rough.complete and whole.complete):
        return False
    network = whole.network
    levels_m, pressures_m = (
        np.abs(rough.hourly(rough_m.clip(CUT_OFF_M)) - whole.hourly(whole_m.clip(CUT_OFF_M)))
        for rough_m, whole_m in (
            (rough.tank_level_m[:-1], whole.tank_level_m[:-1]),
            (rough.pressure_m, whole.pressure_m),
        )
    )
    return bool(
        np.all(levels_m <= _AGREEING_SHARE * (network.max_level_m - network.min_level_m))
        and np.quantile(pressures_m, 0.98) <= _AGREEING_M
    )
