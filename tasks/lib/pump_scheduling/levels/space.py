"""The plans that a search of levels may try, as the metamodel's arrays, and what each is expected to cost."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.pump_scheduling.guarding import BOTTOM_SHARE
from nightflow.tasks.lib.pump_scheduling.level_controls import PressureStart
from nightflow.tasks.lib.pump_scheduling.levels.metamodel import GAUGE, NO_START_M, OFF, ON
from nightflow.tasks.lib.pump_scheduling.levels.owners import Controls, period_edges_min, period_prices
from nightflow.tasks.lib.pump_scheduling.levels.risk import LevelRisk
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.trials.fire import HydrantTest
from nightflow.tasks.lib.trials.limits import TrialBounds

LEAST_BAND_SHARE = 0.06  # of a tank's range, between the two levels
_HEADROOM_SHARE = 0.02  # likewise, above the upper one
_DRIFT_SHARE = 2e-3  # of the week's cost, for levels that are all a whole range from the owner's


class LevelSpace:
    """Its pumps are those that have `controls`, the model's own. Arrays are by pump, and then by period."""

    def __init__(
        self,
        problem: SchedulingProblem,
        week: TrialBounds,
        controls: Controls,
        peak_day: bool = False,
        fires: Sequence[HydrantTest] = (),
    ) -> None:
        self._network, self._controls = problem.network, controls
        self._units = units = [unit for unit, control in enumerate(controls) if control]
        self.prices, self.edges_min = period_prices(problem), np.array(period_edges_min(problem))
        self.owners = np.array(
            [
                [(one.on_below_m, one.off_above_m, NO_START_M) for one in own.periods]
                for own in controls
                if own
            ]
        )
        self.risk = LevelRisk(problem, units, week, self.owners, peak_day, fires)
        stations = ([units.index(unit) for unit in one if unit in units] for one in problem.stations)
        self.stations = list(filter(None, stations))
        self.on_duty = problem.incoming.pump_speed[:, [problem.units[unit].pump for unit in units]].any(
            axis=0
        )
        tanks = self.risk.model.tanks[: len(units), None]
        low_m, high_m = problem.network.min_level_m[tanks], problem.network.max_level_m[tanks]
        self.range_m = (high_m - low_m).clip(1e-3)
        self._low_m = np.minimum(low_m + BOTTOM_SHARE * self.range_m, self.owners[..., ON])
        self._high_m = np.maximum(high_m - _HEADROOM_SHARE * self.range_m, self.owners[..., OFF])
        self.band_m = np.minimum(
            LEAST_BAND_SHARE * self.range_m, self.owners[..., OFF] - self.owners[..., ON]
        )

    def guarded(self) -> Floats:
        """The owner's levels, with a pressure start on each pump that can have one."""
        plan = self.owners.copy()
        plan[..., GAUGE] = [[gauge.safe_m if gauge else NO_START_M] for gauge in self.risk.watch.gauges]
        return plan

    def controls_of(self, plan: Floats) -> Controls:
        result = list(self._controls)
        for unit, gauge, triggers in zip(self._units, self.risk.watch.gauges, plan.tolist(), strict=True):
            own, start = result[unit], None
            assert own
            if gauge and triggers[0][GAUGE] > NO_START_M:
                start = PressureStart(self._network.node_ids[gauge.node], round(triggers[0][GAUGE], 2))
            periods = (
                replace(one, on_below_m=levels_m[ON], off_above_m=levels_m[OFF])
                for one, levels_m in zip(own.periods, triggers, strict=True)
            )
            result[unit] = replace(own, periods=tuple(periods), pressure_start=start)
        return tuple(result)

    def costs_of(self, candidates: Sequence[Controls]) -> Floats:
        """What each is expected to cost. A pressure start counts only at a gauge that is watched."""
        plans = self.owners[None].repeat(len(candidates), axis=0)
        for plan, controls in zip(plans, candidates, strict=True):
            for triggers, gauge, own in zip(
                plan, self.risk.watch.gauges, filter(None, controls), strict=True
            ):
                triggers[:, :GAUGE] = [(one.on_below_m, one.off_above_m) for one in own.periods]
                if (
                    gauge
                    and (start := own.pressure_start)
                    and start.node_id == self._network.node_ids[gauge.node]
                ):
                    triggers[:, GAUGE] = start.below_m
        rest, by_day = self.weighed(plans)
        return np.asarray(rest + by_day.sum(axis=1))

    def within_limits(self, plans: Floats) -> Floats:
        on_m = plans[..., ON].clip(self._low_m, self._high_m - self.band_m)
        off_m = plans[..., OFF].clip(on_m + self.band_m, self._high_m)
        return np.stack([on_m, off_m, plans[..., GAUGE]], axis=-1).round(3)

    def drift(self, plans: Floats) -> Floats:
        """By plan, a small charge for leaving the owner's levels, so that idle changes go back."""
        shares = np.abs(plans - self.owners)[..., :GAUGE].mean(axis=(2, 3)) / self.range_m[:, 0]
        shares += (plans[:, :, 0, GAUGE] > NO_START_M) / 2
        return np.asarray(_DRIFT_SHARE * self.risk.scale * shares.mean(axis=1))

    def weighed(self, plans: Floats) -> tuple[Floats, Floats]:
        """By plan, all but the charge for days with an error; and that charge, by plan and day."""
        charge, day = self.risk.of_first_day(plans)
        rest = charge + self.risk.of_week(plans, day, np.arange(len(plans))) + self.drift(plans)
        return rest, self.risk.of_days(plans, np.arange(self.risk.count))

    def crossed(self, one: Floats, other: Floats) -> Floats:
        """The two plans, and then by turns each with one station from the other."""
        pumps = np.arange(len(one))[:, None, None]
        swapped = (np.isin(pumps, station) for station in ([], *self.stations))
        return np.array([np.where(own, *pair) for own in swapped for pair in ((other, one), (one, other))])
