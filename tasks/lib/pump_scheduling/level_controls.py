"""Pump controls by tank levels that change with the clock, and their form in a plan."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

from nightflow.tasks.lib.hydraulics.network import Network
from nightflow.tasks.lib.hydraulics.plan import Change, Feedback, Persistence, Plan, Schedule, Trigger
from nightflow.tasks.lib.pump_scheduling.scheduled_pumps import ScheduledPump

# Full speed is written as OPEN, and in a rule that leaves a running pump at the speed that it has.
_FULL_SPEED_AS_A_NUMBER = 1 + 1e-6


@dataclass(frozen=True)
class ControlPeriod:
    """Between its two levels a pump stays as it is. Without a tank it simply runs at `speed`, or is off."""

    from_s: int
    to_s: int
    speed: float
    tank_id: str | None = None
    on_below_m: float = 0.0
    off_above_m: float = 0.0

    @property
    def mode(self) -> Literal["levels", "on", "off"]:
        return "levels" if self.tank_id is not None else "on" if self.speed else "off"


@dataclass(frozen=True)
class PressureStart:
    """At any time, and whatever the level, the pump runs while a junction would be below a pressure."""

    node_id: str
    below_m: float


@dataclass(frozen=True)
class PumpControl:
    periods: tuple[ControlPeriod, ...]
    start_speed: float  # as the day starts; 0 is off
    pressure_start: PressureStart | None = None


def control_changes(network: Network, unit: ScheduledPump, control: PumpControl) -> Iterator[Change]:
    """The pump, and each link that switches with it, taken off the model's controls and put on these."""
    several_speeds = len({period.speed for period in control.periods} - {0.0}) > 1

    def own(speed: float) -> float:
        return _FULL_SPEED_AS_A_NUMBER if speed == 1 and several_speeds else speed

    for link, setting in ((unit.link, own), *((one.link, one.setting) for one in unit.companions)):
        triggers: list[Trigger] = []
        if start := control.pressure_start:
            triggers.append(
                Trigger("pressure", start.node_id, False, start.below_m, setting(unit.usual_speed))
            )
        for period in control.periods:
            span = period.from_s, period.to_s
            if period.tank_id is None:
                triggers.append(Trigger("clock", "", False, 0.0, setting(period.speed), *span))
            else:
                triggers.append(
                    Trigger("level", period.tank_id, True, period.off_above_m, setting(0.0), *span)
                )
                triggers.append(
                    Trigger("level", period.tank_id, False, period.on_below_m, setting(period.speed), *span)
                )
        yield Schedule(network.link_ids[link], (), unit.kept if link == unit.link else ())
        yield Feedback(network.link_ids[link], tuple(triggers), setting(control.start_speed))


def with_controls(
    plan: Plan, network: Network, units: Sequence[ScheduledPump], controls: Sequence[PumpControl]
) -> Plan:
    pairs = zip(units, controls, strict=True)
    return plan.adding([Persistence()]).adding(
        change for unit, control in pairs for change in control_changes(network, unit, control)
    )


def control_of(feedback: Feedback) -> PumpControl:
    """The control that `control_changes` wrote for a pump."""
    periods, by_period, start = [], feedback.triggers, None
    if by_period and by_period[0].quantity == "pressure":
        start, by_period = PressureStart(by_period[0].element_id, by_period[0].threshold), by_period[1:]
    for span, triggers in groupby(by_period, lambda trigger: (trigger.from_s, trigger.to_s)):
        *off, on = triggers
        levels = (on.element_id, on.threshold, off[0].threshold) if off else ()
        periods.append(ControlPeriod(*span, round(on.setting, 4), *levels))
    return PumpControl(tuple(periods), round(feedback.start_setting or 0.0, 4), start)


def controls_by_link(plan: Plan) -> dict[str, PumpControl]:
    """Of the pumps that the plan runs on levels, and of the links that switch with them."""
    return {one.link_id: control_of(one) for one in plan.of(Feedback) if one.start_setting is not None}


def controls_in(plan: Plan, network: Network, units: Sequence[ScheduledPump]) -> list[PumpControl | None]:
    """By pump; None for one that the plan does not run on levels."""
    found = controls_by_link(plan)
    return [found.get(network.link_ids[unit.link]) for unit in units]
