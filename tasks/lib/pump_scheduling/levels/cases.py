"""The network as a table of linear cases.

In one hour, and with one set of pumps running, the tanks' inflows, the running cost and the pressures are
nearly linear in the levels and in the demand. EPANET is probed for each such case when it is first met.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nightflow.datasets.clock import HOUR_S, HOURS
from nightflow.tasks.lib.hydraulics.arrays import Bools, Floats, Ints
from nightflow.tasks.lib.hydraulics.network import LinkKind, setting_unit
from nightflow.tasks.lib.hydraulics.results import CUT_OFF_M
from nightflow.tasks.lib.hydraulics.toolkit import LinkValue
from nightflow.tasks.lib.pump_scheduling.levels.owners import level_switches
from nightflow.tasks.lib.pump_scheduling.levels.watch import Watch
from nightflow.tasks.lib.pump_scheduling.limits import AT_LIMIT_M, is_full
from nightflow.tasks.lib.pump_scheduling.probe import Switches
from nightflow.tasks.lib.pump_scheduling.problem import SchedulingProblem
from nightflow.tasks.lib.pump_scheduling.timetable import HOUR_MIN, MINUTE_S, timetable_of

Singles = NDArray[np.float32]  # half the memory is twice the speed
_LEVEL_STEP_SHARE, _DEMAND_STEP = 0.25, 0.1  # over which slopes are taken
_CLASSES = 3  # of demand, and of price: the hours of one class share their slopes


class LinearCases:
    """The switches are the problem's `units`, and then the `others`: the links that stay on their levels.

    Whatever is on no level does as on the incoming day.
    """

    def __init__(self, problem: SchedulingProblem, units: Sequence[int], watch: Watch) -> None:
        self._problem, self._units, self._watch = problem, list(units), watch
        network, released, day = problem.network, problem.simulator.whole.network, problem.incoming
        self.others = list(level_switches(released).values())
        self._controlled = np.flatnonzero(released.controlled).tolist()
        self._timetable = timetable_of(day, problem.units)
        self._usual = problem.simulator.trajectory(self._timetable, rough=False)
        self._filling = np.flatnonzero(is_full(day).any(axis=0))  # each has a case in which it is full
        self._bits = HOURS * 2.0 ** np.arange(len(units) + len(self.others) + len(self._filling))
        self._price = (problem.tariff + problem.carbon[:, None]).reshape(HOURS, HOUR_MIN, -1).mean(axis=1)
        by_hour = np.column_stack([day.hourly(day.demand_m3_s), self._price.mean(axis=1)])
        self._classes = (_CLASSES * by_hour / np.abs(by_hour).max(axis=0).clip(1e-12)).round()
        self._slopes: dict[tuple[float, ...], Floats] = {}
        self._keys, self._rows = np.array([np.inf]), np.zeros(1, dtype=np.int64)  # sorted by key
        outputs = len(network.tanks) + 1 + len(watch.values_m(day.pressure_m[0]))
        self._table = np.zeros((HOURS, len(network.tanks) + 2, outputs), dtype=np.float32)

    def outputs(self, inputs: Singles, on: Bools, hour: Ints) -> Singles:
        """[day, output]: how fast each tank rises, the cost a second, and the watched values.

        `inputs` is [input, day]: the tanks' levels, the factor on demand, and 1. `on` is [switch, day].
        """
        full = inputs[self._filling] >= self._problem.network.max_level_m[self._filling, None] - AT_LIMIT_M
        rows = self._rows_of(self._bits @ np.concatenate([on, full]) + hour)
        return np.asarray(np.matmul(inputs.T.copy()[:, None], self._table.take(rows, axis=0))[:, 0])

    def _rows_of(self, keys: Floats) -> Ints:
        at = self._keys.searchsorted(keys)
        if len(new := keys[self._keys[at] != keys]):
            new = np.unique(new)
            rows, places = len(self._keys) - 1 + np.arange(len(new)), self._keys.searchsorted(new)
            while rows[-1] >= len(self._table):
                self._table = np.concatenate([self._table, self._table])
            self._table[rows] = [self._probed(*divmod(int(key), HOURS)) for key in new]
            self._keys, self._rows = np.insert(self._keys, places, new), np.insert(self._rows, places, rows)
            at = self._keys.searchsorted(keys)
        return np.asarray(self._rows[at])

    def _probed(self, code: int, hour: int) -> Floats:
        """[input, output], for the bits of `code`."""
        problem, network, time_s = self._problem, self._problem.network, hour * HOUR_S + HOUR_S // 2
        bits = [bool(code >> at & 1) for at in range(len(self._bits))]
        step = min(int(self._usual.day.times_s.searchsorted(time_s, "right")), len(self._usual.others)) - 1
        links = self._links(bits, time_s, step)

        def read(point: Floats) -> Floats | None:
            if not (found := problem.probe.read(time_s, point[:-1], *links, point[-1])):
                return None
            cost = (
                found.pump_kw @ self._price[hour] / HOUR_S + problem.prices.water_per_m3 * found.leakage_m3_s
            )
            rise_m_s = found.inflow_m3_s / network.tank_area_m2.clip(1e-6)
            return np.concatenate(
                [
                    rise_m_s,
                    [cost],
                    self._watch.values_m(found.pressure_m),
                ]
            )

        range_m = network.max_level_m - network.min_level_m
        middle_m = network.min_level_m + range_m / 2
        point = np.append((middle_m + self._usual.day.tank_level_m[step]) / 2, 1.0)
        steps = np.append(np.where(point[:-1] > middle_m, -1, 1) * _LEVEL_STEP_SHARE * range_m, _DEMAND_STEP)
        full = self._filling[bits[len(bits) - len(self._filling) :]]
        point[full], steps[full] = network.max_level_m[full], 0
        table = np.zeros(self._table.shape[1:])
        if (base := read(point)) is None:  # no plan should go where EPANET finds no balance
            table[-1, len(range_m) + 1 :] = CUT_OFF_M
            return table
        if (like := (code, *self._classes[hour])) not in self._slopes:
            for at in np.flatnonzero(steps):
                if (moved := read(point + steps * (np.arange(len(steps)) == at))) is not None:
                    table[at] = (moved - base) / steps[at]
            self._slopes[like] = table[:-1]
        return np.vstack([self._slopes[like], base - point @ self._slopes[like]])

    def _links(self, bits: list[bool], time_s: int, step: int) -> tuple[Floats, Switches]:
        """The speeds of the problem's pumps, and the other links, as a probe takes them."""
        problem, network = self._problem, self._problem.network
        speeds, others = self._timetable[time_s // MINUTE_S].copy(), list(self._usual.others[step])
        for unit, on in zip(self._units, bits, strict=False):
            speeds[unit] = problem.units[unit].usual_speed * on
        for one, below in zip(self.others, bits[len(self._units) :], strict=False):
            setting, kind = one.settings[not below], network.link_kind[one.link]
            state = LinkValue.SETTING, setting / setting_unit(network.units, kind)
            if np.isinf(setting) or kind <= LinkKind.PIPE:
                state = LinkValue.STATUS, float(setting > 0)
            others[self._controlled.index(one.link)] = state
        return speeds, tuple(others)
