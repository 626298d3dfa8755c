"""A network as EPANET read it, in SI arrays.

Nodes and links are in the natural order of their ids, so nothing depends on the order of a file's rows.
What a plan adds comes after them, so an index means the same element under every plan.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from nightflow.datasets.errors import InputError, did_you_mean
from nightflow.datasets.inp.units import Units
from nightflow.tasks.lib.hydraulics.arrays import Bools, Floats, Ints


class NodeKind(IntEnum):
    JUNCTION = 0
    RESERVOIR = 1
    TANK = 2


class LinkKind(IntEnum):
    CHECK_PIPE = 0
    PIPE = 1
    PUMP = 2
    PRV = 3
    PSV = 4
    PBV = 5
    FCV = 6
    TCV = 7
    GPV = 8
    PCV = 9


class Status(IntEnum):
    CLOSED = 0
    OPEN = 1
    ACTIVE = 2  # a valve that has a setting to hold


@dataclass(frozen=True)
class Times:
    duration_s: int
    hydraulic_step_s: int
    pattern_step_s: int
    pattern_start_s: int
    report_step_s: int
    rule_step_s: int
    start_clock_s: int


@dataclass(frozen=True)
class Control:
    """A simple control, on a node's level or pressure or on the time."""

    link: int
    setting: float  # in SI, or plan.OPEN or plan.CLOSED; for a pump, its speed
    node: int | None
    above: bool
    level_m: float
    time_s: int | None  # since the start of the day, also for a control by clock time


@dataclass(frozen=True, eq=False)
class Network:
    units: Units
    times: Times
    headloss: str  # "H-W", "D-W" or "C-M"
    accuracy: float
    emitter_exponent: float
    demand_multiplier: float
    demand_charge_per_kw: float
    pressure_driven: bool
    has_tariff: bool
    has_demand_patterns: bool
    pattern_ids: tuple[str, ...]

    node_ids: tuple[str, ...]
    node_kind: Ints
    elevation_m: Floats
    base_demand_m3_s: Floats  # the sum of the positive categories, times the multiplier
    emitter_m3_s: Floats  # at 1 m of pressure
    xy: Floats  # [node, 2]; NaN without coordinates

    link_ids: tuple[str, ...]
    link_kind: Ints
    ends: Ints  # [link, 2]: from, to
    length_m: Floats
    diameter_m: Floats
    roughness: Floats  # Hazen-Williams C, Manning n, or Darcy-Weisbach height in m
    minor_loss: Floats
    initial_status: Ints
    initial_setting: Floats  # m of pressure, m³/s, a speed or a loss coefficient
    has_pipe_leaks: bool  # EPANET 2.3's [LEAKAGE]

    controls: tuple[Control, ...]
    ruled: Bools  # links that a rule acts on
    patterned: Bools  # pumps with a speed pattern
    head_curves: tuple[Floats, ...]  # by pump: [point, (m³/s, m)]; empty at constant power

    # By tank, in the order of `tanks`.
    start_level_m: Floats
    min_level_m: Floats
    max_level_m: Floats
    tank_area_m2: Floats  # the mean, if the tank has a volume curve
    can_overflow: Bools

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.node_ids)}

    @cached_property
    def link_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.link_ids)}

    @cached_property
    def pump_ends(self) -> Ints:
        """The nodes at each pump's inlet and outlet, where a station has its gauges."""
        return self.ends[self.pumps].ravel()

    @cached_property
    def is_junction(self) -> Bools:
        return np.asarray(self.node_kind == NodeKind.JUNCTION)

    @cached_property
    def is_customer(self) -> Bools:
        return self.base_demand_m3_s > 0

    @cached_property
    def is_pipe(self) -> Bools:
        return self.link_kind <= LinkKind.PIPE

    @cached_property
    def tanks(self) -> Ints:
        return np.flatnonzero(self.node_kind == NodeKind.TANK)

    @cached_property
    def reservoirs(self) -> Ints:
        return np.flatnonzero(self.node_kind == NodeKind.RESERVOIR)

    @cached_property
    def reservoir_links(self) -> tuple[Ints, Floats]:
        """The links at reservoirs, and [reservoir, link]: +1 where a link leads in, -1 where it leads out."""
        links = np.flatnonzero(np.isin(self.ends, self.reservoirs).any(axis=1))
        start, end = self.ends[links].T
        return links, (end == self.reservoirs[:, None]).astype(np.float64) - (
            start == self.reservoirs[:, None]
        )

    @cached_property
    def pumps(self) -> Ints:
        return np.flatnonzero(self.link_kind == LinkKind.PUMP)

    @cached_property
    def controlled(self) -> Bools:
        """Links that a control or a rule acts on."""
        acted_on = self.ruled.copy()
        acted_on[[control.link for control in self.controls]] = True
        return acted_on

    @cached_property
    def always_closed(self) -> Bools:
        return np.asarray((self.initial_status == Status.CLOSED) & ~self.controlled & ~self.patterned)

    @cached_property
    def plain_pipes(self) -> Bools:
        """Open pipes with no check valve or control: those that a plan may shut or throttle."""
        return np.asarray((self.link_kind == LinkKind.PIPE) & ~self.controlled & ~self.always_closed)

    @cached_property
    def served_length_m(self) -> Floats:
        """Half the length of the pipes that meet at each node."""
        halves = np.repeat(self.length_m * self.is_pipe / 2, 2)
        return np.bincount(self.ends.ravel(), halves, len(self.node_ids)).astype(np.float64)

    def find_nodes(self, names: Iterable[str], key: str) -> list[int]:
        """The indices of ids that the user gave under the config key `key`."""
        return _find(names, self.node_index, key, "node")

    def find_links(
        self, names: Iterable[str], key: str, among: Bools | None = None, noun: str = "link"
    ) -> list[int]:
        index = {name: at for name, at in self.link_index.items() if among is None or among[at]}
        return _find(names, index, key, noun)


def _find(names: Iterable[str], index: dict[str, int], key: str, noun: str) -> list[int]:
    found = []
    for name in names:
        if name not in index:
            raise InputError(f"{key}: the model has no {noun} {name}.{did_you_mean(name, index)}")
        found.append(index[name])
    return found


def setting_unit(units: Units, kind: int) -> float:
    """The size in SI of the unit in which a link of this kind has its setting."""
    if int(kind) in (LinkKind.PRV, LinkKind.PSV, LinkKind.PBV):  # numpy is slow to compare with an enum
        return units.pressure_m
    return units.flow_m3_s if int(kind) == LinkKind.FCV else 1.0
