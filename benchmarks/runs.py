"""Whole default runs, as a user waits for them.

If NIGHTFLOW_BASELINE names another installation's `nightflow` command, that is timed too.
"""

import os
from pathlib import Path

import psutil
from cases import Row, find, towns
from commands import NIGHTFLOW, Bench, bench

_ON_ONE_CORE = ("ky4", "Net6")


def measure(public: Path) -> list[Row]:
    with bench() as timed:
        timed(*NIGHTFLOW, "run", find("Net1", public), "--set", "search.effort=0.01")  # Prefect's first start
        return [_row(timed, file) for case in towns() if (file := find(case, public))]


def _row(timed: Bench, file: Path) -> Row:
    with_trials = _seconds(timed, NIGHTFLOW, file, "on")
    without = _seconds(timed, NIGHTFLOW, file, "off", "--set", "trials.enabled=false")
    row: Row = {"case": file.stem, "trials on, s": round(with_trials), "trials off, s": round(without)}
    if baseline := os.environ.get("NIGHTFLOW_BASELINE"):
        before = _seconds(timed, [baseline], file, "baseline")
        row["baseline, s"] = round(before)
        row["times faster, on and off"] = f"{before / with_trials:.1f}, {before / without:.1f}"
    if file.stem in _ON_ONE_CORE and hasattr(own := psutil.Process(), "cpu_affinity"):
        cores = own.cpu_affinity()
        own.cpu_affinity(cores[:1])
        row["all cores over one"] = f"{_seconds(timed, NIGHTFLOW, file, 'one') / with_trials:.2f}"
        own.cpu_affinity(cores)
    return row


def _seconds(timed: Bench, command: list[str], file: Path, out: str, *flags: str) -> float:
    """A run's seconds, less those of a fully cached one."""
    run = [*command, "run", file, "--out", f"{out}-{file.stem}", "--date", "2027-01-15", *flags]
    return timed(*run).seconds - timed(*run).seconds
