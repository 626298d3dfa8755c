"""Whole default runs, as a user waits for them, and a night's run with the design cached.

If NIGHTFLOW_BASELINE names another installation's `nightflow` command, that is timed too.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from cases import Row, find, towns
from commands import NIGHTFLOW, Bench, Cost, bench

from nightflow.datasets.source import read_source
from nightflow.tasks.prepare.ingest.reading import read_model

_COMPARED = ("van_zyl", "ky4", "c_town", "Net6")  # with the trials off, and with the baseline
_ON_ONE_CORE, _BY_NIGHT = ("ky4", "Net6"), ("Net6",)
_DATE = "2027-01-15"
# A winter's day on a spot market, by the hour.
_PRICES = (
    *(0.09, 0.08, 0.07, 0.07, 0.08, 0.10, 0.15, 0.21, 0.22, 0.18, 0.15, 0.13),
    *(0.12, 0.12, 0.13, 0.16, 0.21, 0.28, 0.30, 0.26, 0.20, 0.16, 0.13, 0.10),
)
_LEVEL_SHIFT = 0.1  # of its range: the most by which a tank's reading differs from the model's level


def measure(public: Path) -> list[Row]:
    with bench() as timed:
        timed(*NIGHTFLOW, "run", find("Net1", public), "--set", "search.effort=0.01")  # Prefect's first start
        return [row for case in towns() if (file := find(case, public)) for row in _rows(timed, file)]


def _rows(timed: Bench, file: Path) -> list[Row]:
    case, baseline = file.stem, os.environ.get("NIGHTFLOW_BASELINE") if file.stem in _COMPARED else None
    before = _cost(timed, [baseline], file, "baseline") if baseline else None
    usual = _cost(timed, NIGHTFLOW, file, "on")
    rows = [_row(case, "trials on", usual, before)]
    if case in _COMPARED:
        without = _cost(timed, NIGHTFLOW, file, "off", "--set", "trials.enabled=false")
        rows.append(_row(case, "trials off", without, before))
    if case in _BY_NIGHT:
        feeds = _feeds(file, timed.folder)
        before = _cost(timed, [baseline], file, "baseline", *feeds) if baseline else None
        rows.append(_row(case, "new prices and levels", _cost(timed, NIGHTFLOW, file, "on", *feeds), before))
    if case in _ON_ONE_CORE and hasattr(own := psutil.Process(), "cpu_affinity"):
        cores = own.cpu_affinity()
        own.cpu_affinity(cores[:1])
        rows.append(_row(case, "trials on, against one core", usual, _cost(timed, NIGHTFLOW, file, "one")))
        own.cpu_affinity(cores)
    return rows


def _row(case: str, run: str, cost: Cost, before: Cost | None) -> Row:
    return {
        "case": case,
        "run": run,
        "seconds": round(cost.seconds),
        "peak MB": round(cost.peak_mb),
        "seconds to compare with": before and round(before.seconds),
        "times faster": before and f"{before.seconds / cost.seconds:.2f}",
    }


def _cost(timed: Bench, command: list[str], file: Path, out: str, *flags: str) -> Cost:
    """A run's seconds are less those of a fully cached one."""
    run = [*command, "run", file, "--out", f"{out}-{file.stem}", "--date", _DATE, *flags]
    first = timed(*run, watch_memory=True)
    return replace(first, seconds=first.seconds - timed(*run).seconds)


def _feeds(file: Path, folder: Path) -> list[str]:
    """The flags for a day's prices and tank levels, which are written into `folder`."""
    network = read_model(read_source(file)).model.network
    range_m = network.max_level_m - network.min_level_m
    shifts_m = _LEVEL_SHIFT * range_m * np.random.default_rng(0).uniform(-1, 1, len(range_m))
    levels_m = (network.start_level_m + shifts_m).clip(network.min_level_m, network.max_level_m)
    readings = (
        f"{network.node_ids[tank]},{level_m:.3f}"
        for tank, level_m in zip(network.tanks, levels_m, strict=True)
    )
    prices = (f"{_DATE} {hour:02}:00,{price}" for hour, price in enumerate(_PRICES))
    flags = []
    for feed, lines in (("prices", ["time,price", *prices]), ("tank_levels", ["tank,level_m", *readings])):
        (path := folder / f"{feed}.csv").write_text("\n".join(lines), encoding="utf-8")
        flags += ["--set", f"feeds.{feed}='{path}'"]
    return flags
