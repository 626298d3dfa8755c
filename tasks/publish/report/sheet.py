"""The operator's sheet: what to key in for tomorrow, what to expect, and what to do if the day differs."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import groupby
from operator import itemgetter
from typing import Any

import pandas as pd

from nightflow.datasets.clock import DAY_S, HOURS
from nightflow.tasks.publish.report import controls
from nightflow.tasks.publish.report.headline import urgent_warnings
from nightflow.tasks.publish.report.tables import Tables
from nightflow.tasks.publish.report.units import DisplayUnits, Unit
from nightflow.tasks.publish.report.wording import figure, listed, long_date

_LINES_ON_A_PAGE = 110  # in the ordinary type; a longer sheet is set small, in more columns
_NOTE_LINE_CHARACTERS = 40
_KEYED_PLACES = 2


@dataclass(frozen=True)
class Block:
    """One pump, one valve, or the tanks."""

    title: str
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Sheet:
    period: str
    verdict: str
    cautions: list[str]
    blocks: list[Block]
    instructions: list[tuple[str, str]]  # an event, and what to do

    @property
    def dense(self) -> bool:
        notes = sum(len(note) // _NOTE_LINE_CHARACTERS + 1 for block in self.blocks for note in block.notes)
        return notes + sum(len(block.rows) + 3 for block in self.blocks) > _LINES_ON_A_PAGE


def operators_sheet(tables: Tables) -> Sheet:
    start, end, trials = tables.moment(0), tables.moment(DAY_S), tables("trials", "operate")
    offsets = " and then ".join(dict.fromkeys(f"UTC{one.isoformat()[-6:]}" for one in (start, end)))
    period = (
        f"From {long_date(start)}, {start:%H:%M}, to {long_date(end)}, {end:%H:%M}."
        f" Times are by the clock in {tables.presentation.zone} ({offsets})."
    )
    held = bool(len(trials) and trials.held.all())
    verdict = f"This plan held in all {len(trials)} trials."
    if not held:
        verdict = "This plan FAILED a trial." if len(trials) else "This plan was not tried on any other day."
    cautions = urgent_warnings(tables, of_tomorrow=True)[:2]
    if start.utcoffset() != end.utcoffset():
        cautions.insert(0, "The clocks change on this day. The plan has 24 hours, so watch the tanks.")
    blocks = [*_pumps(tables), *_valves(tables), *_tanks(tables)]
    return Sheet(period, verdict, cautions, blocks, list(_instructions(tables, held)))


def _when(moment: datetime) -> str:
    return f"{moment.day} {moment:%b %H:%M}"


def _speed(speed: float) -> str:
    return "" if speed in (0, 1) else f" at {speed * 100:g}% speed"


def _pumps(tables: Tables) -> Iterator[Block]:
    runs, periods, level = controls.pump_runs(tables), controls.pump_periods(tables), tables.units.length
    for pump in dict.fromkeys([*periods.pump_id, *runs.pump_id, *tables.stopped_pumps]):
        own, spans = periods[periods.pump_id == pump], []
        for day, same in groupby(runs[runs.pump_id == pump].itertuples(), lambda run: run.start.date()):
            times = ", ".join(f"{run.start:%H:%M}–{run.end:%H:%M}{_speed(run.speed)}" for run in same)
            spans.append(f"on {day.day} {day:%b}: {times}")
        expected = f"Expected to run {'; '.join(spans)}." if spans else "Expected to stay off."
        if own.empty:
            yield Block(f"Pump {pump}", notes=[f"Its present controls stay. {expected}"])
            continue
        tanks, rows = list(own.tank_id.dropna().unique()), []
        for period in own.itertuples():
            cells = [f"{period.mode}{_speed(period.speed)}"]
            if period.mode == "levels":
                cells = [
                    figure(level.of(one), _KEYED_PLACES) for one in (period.on_below_m, period.off_above_m)
                ]
                cells[1] += f" in {period.tank_id}" * (len(tanks) > 1) + _speed(period.speed)
            rows.append([_when(period.start), *cells])
        header = [f"Start below, {level.name}", f"Stop above, {level.name}"] if tanks else ["State"]
        by = f"the level of tank {listed(tanks)}" if tanks else "the clock"
        switches = own.dropna(subset="gauge_id").head(1).itertuples()
        notes = [*(_pressure_start(tables.units, one) for one in switches), *own.with_it.dropna().unique()]
        yield Block(f"Pump {pump}, by {by}", ["From", *header], rows, [*notes, expected])


def _pressure_start(units: DisplayUnits, period: Any) -> str:
    below = f"{figure(units.pressure.of(period.gauge_below_m), _KEYED_PLACES)} {units.pressure.name}"
    return (
        f"At any time, start it if junction {period.gauge_id} is below {below}."
        " Let it run on for 15 minutes, so that it does not hunt."
    )


def _valves(tables: Tables) -> Iterator[Block]:
    """A guard that is the same all day is a note. One that changes by the clock is a column."""
    units, guards = tables.units, controls.valve_guards(tables)
    for valve, hours in controls.valve_hours(tables).groupby("link_id", sort=False):
        header, notes = ["From", f"Outlet, {units.pressure.name}"], []
        settings = [figure(units.pressure.of(one), _KEYED_PLACES) for one in hours.pressure_m]
        columns = [
            [one if state == "set" else state for one, state in zip(settings, hours.state, strict=True)]
        ]
        for _, same in guards[guards.link_id == valve].groupby("node_id", sort=False, dropna=False):
            periods = list(same.itertuples())
            if len(periods) == 1:
                notes.append(guard_in_words(units, periods[0]))
                continue
            watched, unit, _ = _trigger(units, periods[0])
            actions = {_action(units, one) for one in periods}
            header.append(f"Guard {len(columns)}, {unit.name}")
            then = next(iter(actions)) if len(actions) == 1 else "do as it says"
            notes.append(f"Guard {len(columns)}: if {watched} that column, {then}.")
            columns.append([_threshold_at(units, periods, start, len(actions) > 1) for start in hours.start])
        by_hour = zip(hours.start, zip(*columns, strict=True), strict=True)
        rows = [[_when(next(same)[0]), *cells] for cells, same in groupby(by_hour, itemgetter(1))]
        yield Block(f"PRV {valve}", header, rows, notes)


def _trigger(units: DisplayUnits, guard: Any) -> tuple[str, Unit, float]:
    if guard.watches == "pressure":
        return f"junction {guard.node_id} is below", units.pressure, guard.below_m
    return "its flow is above", units.flow, guard.above_l_s


def _action(units: DisplayUnits, guard: Any) -> str:
    return (
        "open fully" if pd.isna(guard.setting_m) else f"hold {units.pressure(guard.setting_m, _KEYED_PLACES)}"
    )


def _threshold_at(units: DisplayUnits, periods: list[Any], moment: datetime, with_action: bool) -> str:
    for guard in periods:
        if any(guard.start <= moment + timedelta(days) < guard.end for days in (0, 1)):
            _, unit, threshold = _trigger(units, guard)
            return figure(unit.of(threshold), _KEYED_PLACES) + f": {_action(units, guard)}" * with_action
    return "–"


def guard_in_words(units: DisplayUnits, guard: Any) -> str:
    """Of a row of `valve_controls`."""
    span = "" if guard.from_clock == guard.to_clock else f" from {guard.from_clock} to {guard.to_clock}"
    watched, unit, threshold = _trigger(units, guard)
    return f"Guard{span}: if {watched} {unit(threshold, _KEYED_PLACES)}, {_action(units, guard)}."


def _tanks(tables: Tables) -> Iterator[Block]:
    levels_m = tables("tank_hours", "operate").pivot(index="hour", columns="tank_id", values="level_m")
    if levels_m.empty:
        return
    bands, unit = tables("trial_bands", "operate"), tables.units.length
    columns = {"Start": levels_m.loc[0], "Lowest": levels_m.min(), "End": levels_m.loc[HOURS]}
    if len(bands):
        columns["Alarm"] = bands[bands.quantity == "level_m"].groupby("node_id").low_m.min()
    rows = [
        [tank, *(figure(unit.of(one.get(tank, float("nan"))), 1) for one in columns.values())]
        for tank in levels_m
    ]
    yield Block(f"Expected tank levels, {unit.name}", ["Tank", *columns], rows)


def _instructions(tables: Tables, held: bool) -> Iterator[tuple[str, str]]:
    periods, has_tanks = tables("pump_controls", "operate"), not tables("tank_hours").empty
    if (periods["mode"] == "levels").any():
        yield (
            "A pump switches on its level, at another time than expected.",
            "That is its guard at work. Leave it: the levels are the plan, and the runs only a forecast.",
        )
    if has_tanks and len(tables("trial_bands", "operate")):
        yield (
            "A tank falls below its alarm level.",
            "The day is worse than any trial. Run its pumps, return to the usual controls, and look for"
            " a burst.",
        )
    elif has_tanks:
        yield (
            "A tank falls well below its lowest level here.",
            "Run its pumps, and return to the usual controls.",
        )
    if len(tables("valve_controls", "operate")):
        yield (
            "A valve's guard acts.",
            "Leave it: the valve returns to its timetable on the next hour. If it acts again at once, look"
            " for a fire, an open hydrant or a burst.",
        )
    repeat = "Keep these settings, which held for seven days in the trials."
    yield "No new sheet comes.", repeat if held else "Return to the usual controls at the end of this day."
