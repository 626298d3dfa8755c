"""How far the tanks may stand under their usual levels before a hydrant loses its fire flow."""

from collections.abc import Sequence

import numpy as np

from nightflow.datasets.clock import HOUR_S
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.linear import Linearised, State
from nightflow.tasks.lib.pump_scheduling.levels.cases import Singles
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.trials.fire import HydrantTest

_MOST_FIRES = 80


class FireMargins:
    """Linear in the levels, from the fires that the incoming plan passes most narrowly.

    A fire is left out if the pumps that feed it are idle and could answer it with a pressure start.
    """

    def __init__(self, problem: SchedulingProblem, tests: Sequence[HydrantTest]) -> None:
        day = problem.study.solve(problem.plan, detail=True)
        running = day.pump_speed[:, [unit.pump for unit in problem.units]] > 0

        def step_of(test: HydrantTest) -> int:
            return int(day.times_s.searchsorted(test.fire.start_s, "right")) - 1

        def rests_on_levels(test: HydrantTest) -> bool:
            feeding = problem.unit_zones[:, 1] == problem.zones[test.fire.node]
            return bool(running[step_of(test), feeding].any() or not problem.gauged[feeding].any())

        tests = sorted(filter(rests_on_levels, tests), key=lambda test: test.spare_m)[:_MOST_FIRES]
        steps, tanks = list(map(step_of, tests)), day.network.tanks
        by_step = {step: Linearised(State.of(day, step)).heads_per_level(tanks) for step in set(steps)}
        slopes = [by_step[step][test.fire.node] for step, test in zip(steps, tests, strict=True)]
        self._slopes, self._usual_m = np.reshape(slopes, (len(tests), len(tanks))), day.tank_level_m[steps]
        self._hours = [test.fire.start_s // HOUR_S for test in tests]
        self._spare_m = np.array([test.spare_m for test in tests])

    def spare_m(self, hourly_m: Singles, least_m: float) -> Floats:
        """[fire, day], for levels by [hour, tank, day]. At the usual levels, each has `least_m` at least."""
        change_m = np.einsum("ft,ftd->fd", self._slopes, hourly_m[self._hours] - self._usual_m[..., None])
        return np.asarray(self._spare_m.clip(least_m)[:, None] + change_m)
