"""What the valve and turbine stages return."""

from dataclasses import dataclass

from nightflow.datasets.config.devices import Valves
from nightflow.datasets.notes import Finding
from nightflow.tasks.lib.appraisal.projects import Measures, SafetyPrice
from nightflow.tasks.lib.hydraulics.arrays import Floats
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.pressure_management.goal import Goal


@dataclass(frozen=True)
class CurvePoint:
    """The best that was found with a number of devices."""

    kind: str
    count: int
    pipe_ids: str
    leakage_m3: float
    turbine_energy_kwh: float
    capex: float
    npv: float
    chosen: bool


@dataclass(frozen=True)
class ProfileCost:
    """What fewer settings a day would cost."""

    profile: str
    leakage_m3: float
    extra_leakage_m3: float
    chosen: bool


@dataclass(frozen=True, eq=False)
class TunedSettings:
    """Hourly settings before any rounding or margin, with all that it takes to open their `Tuner` again."""

    plan: Plan
    valves: tuple[int, ...]
    goal: Goal
    water_price: float
    pumps_follow: bool
    settings: Floats
    config: Valves
    polish: int  # as in `SearchBudget`


@dataclass(frozen=True)
class ValvePlan:
    """Retuned valves hold in the trials. New ones are set for the modelled day alone."""

    plan: Plan
    curve: tuple[CurvePoint, ...] = ()
    tuned: TunedSettings | None = None  # from which the simpler profiles are priced
    findings: tuple[Finding, ...] = ()
    alternatives: tuple[Measures, ...] = ()  # the other sets of devices that were tuned, the best first
    safety: SafetyPrice | None = None
