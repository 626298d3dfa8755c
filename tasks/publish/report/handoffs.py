"""Files for other programs: GeoJSON for QGIS, and tomorrow's settings for a spreadsheet."""

import csv
import io
import json
import re
from datetime import datetime
from typing import Any

import pandas as pd

from nightflow.tasks.publish.report import controls
from nightflow.tasks.publish.report.tables import Tables
from nightflow.tasks.publish.report.units import Unit

# What a spreadsheet would run as a formula, or turn into another number or a date.
_NOT_KEPT = re.compile(r"[=+\-@\t\r]|0\d+$|\d+[eE][+-]?\d+$|\d+[-/]\d+([-/]\d+)?$|\d+\.\d*0$|\d{16,}$")
_RUN_COLUMNS = ["network", "run_id", "plan_date"]


def handoff_files(tables: Tables) -> dict[str, bytes]:
    return _spreadsheets(tables) | _map_layers(tables)


def _spreadsheets(tables: Tables) -> dict[str, bytes]:
    """Columns are only ever added at the end. For a model in US units, those follow the columns in SI."""
    stopped = pd.DataFrame({"pump_id": tables.stopped_pumps, "speed": 0.0})
    stopped = stopped.assign(start=None, end=None)
    units, span = tables.units, {"start": "from_time", "end": "to_time"}
    clocks = {"from_clock": "from", "to_clock": "to"}

    def sheet(frame: pd.DataFrame, names: dict[str, str], **converted: tuple[str, Unit]) -> pd.DataFrame:
        shown = frame[list(names)].rename(columns=names).assign(timezone=tables.presentation.zone)
        for name, (column, unit) in converted.items() if tables.presentation.us_units else ():
            shown[f"{name}_{unit.name}"] = unit.of(frame[column]).round(2)
        return shown

    periods = controls.pump_periods(tables)
    gauges = sheet(
        periods,
        {"gauge_id": "gauge", "gauge_below_m": "gauge_below_m"},
        gauge_below=("gauge_below_m", units.pressure),
    )
    sheets = {
        "schedule.csv": sheet(
            pd.concat([controls.pump_runs(tables), stopped], ignore_index=True),
            {"pump_id": "pump", "on_clock": "on", "off_clock": "off", "speed": "speed"}
            | {"start": "on_time", "end": "off_time"},
        ),
        "pump_controls.csv": sheet(
            periods,
            {"pump_id": "pump", **clocks, "mode": "mode", "tank_id": "tank"}
            | _as_they_are("on_below_m", "off_above_m", "speed")
            | span
            | _as_they_are("with_it"),
            on_below=("on_below_m", units.length),
            off_above=("off_above_m", units.length),
        ).join(gauges.drop(columns="timezone")),
        "valve_settings.csv": sheet(
            controls.valve_hours(tables),
            {"link_id": "valve", "clock": "from"} | _as_they_are("state", "pressure_m") | span,
            pressure=("pressure_m", units.pressure),
        ),
        "valve_controls.csv": sheet(
            controls.valve_guards(tables),
            {"link_id": "valve", **clocks, "watches": "watches", "node_id": "sensor"}
            | _as_they_are("below_m", "above_l_s", "setting_m")
            | span,
            below=("below_m", units.pressure),
            above=("above_l_s", units.flow),
            setting=("setting_m", units.pressure),
        ),
    }
    return {name: _csv(frame) for name, frame in sheets.items()}


def _as_they_are(*columns: str) -> dict[str, str]:
    return {column: column for column in columns}


def _map_layers(tables: Tables) -> dict[str, bytes]:
    crs = tables.presentation.crs
    links, xy = tables("links").set_index("link_id"), tables("nodes").set_index("node_id")[["x", "y"]]
    lines = {
        link: [start, end]
        for link, start, end in zip(
            links.index,
            xy.loc[links.from_node].to_numpy().tolist(),
            xy.loc[links.to_node].to_numpy().tolist(),
            strict=True,
        )
        if pd.notna([*start, *end]).all()
    }
    middles = {
        link: [(a + b) / 2 for a, b in zip(*lines[link], strict=True)]
        for link in tables("devices").pipe_id
        if link in lines
    }
    district = tables("dma_nodes").set_index("node_id").dma
    start, end = (district.reindex(links[side]).to_numpy() for side in ("from_node", "to_node"))
    inside = {
        name: [lines[link] for link in links.index[(start == name) & (end == name)] if link in lines]
        for name in tables("dmas").dma
    }
    return {
        "devices.geojson": _geojson(tables("devices"), "pipe_id", "Point", middles, crs),
        "dmas.geojson": _geojson(tables("dmas"), "dma", "MultiLineString", inside, crs),
    }


def _csv(frame: pd.DataFrame) -> bytes:
    """With a byte-order mark, without which Excel misreads ids in other scripts."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(frame.columns)
    writer.writerows(map(_cell, row) for row in frame.itertuples(index=False))
    return buffer.getvalue().encode("utf-8-sig")


def _cell(value: Any) -> object:
    if pd.isna(value):
        return ""
    if isinstance(value, datetime):
        return value.isoformat(timespec="minutes")
    if isinstance(value, float):
        return round(value, 4)
    return f"'{value}" if isinstance(value, str) and _NOT_KEPT.match(value) else value


def _geojson(
    frame: pd.DataFrame, key: str, shape: str, coordinates: dict[str, Any], crs: str | None
) -> bytes:
    """A feature without coordinates has no geometry: a schematic must not pass for a place."""
    features = [
        {
            "type": "Feature",
            "properties": row,
            "geometry": (
                {"type": shape, "coordinates": coordinates[row[key]]} if coordinates.get(row[key]) else None
            ),
        }
        for row in json.loads(frame.drop(columns=_RUN_COLUMNS).to_json(orient="records"))
    ]
    collection: dict[str, Any] = {"type": "FeatureCollection", "features": features}
    if crs:
        collection["crs"] = {
            "type": "name",
            "properties": {"name": "urn:ogc:def:crs:" + crs.upper().replace(":", "::")},
        }
    return json.dumps(collection, ensure_ascii=False).encode()
