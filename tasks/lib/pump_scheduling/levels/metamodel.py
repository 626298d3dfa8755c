"""A metamodel of the pumps and tanks, which runs thousands of days at once on a table of linear cases.

Every day keeps its own clock, and steps to its next switch as EPANET does. A search steers by this; only
EPANET judges.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from nightflow.datasets.clock import DAY_S, HOUR_S, HOURS
from nightflow.tasks.lib.hydraulics.arrays import Bools, Floats, Ints
from nightflow.tasks.lib.hydraulics.feedback import RULE_STEP_S
from nightflow.tasks.lib.hydraulics.network import LinkKind, Status
from nightflow.tasks.lib.pump_scheduling.levels.cases import LinearCases, Singles
from nightflow.tasks.lib.pump_scheduling.levels.owners import level_switches, period_edges_min
from nightflow.tasks.lib.pump_scheduling.levels.watch import Watch
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.timetable import DAY_MIN, HOUR_MIN, MINUTE_S
from nightflow.tasks.lib.trials.days import TRIAL_STEP_S

# A plan is [pump, period, trigger]. The last trigger is a gauge's pressure, and the same in every period.
ON, OFF, GAUGE = range(3)
NO_START_M = -1e6
_CHATTER = 10  # starts in a step
_HAIR_M = 1e-4


@dataclass(frozen=True, eq=False)
class Days:
    """What many days came to. The last axis is the day."""

    end_m: Singles  # [tank, day]
    hourly_m: Singles  # [hour, tank, day], as each hour begins
    on: Bools  # [switch, day], as they end
    lowest_m: Singles  # [tank, day]; these go on past a tank's limits, to show how far it would
    highest_m: Singles
    least_m: Singles  # [watched value, day]
    cost: Singles
    starts: Ints  # [pump, day], counted around midnight
    short_s: Singles  # [pump, day]: by which its runs and rests fall short of the least length

    def __getitem__(self, days: Ints) -> "Days":
        return Days(*(getattr(self, one.name)[..., days] for one in fields(self)))


class Metamodel:
    """`units` are the problem's pumps that run on levels."""

    def __init__(self, problem: SchedulingProblem, units: Sequence[int], watch: Watch) -> None:
        self._network = network = problem.network
        self._cases, own = LinearCases(problem, units, watch), level_switches(network)
        others, links = self._cases.others, [one.link for one in self._cases.others]
        self.tanks = np.array([one.tank for one in (*(own[problem.units[at].link] for at in units), *others)])
        self._others_m = np.array([one.levels_m for one in others]).reshape(-1, 1, 2)
        self._first_on = np.array(
            [problem.incoming.pump_speed[0, problem.units[at].pump] > 0 for at in units]
            + [(network.initial_status[one.link] != Status.CLOSED) == (one.settings[0] > 0) for one in others]
        )[:, None]
        # A regulating valve begins each day as the model states it.
        keeps = np.isin(network.link_kind[links], (LinkKind.PIPE, LinkKind.PUMP, LinkKind.TCV))
        self._remembers = np.append(np.ones(len(units), dtype=bool), keeps)[:, None]
        self._gauges = [
            len(network.tanks) + 1 + (watch.nodes.tolist().index(one.node) if one else 0)
            for one in watch.gauges
        ]
        self._ends_s = np.array(period_edges_min(problem)[1:], dtype=np.float32) * MINUTE_S
        self._period_at = np.searchsorted(period_edges_min(problem)[1:-1], np.arange(DAY_MIN + 1), "right")
        self._shortest_s = max(problem.shortest_min(True), problem.shortest_min(False)) * MINUTE_S

    def run(self, plans: Floats, which: Ints, factors: Floats, start: Floats | Days) -> Days:
        """By day: `which` plan runs, the `factors` on each hour's demand, and levels or the day before."""
        network, (_, pumps, periods, _), days = self._network, plans.shape, np.arange(len(which))
        others_m = np.broadcast_to(self._others_m, (len(plans), len(self._others_m), periods, 2))
        triggers_m = np.concatenate([plans[..., :GAUGE], others_m], axis=1).transpose(3, 1, 0, 2)
        triggers_m = triggers_m.astype(np.float32).reshape(2, len(self.tanks), -1)
        gauge_m, tanks = plans[which, :, 0, GAUGE].T, len(network.tanks)
        bottom_m, top_m = np.array([network.min_level_m, network.max_level_m], dtype=np.float32)[..., None]
        inputs, on = (
            np.ones((tanks + 2, len(days)), dtype=np.float32),
            self._first_on.repeat(len(days), axis=1),
        )
        level_m = inputs[:tanks]
        level_m[:] = start.end_m if isinstance(start, Days) else start
        if isinstance(start, Days):
            on = np.where(self._remembers, start.on, on)
        lowest_m, highest_m, beyond_m = level_m + np.inf, level_m - np.inf, 0 * level_m
        time_s, cost = np.zeros((2, len(days)), dtype=np.float32)
        least_m = np.full_like(self._cases.outputs(inputs, on, 0 * days)[:, tanks + 1 :], np.inf)
        switching, hourly_m = None, np.empty((HOURS + 1, len(days), tanks), dtype=np.float32)
        while (going := time_s < DAY_S).any():
            minute = (time_s // MINUTE_S).astype(np.int64)
            hour, seen_m = (minute // HOUR_MIN).clip(max=HOURS - 1), level_m[self.tanks]
            on_m, off_m = triggers_m.take(which * periods + (period := self._period_at[minute]), axis=2)
            high, before = seen_m >= off_m - _HAIR_M, on
            on = on ^ (going & ((on & high) | (~on & ~high & (seen_m <= on_m + _HAIR_M))))
            inputs[tanks] = factors[hour, days]
            next_hour = np.ceil(time_s / HOUR_S).astype(np.int64)  # the last step to write is on the hour
            hourly_m[next_hour, days] = level_m.T
            outputs = self._cases.outputs(inputs, on, hour)
            if (low := going & ~on[:pumps] & (gauge_m > outputs[:, self._gauges].T)).any():
                on[:pumps] |= low & ~high[:pumps]
                again = np.flatnonzero(low.any(axis=0))
                outputs[again] = self._cases.outputs(inputs[:, again], on[:, again], hour[again])
            switching = switching or _Switching(before := on, pumps, self._shortest_s)
            switching.note(before, on, time_s)
            switching.starts += _CHATTER * (low & high[:pumps])  # the gauge and the level are at odds
            np.minimum(least_m, outputs[:, tanks + 1 :], out=least_m, where=going[:, None])
            rise_m_s = outputs[:, :tanks].T.copy()
            ahead_m = np.where(on, off_m, on_m) - seen_m
            soonest = (rise_m_s[self.tanks] * ahead_m / (ahead_m**2 + _HAIR_M**2)).max(axis=0).clip(1e-9)
            due_s = np.minimum(TRIAL_STEP_S - time_s % TRIAL_STEP_S, self._ends_s[period] - time_s)
            span_s = going * np.minimum(due_s, np.ceil(1 / soonest).clip(RULE_STEP_S))
            level_m += rise_m_s * span_s
            reached_m = level_m + beyond_m
            np.clip(level_m, bottom_m, top_m, out=level_m)
            beyond_m = (reached_m - level_m) * ((level_m == bottom_m) | (level_m == top_m))
            np.minimum(lowest_m, reached_m, out=lowest_m)
            np.maximum(highest_m, reached_m, out=highest_m)
            cost += outputs[:, tanks] * span_s
            time_s += span_s
        assert switching
        starts = switching.starts + (switching.first & ~on[:pumps])
        return Days(
            level_m,
            hourly_m[:HOURS].transpose(0, 2, 1),
            on,
            lowest_m,
            highest_m,
            least_m.T,
            cost,
            starts,
            switching.short_s,
        )


class _Switching:
    """The pumps' starts, and their runs and rests that are too short. Arrays are [pump, day]."""

    def __init__(self, on: Bools, pumps: int, shortest_s: int) -> None:
        self.first, self._shortest_s = on[:pumps], shortest_s
        self.starts = np.zeros(self.first.shape, dtype=np.int64)
        self.short_s, self._free_from_s = np.zeros((2, *self.first.shape), dtype=np.float32)

    def note(self, before: Bools, on: Bools, time_s: Singles) -> None:
        where = np.nonzero((before != on)[: len(self.first)])
        self.starts[where] += on[where]
        self.short_s[where] += (self._free_from_s[where] - time_s[where[1]]).clip(0)
        self._free_from_s[where] = time_s[where[1]] + self._shortest_s
