"""The pump search on models whose own operation is faulty. Each is Net3 or C-Town with a few edits."""

import re
from pathlib import Path

from cases import Row, apart, find, study_of

from nightflow.datasets.source import Source
from nightflow.tasks.lib.hydraulics.plan import Plan
from nightflow.tasks.lib.hydraulics.results import SimulationResults
from nightflow.tasks.lib.pump_scheduling.limits import AT_LIMIT_M, dead_headed
from nightflow.tasks.lib.pump_scheduling.scheduling import SchedulingConfig, schedule_pumps

# Edits are regular expressions, each with its replacement.
_LOW_LAKE = {r"(Lake\s+)167\.0": r"\g<1>45", r"Link 10 CLOSED AT TIME \d+": ""}
_NARROW_BAND = {r"BELOW 17\.1": "BELOW 13.9", r"ABOVE 19\.1": "ABOVE 14"}
_LATE_STARTS = {r"BELOW\s+[\d.]+": "BELOW 0.001"}
_MULTIPLIER = r"(Demand Multiplier\s+)1"
CASES = (
    ("Net3", "the lake is too low for its pump, which runs all day", _LOW_LAKE),
    ("Net3", "that, and the river's pump chatters", _LOW_LAKE | _NARROW_BAND),
    ("c_town", "pumps start only when their tanks are empty", _LATE_STARTS),
    ("c_town", "40% more demand", {_MULTIPLIER: r"\g<1>1.4"}),
    ("c_town", "the late starts, and 30% more demand", _LATE_STARTS | {_MULTIPLIER: r"\g<1>1.3"}),
)


def measure(public: Path) -> list[Row]:
    return [apart(_row, file, *rest) for name, *rest in CASES if (file := find(name, public))]


def _row(file: Path, fault: str, edits: dict[str, str]) -> Row:
    text = file.read_text(encoding="utf-8")
    for pattern, replacement in edits.items():
        text = re.sub(pattern, replacement, text)
    study, config = study_of(Source(file.name, text.encode()), target="pumps_only")
    days = [
        study.solve(plan) for plan in (Plan(), schedule_pumps(study, Plan(), SchedulingConfig.of(config)))
    ]
    before, after = map(_faults, days)
    return {
        "case": f"{file.stem}: {fault}",
        **{name: f"{before[name]} → {after[name]}" for name in before},
        "saving": f"{1 - study.net_pump_cost(days[1].figures) / study.reference.pump_cost:.1%}",
    }


def _faults(day: SimulationResults) -> dict[str, int]:
    return {
        "tanks that run dry": (day.tank_level_m.min(axis=0) <= day.network.min_level_m + AT_LIMIT_M).sum(),
        "minutes against a closed head": (day.spans_s @ dead_headed(day)).sum() // 60,
        "most starts": day.starts.max(),
    }
