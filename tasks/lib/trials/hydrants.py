"""Fires at hydrants, which are taken to stand at every customer's junction.

The day is solved once, and its state kept at each hour. A fire then starts from that state and burns for
10 minutes, with all controls and rules acting. Hydrants that pass on `drawdown`'s estimate are not solved.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from nightflow.datasets.clock import DAY_S, HOUR_S, HOURS
from nightflow.datasets.config.trials import Trials
from nightflow.datasets.inp.ids import new_id
from nightflow.tasks.lib.hydraulics.arrays import Floats, Ints
from nightflow.tasks.lib.hydraulics.conditions import Fire
from nightflow.tasks.lib.hydraulics.engine import Engine, LinkState
from nightflow.tasks.lib.hydraulics.linear import State
from nightflow.tasks.lib.hydraulics.network import LinkKind, Status
from nightflow.tasks.lib.hydraulics.results import CUT_OFF_M
from nightflow.tasks.lib.hydraulics.toolkit import (
    FIRST_ERROR_CODE,
    EpanetError,
    NodeValue,
    Option,
    Time,
)
from nightflow.tasks.lib.lanes import in_lanes, lanes_for
from nightflow.tasks.lib.trials.drawdown import path_drawdown_m

BURN_S = 600
_STEP_S = 300
SOLVES_A_FIRE = 1 + BURN_S // _STEP_S
READ_MIN = 12  # about when, within its hour, a hydrant's pressure is read
NOISE_M = 0.05  # by which a fire from a kept state may differ from one in a whole day
_ACCURACY = 2e-4  # a solve that starts from the last fire's flows stops early, so it needs a tighter test
_ESTIMATE_SHARE, _ESTIMATE_M = 1.1, 0.5  # room for what the estimate leaves out, such as falling tanks
_SAME_M = 0.01  # two hours whose heads agree this well meet a fire alike


@dataclass(frozen=True, eq=False)
class FireFlows:
    """What the hydrants give in the reference."""

    flows_m3_s: tuple[float, ...]  # the largest first
    residual_m: float
    busiest_hour: int
    at_busiest_m3_s: Floats  # by node: the largest of the flows that it gives in that hour, or 0


class Burn(NamedTuple):
    """How a fire stands after 10 minutes."""

    residual_m: float  # the pressure left at the hydrant
    # How far it falls with no help from a valve's or a pump's controls. NaN if they act in the first solve.
    unanswered_fall_m: float
    gauges_m: Floats  # the pressures at `Network.pump_ends`


class Hydrants:
    """An open model in which fires are lit. The engine serves for nothing else meanwhile."""

    def __init__(self, engine: Engine, also_switched: tuple[int, ...] = ()) -> None:
        self.engine, self.network, call = engine, engine.network, engine.project.call
        network, self.solves = engine.network, 0
        self.day = day = engine.solve(detail=True)
        self.hours = range(min(HOURS, day.end_s // HOUR_S))
        self._switched = sorted({*np.flatnonzero(network.controlled).tolist(), *also_switched})
        self._answers = network.link_kind > LinkKind.PUMP
        for control in network.controls:
            self._answers[control.link] |= control.node is not None and network.is_junction[control.node]
        self._kept: dict[int, tuple[Floats, list[LinkState]]] = {}
        for time_s, _ in engine.steps():
            if time_s % HOUR_S == 0:
                self._kept[time_s // HOUR_S] = engine.tank_levels_m(), self._link_states()
        # A fire is read at the first step that starts 10 minutes in or later, so within 5 minutes more.
        window = (day.times_s[None] < (np.array(self.hours) * HOUR_S + BURN_S + _STEP_S)[:, None]) & (
            day.edges_s[None, 1:] > (np.array(self.hours) * HOUR_S + BURN_S)[:, None]
        )
        self._steps = [np.flatnonzero(row).tolist() for row in window]
        self.pressure_m = np.array([day.pressure_m[steps].min(axis=0) for steps in self._steps])
        self._pattern = new_id("FIRE", set(network.pattern_ids))
        with suppress(EpanetError):  # an engine that has had fires before has the pattern already
            call("addpattern", self._pattern)
        self.drawdown_m = cache(self._drawdown_m)
        self.distinct_hour = self._distinct_hours()
        self.shut_valves = [self._shut_valves(steps) for steps in self._steps]  # by hour

    def _shut_valves(self, steps: list[int]) -> frozenset[int]:
        """Check valves included. The estimate goes round them, though a fire may draw them open."""
        shut = np.any([State.of(self.day, step).status == Status.CLOSED for step in steps], axis=0)
        is_valve = ~np.isin(self.network.link_kind, (LinkKind.PIPE, LinkKind.PUMP))
        return frozenset(np.flatnonzero(shut & is_valve).tolist())

    def _link_states(self) -> list[LinkState]:
        return [self.engine.link_state(link) for link in self._switched]

    def _distinct_hours(self) -> list[int]:
        """For each hour, the first that is just like it. Tanks and timed triggers make every hour its own."""
        if len(self.network.tanks) or self.network.ruled.any():
            return list(self.hours)
        heads_m = [self.day.head_m[steps[0]] for steps in self._steps]
        return [
            next(
                other
                for other in self.hours
                if np.abs(heads_m[other] - heads_m[hour]).max() < _SAME_M
                and self._kept[other][1] == self._kept[hour][1]
            )
            for hour in self.hours
        ]

    def _drawdown_m(self, flow_m3_s: float, hour: int) -> Floats:
        by_step = [path_drawdown_m(State.of(self.day, step), flow_m3_s) for step in self._steps[hour]]
        return np.asarray(np.max(by_step, axis=0))

    def least_residual_m(self, flow_m3_s: float, hour: int) -> Floats:
        """By node, a pressure that a fire there is sure to leave."""
        hour = self.distinct_hour[hour]
        return np.asarray(
            self.pressure_m[hour] - _ESTIMATE_SHARE * self.drawdown_m(flow_m3_s, hour) - _ESTIMATE_M
        )

    def burn(self, fire: Fire) -> Burn:
        engine, network, call = self.engine, self.network, self.engine.project.call
        number, (levels_m, states) = engine.node_number(fire.node), self._kept[fire.start_s // HOUR_S]
        accuracy, at_once_m = network.accuracy, np.nan
        call("setoption", Option.ACCURACY, min(accuracy, _ACCURACY))
        call("settimeparam", Time.HYDRAULIC_STEP, min(network.times.hydraulic_step_s, _STEP_S))
        call(
            "adddemand",
            number,
            fire.flow_m3_s / network.units.flow_m3_s / (network.demand_multiplier or 1),
            self._pattern,
            "",
        )
        for fresh in (False, True):  # flows left by a fire that failed can be too wild to start from
            if fresh:
                call("initH", 10)
            call("settimeparam", Time.NOW, fire.start_s)
            engine.set_tank_levels(levels_m)
            for state, now in zip(states, self._link_states(), strict=True):
                if state != now:
                    call("setlinkvalue", *state)
            while True:
                code, time_s = engine.balance()
                self.solves += 1
                if time_s == fire.start_s:
                    at_once_m = np.nan if self._has_answered(states) else self._pressure_m(fire.node)
                ended = time_s >= fire.start_s + BURN_S
                if (
                    ended
                    or code >= FIRST_ERROR_CODE
                    or (code == 1 and not fresh)
                    or not engine.project.advance()
                ):
                    break
            if ended and code != 1:
                break
        residual_m, gauges_m = self._pressure_m(fire.node), self._pressures_m(network.pump_ends)
        fall_m = self.pressure_m[fire.start_s // HOUR_S, fire.node] - max(residual_m, CUT_OFF_M)
        if self._has_answered(states):  # rules act a step later, so the first solve may show what they hide
            step = np.searchsorted(self.day.times_s, fire.start_s, side="right") - 1
            tanks_fall_m = (levels_m - engine.tank_levels_m()).max(initial=0)
            fall_m = np.maximum(fall_m, self.day.pressure_m[step, fire.node] - at_once_m + tanks_fall_m)
        call("deletedemand", number, call("getnumdemands", number))
        call("settimeparam", Time.HYDRAULIC_STEP, network.times.hydraulic_step_s)
        call("setoption", Option.ACCURACY, accuracy)
        if residual_m <= CUT_OFF_M:
            call("initH", 10)
        engine.set_tank_levels(network.start_level_m)
        return Burn(max(residual_m, CUT_OFF_M), float(fall_m), gauges_m)

    def _has_answered(self, before: list[LinkState]) -> bool:
        link_state = self.engine.link_state
        return any(
            self._answers[link] and state != link_state(link)
            for link, state in zip(self._switched, before, strict=True)
        )

    def _pressure_m(self, node: int) -> float:
        head = self.engine.project.call("getnodevalue", self.engine.node_number(node), NodeValue.HEAD)
        return float(head * self.network.units.length_m - self.network.elevation_m[node])

    def _pressures_m(self, nodes: Ints) -> Floats:
        heads = self.engine.project.node_values(NodeValue.HEAD)[self.engine.node_positions[nodes]]
        return np.asarray(heads * self.network.units.length_m - self.network.elevation_m[nodes])

    def largest_m3_s(self, node: int, hour: int, flows_m3_s: tuple[float, ...], residual_m: float) -> float:
        """The first of the flows that a hydrant gives, or nearly gives, at a residual pressure; else 0."""
        if self.pressure_m[hour, node] >= residual_m - 1 or self.network.controlled.any():
            for flow in flows_m3_s:
                if self.least_residual_m(flow, hour)[node] >= residual_m:
                    return flow
                if self.burn(Fire(node, flow, hour * HOUR_S))[0] >= residual_m - NOISE_M:
                    return flow
        return 0.0


def reference_fire_flows(reference: Engine, config: Trials) -> FireFlows | None:
    """None if there are to be no fires, or EPANET cannot finish the day."""
    if not config.fire_l_s or not (hydrants := Hydrants(reference)).day.complete:
        return None
    day, flows_m3_s = hydrants.day, tuple(sorted({flow / 1000 for flow in config.fire_l_s}, reverse=True))
    on_the_hour = np.searchsorted(day.times_s, np.arange(0, DAY_S, HOUR_S), side="right") - 1
    busiest = int(day.detail.requested_m3_s[on_the_hour].clip(0).sum(axis=1).round(10).argmax())
    given_m3_s, customers = np.zeros(len(day.network.node_ids)), np.flatnonzero(day.network.is_customer)
    doubtful = hydrants.least_residual_m(flows_m3_s[0], busiest)[customers] < config.fire_pressure_m
    given_m3_s[customers] = in_lanes(
        lambda node: hydrants.largest_m3_s(node, busiest, flows_m3_s, config.fire_pressure_m),
        customers.tolist(),
        lanes=lanes_for(int(doubtful.sum()) * SOLVES_A_FIRE * len(given_m3_s)),
    )
    return FireFlows(flows_m3_s, config.fire_pressure_m, busiest, given_m3_s)
