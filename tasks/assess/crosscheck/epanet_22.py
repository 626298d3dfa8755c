"""A second opinion on each published model, from the EPANET 2.2 that most engineers have.

WNTR's own reader is not used: it refuses or alters many models. Its toolkit opens the file itself.
"""

import sys
from importlib.util import find_spec, module_from_spec
from pathlib import Path

import numpy as np

from nightflow.datasets.clock import DAY_S, HOUR_S
from nightflow.datasets.errors import InputError
from nightflow.datasets.notes import Finding
from nightflow.datasets.tables.output import StageOutput
from nightflow.datasets.tables.results import CROSSCHECK
from nightflow.tasks.lib.hydraulics.engine import Engine
from nightflow.tasks.lib.hydraulics.isolation import isolated
from nightflow.tasks.lib.hydraulics.results import CUT_OFF_M
from nightflow.tasks.lib.hydraulics.toolkit import NodeValue
from nightflow.tasks.stage import stage

_NOTABLE_M = 0.5
_WHY = (
    "The two differ on leaks under negative pressure, on metric pressures other than m, and on control"
    " timing."
)

Row = dict[str, object]


@stage("cross-checking in EPANET 2.2", timeout_s="network.timeout_s")
def solve_again(text: str, timeout_s: float) -> Row:
    try:
        return isolated("a published model", timeout_s, _compare, text)
    except InputError:
        return {"solved": False, "note": "EPANET 2.2 crashed or hung."}


def crosscheck_table(results: dict[str, Row]) -> StageOutput:
    rows = [{"scenario": name} | result for name, result in results.items()]
    findings = [
        Finding("warning", "crosscheck", f"`{row['scenario']}`: {row['note']}")
        for row in rows
        if row.get("note")
    ]
    return StageOutput((CROSSCHECK.rows(rows),), tuple(findings))


def _skip_wntr_start_up() -> None:
    """Let WNTR's toolkit be imported without the rest of WNTR, which takes seconds."""
    for name in ("wntr", "wntr.epanet"):
        if name not in sys.modules and (spec := find_spec(name)):
            sys.modules[name] = module_from_spec(spec)


def _compare(text: str) -> Row:
    """Runs in a scratch folder of its own, since the toolkit writes its files where it stands."""
    _skip_wntr_start_up()
    from wntr.epanet.exceptions import EpanetException
    from wntr.epanet.toolkit import ENepanet

    with Engine(text) as engine:
        day, numbers = engine.solve(), (engine.node_positions + 1).tolist()
    step_at = {int(time_s): step for step, time_s in enumerate(day.times_s) if time_s % HOUR_S == 0}
    Path("model.inp").write_bytes(text.encode())
    old, differences_m, time_s = ENepanet(version=2.2), [], 0
    try:
        old.ENopen("model.inp", "report.txt", "")
        old.ENopenH()
        old.ENinitH(0)
        while True:
            if (time_s := old.ENrunH()) in step_at:
                head_m = (
                    np.array([old.ENgetnodevalue(number, NodeValue.HEAD) for number in numbers])
                    * day.network.units.length_m
                )
                differences_m.append(
                    np.abs(head_m - day.head_m[step_at[time_s]])[day.pressure_m[step_at[time_s]] > CUT_OFF_M]
                )
            if not old.ENnextH():
                break
        old.ENcloseH()
        old.ENclose()
    except EpanetException:
        return {
            "solved": False,
            "note": "EPANET 2.2 refuses the file or cannot solve it; it may use 2.3's keywords.",
        }
    if time_s < DAY_S:
        return {"solved": False, "note": "EPANET 2.2 stops before the end of the day."}
    every_m = np.concatenate(differences_m)
    note = (
        f"Heads in EPANET 2.2 differ by up to {every_m.max():.1f} m. {_WHY}"
        if every_m.max() > _NOTABLE_M
        else None
    )
    return {
        "solved": True,
        "max_head_difference_m": every_m.max(),
        "mean_head_difference_m": every_m.mean(),
        "note": note,
    }
