"""What happened: levels, pressures, flows and power, on the last day that the logs cover to its end."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from nightflow.datasets.clock import DAY_S, HOUR_S, HOURS
from nightflow.datasets.errors import InputError, LateError, some_of
from nightflow.datasets.feeds import vocabulary
from nightflow.datasets.feeds.context import FeedContext, ModelFacts
from nightflow.datasets.feeds.layout import FeedKind
from nightflow.datasets.feeds.levels import in_metres
from nightflow.datasets.feeds.table import Channel, FeedTable, open_feed
from nightflow.datasets.feeds.times import seconds_of
from nightflow.datasets.feeds.units import KW, L_S, METRES, PERCENT, Unit
from nightflow.datasets.feeds.values import LoggedSeries, Logs, Read
from nightflow.datasets.source import Source

# Each quantity's words, its own unit, and the dimensions that it may be logged in.
_QUANTITIES = {
    "level_m": (vocabulary.LEVEL, METRES, ("length",)),
    "pressure_m": (vocabulary.PRESSURE, METRES, ("pressure", "length")),
    "flow_l_s": (vocabulary.FLOW, L_S, ("flow",)),
    "power_kw": (vocabulary.POWER, KW, ("power",)),
}
_KIND = FeedKind(
    "reading",
    "value",
    vocabulary.LEVEL | vocabulary.PRESSURE | vocabulary.FLOW | vocabulary.POWER,
    ("length", "pressure", "flow", "power"),
    None,
    vocabulary.TANK | vocabulary.NODE | {"id", "pump", "link"},
    intervals=False,
)
_DAYS_BACK = 7
_HOURS_NEEDED = 18  # of a day's 24, the last among them, must have a reading


class UnfinishedLogsError(LateError):
    """The logs are there, but hold no whole day. That is no reason to stop tonight's plan."""


def read_logs(source: Source, context: FeedContext) -> Read[Logs]:
    model = context.model
    # A tag's model name may end in a quantity, where nothing else tells a pump's flow from its power.
    said = {tag: name.rpartition(" ") for tag, name in context.file.tags.items()}
    quantities = {tag: parts[2] for tag, parts in said.items() if parts[0] and parts[2] in _QUANTITIES}
    tags = context.file.tags | {tag: said[tag][0] for tag in quantities}
    context = replace(context, file=context.file.model_copy(update={"tags": tags}))
    ids = {*model.tanks, *model.junctions, *model.reservoirs, *model.links}
    table = open_feed(source, context, _KIND, ids)
    if not any(table.id_of(label) in ids for label in table.labels):
        example = {next(iter(table.labels), "TAG"): next(iter(model.tanks), min(ids))}
        raise InputError(
            f"{source.name} names nothing in the model. It has {some_of(table.labels)}."
            f" {table.advice(tags=example)}"
        )
    end_s = seconds_of(context.plan_date) + context.start_clock_s
    channels = table.channels(end_s - _DAYS_BACK * DAY_S, end_s, lambda label: table.id_of(label) in ids)
    back = _days_back(table, channels, end_s)
    start_s, series, used, units = end_s - back * DAY_S, dict[tuple[str, str], LoggedSeries](), [], []
    unused = [label for label in table.labels if table.id_of(label) not in ids]
    for channel in channels:
        name, time_s = str(table.id_of(channel.label)), channel.moments.wall_s - start_s
        good = np.isfinite(channel.values)
        if not (good & (time_s >= 0) & (time_s < DAY_S)).any():
            continue
        quantity = quantities.get(channel.label) or _quantity(channel, name, model)
        unit = _unit(table, channel, quantity) if quantity and _has(model, name, quantity) else None
        if not quantity or not unit or (name, quantity) in series:
            unused.append(f"{channel.label} {channel.quantity}".strip())
            continue
        channel = channel.where(good & (time_s >= -HOUR_S) & (time_s <= DAY_S + HOUR_S))
        values = channel.values * unit.size / _QUANTITIES[quantity][1].size
        if quantity == "level_m":
            values = in_metres(channel.values, unit, model.tanks[name])
        times_s, position = np.unique(channel.moments.wall_s - start_s, return_inverse=True)
        means = np.bincount(position, values) / np.bincount(position)
        series[name, quantity] = LoggedSeries(name, quantity, times_s, means)
        used.append(channel)
        units.append(unit)
    about_unused = (
        f"{some_of(unused)}: not a tank's level_m, a junction's pressure_m, a link's flow_l_s or a pump's"
        ' power_kw in the model. A tag may name both, as in tags = { "JT-1" = "PU1 power_kw" }.'
    )
    if not series:
        raise InputError(f"{source.name} has only {about_unused}")
    if unused:
        table.notes.append(f"Left out are {about_unused}")
    logs = Logs(
        source.name, context.plan_date - timedelta(back), tuple(series[key] for key in sorted(series))
    )
    return Read(logs, table.understood(used, units))


def _days_back(table: FeedTable, channels: list[Channel], end_s: int) -> int:
    """How many days before the plan day the last finished one is."""
    assert table.timeline
    logged = np.zeros((len(channels), _DAYS_BACK * HOURS), bool)
    for row, channel in zip(logged, channels, strict=True):
        hour = (channel.moments.wall_s[np.isfinite(channel.values)] - end_s) // HOUR_S
        row[hour[(hour < 0) & (hour >= -len(row))].astype(np.int64)] = True
    days = np.asarray(logged.any(axis=0)).reshape(_DAYS_BACK, HOURS)[::-1]
    finished = days[:, -1] & (days.sum(axis=1) >= _HOURS_NEEDED)
    if not finished.any() or not table.timeline.stamps.dated:
        raise UnfinishedLogsError(
            f"{table.grid.file} covers no whole day of the {_DAYS_BACK} before the plan day. {table.extent()}"
        )
    return int(np.argmax(finished)) + 1


def _has(model: ModelFacts, name: str, quantity: str) -> bool:
    """A reservoir's flow is what it gives."""
    if quantity == "flow_l_s":
        return name in model.links or name in model.reservoirs
    return name in {"level_m": model.tanks, "pressure_m": model.junctions, "power_kw": model.pumps}[quantity]


def _quantity(channel: Channel, name: str, model: ModelFacts) -> str | None:
    """By its name, or else as the only one that fits both the element and the unit."""
    for text in (channel.quantity, channel.column.name, channel.label.replace(name, "")):
        if named := [one for one, (words, _, _) in _QUANTITIES.items() if vocabulary.says(text, words)]:
            return named[0]
    if channel.quantity and not channel.unit:
        return None
    fitting = [
        quantity
        for quantity, (_, _, dimensions) in _QUANTITIES.items()
        if _has(model, name, quantity) and (not channel.unit or channel.unit.dimension in dimensions)
    ]
    return fitting[0] if len(fitting) == 1 else None


def _unit(table: FeedTable, channel: Channel, quantity: str) -> Unit | None:
    """The `unit` key is that of the quantities which it fits. None if the file's unit does not fit."""
    _, plain, dimensions = _QUANTITIES[quantity]
    stated = table.stated_unit
    unit = stated if stated and stated.dimension == dimensions[0] else channel.unit or plain
    return unit if unit.dimension in dimensions and (unit != PERCENT or quantity == "level_m") else None
