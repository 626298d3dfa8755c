"""A solved day, in SI, and the figures that sum it up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nightflow.datasets.clock import DAY_S, HOUR_S, HOURS
from nightflow.tasks.lib.hydraulics.arrays import Bools, Floats, Ints
from nightflow.tasks.lib.hydraulics.network import Network

CUT_OFF_M = -100.0  # EPANET gives a node without supply a hugely negative pressure, and only warns
WATER_KN_M3 = 9.81  # so that m³/s times m of head gives kW

_IN_AND_OUT = np.array([1.0, -1.0])[:, None, None]
_DRY_SHARE = 0.005  # of what a customer asks for


def is_dry(delivered_m3_s: Floats, requested_m3_s: Floats) -> Bools:
    """Under pressure-driven demand a customer without supply gets nothing, at an ordinary pressure."""
    return (requested_m3_s > 0) & (delivered_m3_s < _DRY_SHARE * requested_m3_s)


def exchanges_m3_s(network: Network, flow_m3_s: Floats) -> Floats:
    """[..., 2, reservoir]: the flow into each and out of each, from those in its `reservoir_links`."""
    inward = flow_m3_s[..., None, None, :] * (_IN_AND_OUT * network.reservoir_links[1])
    return np.asarray(np.maximum(inward, 0).sum(axis=-1))


@dataclass(frozen=True)
class Figures:
    """A day's totals."""

    leakage_m3: float
    demand_m3: float
    pump_energy_kwh: float
    pump_cost: float
    peak_pump_kw: float
    pumped_m3: float
    storage_change_m3: float
    min_pressure_m: float  # at supplied customers; infinite if there are none
    source_m3: tuple[float, ...]  # what each reservoir gives

    @property
    def per_m3_in(self) -> float:
        """Times a day's total, its mean for each m³ that is delivered or leaks."""
        return 1 / max(self.demand_m3 + self.leakage_m3, 1e-9)


@dataclass(frozen=True, eq=False)
class Detail:
    """What only some callers need of a day. Arrays are [step, link] or [step, node]."""

    flow_m3_s: Floats
    status: NDArray[np.int8]
    leak_m3_s: Floats
    delivered_m3_s: Floats  # negative where water enters
    requested_m3_s: Floats


@dataclass(frozen=True, eq=False)
class SimulationResults:
    """Arrays run over every hydraulic step that lasts, not only over the report steps."""

    network: Network
    times_s: Ints
    spans_s: Ints
    unbalanced: Bools
    head_m: Floats  # [step, node]
    dry: Bools | None  # [step, node]: see `is_dry`. None unless demand is pressure-driven
    leakage_m3_s: Floats
    demand_m3_s: Floats
    delivered_m3: Floats  # by node, in the whole day
    reservoir_flow_m3_s: Floats  # [step, link of `network.reservoir_links`]
    pump_speed: Floats  # [step, pump]: what it is told to run at, even if it cannot deliver
    pump_flow_m3_s: Floats
    pump_kw: Floats
    pump_price: Floats
    tank_level_m: Floats  # [step + 1, tank]: the last row is the end of the day
    tank_volume_m3: Floats
    extra: Detail | None

    @property
    def detail(self) -> Detail:
        if self.extra is None:
            raise ValueError("This day was solved without detail.")
        return self.extra

    @property
    def end_s(self) -> int:
        return int(self.spans_s.sum())

    @property
    def complete(self) -> bool:
        """With UNBALANCED STOP a day ends early on a mere warning, and looks wonderfully cheap."""
        return self.end_s >= DAY_S

    @cached_property
    def pressure_m(self) -> Floats:
        """Head less elevation, whatever unit the file reports pressure in."""
        return self.head_m - self.network.elevation_m

    @cached_property
    def service_pressure_m(self) -> Floats:
        """The pressures that the service rules see: a customer that is dry counts as cut off."""
        return self.pressure_m if self.dry is None else np.where(self.dry, CUT_OFF_M, self.pressure_m)

    @cached_property
    def edges_s(self) -> Ints:
        """When each step starts, and then when the last one ends."""
        return np.append(self.times_s, self.end_s)

    @cached_property
    def reservoir_m3(self) -> Floats:
        """[2, reservoir]: what each takes in through its links in the day, and what it gives out."""
        return np.asarray(
            np.tensordot(self.spans_s, exchanges_m3_s(self.network, self.reservoir_flow_m3_s), 1)
        )

    @cached_property
    def starts(self) -> Ints:
        """By pump, counted around midnight."""
        on = self.pump_speed > 0
        return np.asarray((on & ~np.roll(on, 1, axis=0)).sum(axis=0))

    @cached_property
    def pump_costs(self) -> Floats:
        return np.asarray(self.spans_s / HOUR_S @ (self.pump_kw * self.pump_price))

    @cached_property
    def figures(self) -> Figures:
        hours = self.spans_s / HOUR_S
        served = self.pressure_m[:, self.network.is_customer]
        return Figures(
            leakage_m3=float(self.spans_s @ self.leakage_m3_s),
            demand_m3=float(self.spans_s @ self.demand_m3_s),
            pump_energy_kwh=float((hours @ self.pump_kw).sum()),
            pump_cost=float(self.pump_costs.sum()),
            peak_pump_kw=float(self.pump_kw.sum(axis=1).max(initial=0)),
            pumped_m3=float((self.spans_s @ self.pump_flow_m3_s).sum()),
            storage_change_m3=float((self.tank_volume_m3[-1] - self.tank_volume_m3[0]).sum()),
            min_pressure_m=float(served.min(initial=np.inf, where=served > CUT_OFF_M)),
            source_m3=tuple(self.reservoir_m3[1].tolist()),
        )

    @cached_property
    def seconds_in_hour(self) -> Floats:
        """[hour, step]: how much of each step falls in each hour of the day."""
        edges = np.arange(HOURS + 1)[:, None] * HOUR_S
        overlap = np.minimum(edges[1:], self.times_s + self.spans_s) - np.maximum(edges[:-1], self.times_s)
        return np.asarray(overlap.clip(0), dtype=np.float64)

    def hourly(self, values: Floats) -> Floats:
        """The mean in each hour of values that run over steps."""
        return self.seconds_in_hour @ values / HOUR_S

    def mean(self, values: Floats) -> Floats:
        return np.asarray(self.spans_s @ values / self.end_s)

    def head_loss_m(self, links: Ints | int) -> Floats:
        ends = self.network.ends[links]
        return self.head_m[:, ends[..., 0]] - self.head_m[:, ends[..., 1]]
