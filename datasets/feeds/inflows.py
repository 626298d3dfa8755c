"""Logged inflows: the DMAs' night flows, and the history that demand is forecast from."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from nightflow.datasets.clock import DAY_S, HOUR_S, HOURS
from nightflow.datasets.errors import InputError, LateError, some_of
from nightflow.datasets.feeds import vocabulary
from nightflow.datasets.feeds.context import FeedContext
from nightflow.datasets.feeds.doubts import doubt_flow, doubt_night_flow
from nightflow.datasets.feeds.layout import FeedKind
from nightflow.datasets.feeds.series import only_series, refuse_mixed, rivals
from nightflow.datasets.feeds.table import Channel, FeedTable, open_feed
from nightflow.datasets.feeds.times import seconds_of
from nightflow.datasets.feeds.units import L_S, M3_H, Unit, without_unit
from nightflow.datasets.feeds.values import History, NightFlows, Read
from nightflow.datasets.source import Source

_NIGHT_FLOW = FeedKind("flow", "inflow_l_s", vocabulary.FLOW, ("flow",), L_S, vocabulary.DMA)
_HISTORY = FeedKind("flow", "inflow_m3_h", vocabulary.FLOW | vocabulary.DEMAND, ("flow",), M3_H)
_ANY_HISTORY = replace(
    _HISTORY,
    words=vocabulary.MEASURES,
    dimensions=("flow", "length", "pressure", "power", "price", "other"),
    unit=Unit("its own", "other", 1),
    id_words=vocabulary.DMA,
)
_SILENT_DAYS = 7  # loggers that have been silent for longer are late
_NIGHTS = 28  # what a rise in night flow is measured against
_HISTORY_DAYS = 3 * 365


def _before_plan_day(table: FeedTable, days: int, tagged_only: bool = False) -> list[Channel]:
    """The series over the last `days`, each in order of time. Late, if all have long been silent."""
    assert table.timeline
    end_s, plan_date = seconds_of(table.context.plan_date), table.context.plan_date
    if not table.timeline.stamps.dated or table.timeline.dates_only:
        raise InputError(f"{table.grid.file}: each row needs a date and a time, such as 2026-03-31 18:00.")
    channels = []
    for channel in table.channels(end_s - days * DAY_S, end_s, table.id_of if tagged_only else bool):
        wall_s = channel.moments.wall_s
        kept = np.flatnonzero((wall_s < end_s) & (wall_s >= end_s - days * DAY_S))
        if len(kept):
            channels.append(channel.where(kept[np.argsort(wall_s[kept], kind="stable")]))
    for channel in channels:
        if np.isfinite(channel.values[channel.moments.wall_s >= end_s - _SILENT_DAYS * DAY_S]).any():
            return channels
    for channel in channels:
        if np.isnan(channel.values[-1]) and not isinstance(
            error := table.why_missing(channel, -1), LateError
        ):
            raise error
    raise LateError(
        f"{table.grid.file} does not cover the week before the plan day, {plan_date}. {table.extent()}"
    )


def read_night_flow(source: Source, context: FeedContext) -> Read[NightFlows]:
    table = open_feed(source, context, _NIGHT_FLOW)
    channels = _before_plan_day(table, max(_NIGHTS, context.nights) + _SILENT_DAYS + 1)
    channels = [channel for channel in channels if np.isfinite(channel.values).any()]
    if not table.id and [one.label for one in channels] == [_NIGHT_FLOW.column] and not context.file.tags:
        raise InputError(f"{source.name} has no column `dma`. Add one, or name it. {table.advice(id='...')}")
    meters: dict[str, list[pd.DataFrame]] = defaultdict(list)
    spare = []
    for channel in channels:
        dma = table.id_of(channel.label) or (channel.label if table.id else without_unit(channel.label))
        spare += [dma] * bool(context.file.tags and not table.id_of(channel.label))
        meters[dma] += _meters(table, channel)
    flows = pd.concat([_summed(table, dma, own).assign(dma=dma) for dma, own in meters.items()])
    flows = flows.sort_values("time_s", kind="stable")
    units = [table.unit_of(channel) for channel in channels]
    value = NightFlows(
        source.name,
        flows.time_s.to_numpy().astype(np.int64).astype("datetime64[s]"),
        tuple(flows.dma),
        flows.flow_l_s.to_numpy(),
        flows.row.to_numpy().astype(np.int64),
        units[0].name,
        table.stated_unit is not None,
        tuple(dict.fromkeys(spare)),
    )
    if context.model.demand_m3_h:
        input_l_s = (np.array(context.model.demand_m3_h) + context.model.leakage_m3_h) / L_S.size
        by_clock = np.roll(input_l_s, context.start_clock_s // HOUR_S)
        doubt_night_flow(value, meters.keys() - set(spare), by_clock, whole=False)
    return Read(value, table.understood(channels, units))


def _meters(table: FeedTable, channel: Channel) -> list[pd.DataFrame]:
    """A series in which most times come twice is two meters. A time that comes twice now and then is one."""
    flow_l_s = channel.values * table.unit_of(channel).size / L_S.size
    rows = pd.DataFrame(
        {"time_s": channel.moments.wall_s, "flow_l_s": flow_l_s, "row": table.grid.rows[channel.at]}
    )
    by_time = rows.groupby("time_s")
    count = int(by_time.size().mode().max())
    if count > 1 and (by_time.flow_l_s.nunique() <= 1).all():
        apart = (by_time.row.max() - by_time.row.min()).median() >= len(rows) / count
        reading = "one meter, exported more than once" if apart else "meters that agree, and summed"
        table.warnings.append(
            f"{channel.label} has each reading {count} times. They are taken as {reading}. A column `meter`"
            f" would say."
        )
        count = 1 if apart else count
    if count == 1:
        return [rows.dropna().groupby("time_s", as_index=False).agg({"flow_l_s": "mean", "row": "first"})]
    whole = by_time.flow_l_s.transform("size") == count
    return [meter.dropna() for _, meter in rows[whole].groupby(by_time.cumcount()[whole])]


def _summed(table: FeedTable, dma: str, meters: list[pd.DataFrame]) -> pd.DataFrame:
    """Over the step of the slowest meter. A time that one of them lacks is left out."""
    if len(meters) == 1:
        return meters[0]
    table.notes.append(f"The {len(meters)} meters of {dma} are summed.")
    step_s = min(max(np.nan_to_num(meter.time_s.diff().median(), nan=60) for meter in meters), HOUR_S)
    step_s = max(round(step_s / 60), 1) * 60
    slots = [meter.groupby((meter.time_s + 5) // step_s * step_s) for meter in meters]
    flow_l_s = pd.concat([slot.flow_l_s.mean() for slot in slots], axis=1).sum(axis=1, skipna=False)
    return (
        pd.DataFrame({"flow_l_s": flow_l_s, "row": slots[0].row.first()})
        .dropna()
        .rename_axis("time_s")
        .reset_index()
    )


def read_history(source: Source, context: FeedContext) -> Read[History]:
    """The system's input in m³/h: one series, or the sum of those that `tags` names."""
    table = open_feed(source, context, _HISTORY)
    channels = _before_plan_day(table, _HISTORY_DAYS, tagged_only=bool(context.file.tags))
    if not context.file.tags:
        channels = [only_series(table, channels)]
    elif silent := [tag for tag in context.file.tags if not any(tag in one.label for one in channels)]:
        raise LateError(f"{source.name} has no reading of {some_of(silent)}, which {context.key}.tags names.")
    elif len(channels) > 1:
        table.notes.append(f"Its {len(channels)} meters are summed.")
    units = [table.unit_of(channel) for channel in channels]
    hourly = _hourly(table, channels)
    total = np.tensordot([unit.size for unit in units], hourly.values, 1)
    if np.isfinite(total[-_SILENT_DAYS:]).sum() < HOURS // 2:
        raise LateError(f"{source.name} has under half a day of readings in the week before the plan day.")
    if context.model.demand_m3_h:
        recent = total[-2 * _SILENT_DAYS :]
        # Medians by hour, since spikes and a logger's zeros are still in.
        mean_m3_h = pd.DataFrame(np.where(recent > 0, recent, np.nan)).median().mean()
        if np.isnan(mean_m3_h):
            raise LateError(f"{source.name} has only zeros in the two weeks before the plan day.")
        doubt_flow(
            table, mean_m3_h, float(np.mean(context.model.demand_m3_h)) + context.model.leakage_m3_h, units[0]
        )
    return Read(
        replace(hourly, names=(_HISTORY.column,), values=total[None]), table.understood(channels, units)
    )


def read_every_history(source: Source, context: FeedContext) -> Read[History]:
    """Each series of the file, under its own name and in its own unit."""
    table = open_feed(source, context, _ANY_HISTORY)
    channels = _before_plan_day(table, _HISTORY_DAYS)
    read = [channel for channel in channels if np.isfinite(channel.values).any()]
    return Read(
        _hourly(table, channels), table.understood(read, [table.unit_of(channel) for channel in read])
    )


def _hourly(table: FeedTable, channels: list[Channel]) -> History:
    end_s = seconds_of(table.context.plan_date)
    first_s = min(channel.moments.wall_s[0] for channel in channels) // DAY_S * DAY_S
    hours = int(end_s - first_s) // HOUR_S
    values = np.full((len(channels), hours), np.nan)
    for row, channel in zip(values, channels, strict=True):
        good = channel.where(np.isfinite(channel.values))
        if len(again := rivals(table, good)) * 4 > len(good.at):
            refuse_mixed(table, good, again)
        hour = ((good.moments.wall_s - first_s) // HOUR_S).astype(np.int64)
        if len(steps := np.diff(np.unique(hour))) and steps.min() > 1:
            raise InputError(f"{table.grid.file}: `{channel.label}` must be logged hourly or finer.")
        count = np.bincount(hour, minlength=hours)
        np.divide(np.bincount(hour, good.values, hours), count, out=row, where=count > 0)
    names = tuple(channel.label for channel in channels)
    return History(table.grid.file, table.context.plan_date, names, values.reshape(len(names), -1, HOURS))
