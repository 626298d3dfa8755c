"""The fire trial: a hydrant keeps, in every hour, the largest fire flow that it gave then and at the peak."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self, TypeVar

import numpy as np

from nightflow.datasets.clock import HOUR_S, wall_clock
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.conditions import Fire
from nightflow.tasks.lib.hydraulics.criteria import Violation
from nightflow.tasks.lib.hydraulics.engine import Engine
from nightflow.tasks.lib.hydraulics.model import Model
from nightflow.tasks.lib.lanes import in_lanes, lanes_for
from nightflow.tasks.lib.trials.hydrants import NOISE_M, SOLVES_A_FIRE, FireFlows, Hydrants

R = TypeVar("R")
FIRE_GIVE_M = 1.0  # how far under the residual pressure a plan may leave a hydrant
_DOUBT_SHARE, _DOUBT_M = 0.12, 0.4  # of a drawdown that is carried over from another hour


@dataclass(frozen=True, eq=False)
class HydrantTest:
    """A fire that was solved under a plan, and that the reference withstands."""

    fire: Fire
    residual_m: float
    spare_m: float  # over what the plan must leave; negative if the hydrant fails
    gauges_m: Floats  # the pressures at `Network.pump_ends` meanwhile


class FireTrial:
    """Holds the reference open, and remembers what its hydrants give. One serves for many plans."""

    def __init__(self, reference: Model, flows: FireFlows) -> None:
        self._model, self.flows = reference, flows
        self.least_m = flows.residual_m - FIRE_GIVE_M + NOISE_M
        self._required = cache(self._required_m3_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if "_reference" in vars(self):
            self._reference.engine.project.close()

    @cached_property
    def _reference(self) -> Hydrants:
        return Hydrants(Engine(self._model.text, self._model.network))

    def required_m3_s(self, node: int, hour: int) -> float:
        """The fire flow that a plan must keep at a hydrant in an hour; 0 for none."""
        return self._required(node, self._reference.distinct_hour[hour])

    def _required_m3_s(self, node: int, hour: int) -> float:
        flows = tuple(flow for flow in self.flows.flows_m3_s if flow <= self.flows.at_busiest_m3_s[node])
        if flows and hour == self.flows.busiest_hour:
            return flows[0]
        return self._reference.largest_m3_s(node, hour, flows, self.flows.residual_m)

    def tests(
        self, plan: Hydrants, nodes: Iterable[int] | None = None, every_hour: bool = False
    ) -> Iterator[HydrantTest]:
        """The fires that had to be solved, at the likeliest hydrants to fail first. All others pass.

        A hydrant's tests end at its first failure, unless `every_hour` is asked for.
        """
        for node, hours in self._doubtful(plan, nodes).items():
            for test in self._tests_at(plan, node, hours):
                yield test
                if test.spare_m < 0 and not every_hour:
                    break

    def shared_out(
        self, plan: Hydrants, work: Callable[[list[int]], Iterable[R]], nodes: Iterable[int] | None = None
    ) -> list[R]:
        """All that `work` yields, when the hydrants that need solving are dealt to it in lanes."""
        doubtful = list(self._doubtful(plan, nodes))
        lanes = lanes_for(len(doubtful) * SOLVES_A_FIRE * len(plan.network.node_ids))
        found = in_lanes(lambda own: list(work(own)), [doubtful[lane::lanes] for lane in range(lanes)])
        return [one for own in found for one in own]

    def _doubtful(self, plan: Hydrants, nodes: Iterable[int] | None) -> dict[int, list[int]]:
        """The hydrants that the estimate does not clear, each with its hours. The worst come first."""
        given_m3_s, hours = self.flows.at_busiest_m3_s, sorted(set(plan.distinct_hour))
        if not hours:
            return {}
        sure_m = np.full((len(hours), len(given_m3_s)), np.inf)
        for flow in self.flows.flows_m3_s:
            if (own := given_m3_s == flow).any():
                sure_m[:, own] = [plan.least_residual_m(flow, hour)[: len(own)][own] for hour in hours]
        doubtful = np.flatnonzero(sure_m.min(axis=0) < self.least_m)
        if nodes is not None:
            doubtful = doubtful[np.isin(doubtful, list(nodes))]
        return {
            node: [
                hours[at]
                for at in np.argsort(sure_m[:, node], kind="stable")
                if sure_m[at, node] < self.least_m
            ]
            for node in doubtful[np.argsort(sure_m.min(axis=0)[doubtful], kind="stable")].tolist()
        }

    def _tests_at(self, plan: Hydrants, node: int, hours: list[int]) -> Iterator[HydrantTest]:
        """Each solve shows what share of the estimated drawdown is real, which clears most other hours.

        It speaks only for hours in which the same valves are shut, since those decide the estimate's path.
        """
        largest, shares = float(self.flows.at_busiest_m3_s[node]), dict[frozenset[int], float]()
        for hour in hours:
            estimate_m, normal_m = plan.drawdown_m(largest, hour)[node], plan.pressure_m[hour, node]
            share = shares.get(plan.shut_valves[hour], np.nan)
            if normal_m - (1 + _DOUBT_SHARE) * share * estimate_m - _DOUBT_M >= self.least_m:
                continue
            fire = Fire(node, largest, hour * HOUR_S)
            residual_m, fall_m, gauges_m = plan.burn(fire)
            if 0 < estimate_m < np.inf:
                shares[plan.shut_valves[hour]] = np.fmax(share, fall_m / estimate_m)
            if residual_m < self.least_m:
                alike = [other for other in plan.hours if plan.distinct_hour[other] == hour]
                flow, hour = max((self.required_m3_s(node, other), -other) for other in alike)
                if not flow:
                    continue
                fire = Fire(node, flow, -hour * HOUR_S)
                if flow != largest:
                    residual_m, _, gauges_m = plan.burn(fire)
            yield HydrantTest(fire, residual_m, residual_m - self.least_m, gauges_m)

    def violation(self, test: HydrantTest) -> Violation:
        network, fire = self._model.network, test.fire
        name, clock = network.node_ids[fire.node], wall_clock(fire.start_s, network.times.start_clock_s)
        message = (
            f"a fire of {fire.flow_m3_s * 1000:g} L/s at {name} at {clock} leaves {test.residual_m:.1f} m"
        )
        return Violation("fire", name, fire.start_s, -test.spare_m, message)
