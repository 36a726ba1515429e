"""The head's voltages: a model solved for the stored readings, with scenarios on top."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feederlens.agents.head.estimates import LearntModels
from feederlens.agents.protocol.publications import table_axes, table_values
from feederlens.agents.storage.store import Store
from feederlens.diagnosis.corrections import Shift
from feederlens.measurements.readings import Channels, Readings
from feederlens.measurements.results import CUT_OFF, Results, Statuses, no_statuses
from feederlens.network.arrays import Complexes, Floats, Times, hold_last, median
from feederlens.network.feeder import Feeder
from feederlens.network.topology import supplied
from feederlens.voltage.error_bars import with_error_bars
from feederlens.voltage.scenarios import Scenario, added_power
from feederlens.voltage.whatif import Solver

STAND_IN_MS = 86_400_000  # power read longer ago says no more than none
LEVEL_ROUNDS = 3  # each finds the head's voltage about 20 times better
MODEL_SLACK_V = 0.5  # beyond the meters' classes: more than a sound model's own error

NO_MODEL = "no model: too little has been learnt"
LAST_POWER = "power not read: the last stands in"
NO_POWER = "power not read: taken as zero"
NO_REACTIVE = "reactive power not read: taken as zero"
BESIDE_STAND_IN = "another meter's power was not read"
DISAGREES = "the model disagrees with the voltage read here"
NO_LEVEL = "no voltage read on this phase: the head is taken as nominal"


@dataclass(frozen=True, eq=False)
class Loading:
    """What the feeder drew at some ticks, with stand-ins for what was not read."""

    time: Times
    power_va: Complexes  # (ticks, connections)
    head_voltage_v: Floats  # (ticks, 3)
    voltage_v: Floats  # (ticks, connections): the model's for this loading; NaN with no model
    caveats: Statuses  # (ticks, connections)


class LiveVoltages:
    """The readings are corrected for the faults that were found along with the model, in `learnt`."""

    def __init__(self, feeder: Feeder, model: Feeder | None, learnt: LearntModels | None = None) -> None:
        self.model = model
        self.connections = (model or feeder).connections  # a meter on the wrong phase has its true one
        self._feeder, self._faulty = feeder, learnt if learnt and learnt.faults else None
        classes = np.array([meter.voltage_accuracy_pct for meter, _ in feeder.connections])
        self._tolerance_v = (
            classes + feeder.head.voltage_accuracy_pct
        ) / 100 * feeder.nominal_voltage_v + MODEL_SLACK_V
        self._supplied = supplied(feeder)
        self._solver = Solver(model) if model else None
        self.has_model = model is not None
        self.notes = self._solver.notes if self._solver else []

    def readings(self, store: Store, time_ms: NDArray[np.int64]) -> Readings:
        if self._faulty is None:
            return store.readings(time_ms)
        # A meter whose clock is off has its readings for these ticks under other times.
        shifts_ms = [remedy.ahead_ms for _, remedy in self._faulty.faults if isinstance(remedy, Shift)]
        wider_ms = np.unique(np.add.outer([0, *shifts_ms], time_ms))
        wider, at = self._faulty.correct(store.readings(wider_ms)), wider_ms.searchsorted(time_ms)
        return Readings(
            wider.time[at],
            Channels.unstack(wider.meters.stack()[at]),
            Channels.unstack(wider.head.stack()[at]),
        )

    def _last_powers(self, store: Store, before_ms: int) -> Floats:
        """As `Store.last_powers`, and corrected."""
        last = store.last_powers(before_ms, STAND_IN_MS)
        if self._faulty is None or not len(columns := np.flatnonzero(np.isfinite(last[:, 0]))):
            return last
        time_ms, ticks = np.unique(last[columns, 0].astype(np.int64), return_inverse=True)
        meters, head = (np.full((len(time_ms), count, 3), np.nan) for count in (len(last), 3))
        meters[ticks, columns, 1:] = last[columns, 1:]
        raw = Readings(time_ms.astype("datetime64[ms]"), Channels.unstack(meters), Channels.unstack(head))
        last[columns, 1:] = self._faulty.correct(raw).meters.stack()[ticks, columns, 1:]
        return last

    def loading(self, store: Store, time_ms: NDArray[np.int64]) -> Loading:
        readings = self.readings(store, time_ms)
        watts, var = readings.meters.active_power_w, readings.meters.reactive_power_var
        last_ms, last_w, last_var = self._last_powers(store, int(time_ms[0])).T
        held = hold_last(watts + 1j * np.nan_to_num(var), last_w + 1j * np.nan_to_num(last_var))
        read_ms = hold_last(np.where(np.isnan(watts), np.nan, time_ms[:, None]), last_ms)
        held[time_ms[:, None] - read_ms > STAND_IN_MS] = np.nan
        caveats = no_statuses(watts.shape)
        caveats[(np.isnan(watts) & self._supplied).any(axis=1)] = BESIDE_STAND_IN
        caveats[np.isnan(var)] = NO_REACTIVE
        caveats[np.isnan(watts)] = LAST_POWER
        caveats[np.isnan(held)] = NO_POWER
        power = np.nan_to_num(held)

        unread = np.isnan(readings.head.voltage_v)
        head = np.where(unread, self._feeder.nominal_voltage_v, readings.head.voltage_v)
        if (solver := self._solver) and (unread := unread & np.isin(range(3), solver.phase)).any():
            # Without the head's meter, its voltage is the one that makes the model meet the houses' readings.
            for _ in range(LEVEL_ROUNDS):
                error = readings.meters.voltage_v - solver.voltages(power, head)
                for phase in np.flatnonzero(unread.any(axis=0)):
                    head[:, phase] += unread[:, phase] * median(error[:, solver.phase == phase], axis=1)
            levelled = np.isfinite(error) @ (solver.phase[:, None] == range(3))
            caveats[(unread & ~levelled)[:, solver.phase]] = NO_LEVEL
        volts = solver.voltages(power, head) if solver else np.full(power.shape, np.nan)
        apart = np.abs(readings.meters.voltage_v - volts) > self._tolerance_v
        caveats[apart & (caveats != NO_POWER) & (caveats != LAST_POWER)] = DISAGREES
        return Loading(readings.time, power, head, volts, caveats)

    def results(
        self, loading: Loading, scenario: Scenario | None = None, *, error_bars: bool = False
    ) -> Results:
        if self._solver is None:
            status = np.full(loading.power_va.shape, NO_MODEL, dtype=object)
            status[:, ~self._supplied] = CUT_OFF
            return Results(loading.time, {"voltage_v": loading.voltage_v}, status)
        power, volts = loading.power_va, loading.voltage_v
        if scenario:
            power = power + added_power(self._feeder, scenario)
            volts = self._solver.voltages(power, loading.head_voltage_v)
        status = np.where(np.isnan(volts), self._solver.statuses(volts), loading.caveats)
        results = Results(loading.time, {"voltage_v": volts}, status)
        if error_bars:
            return with_error_bars(results, "voltage_v", self._solver.sigma_v(power, loading.head_voltage_v))
        return results

    def fields(
        self, store: Store, time_ms: NDArray[np.int64], scenarios: Sequence[Scenario]
    ) -> dict[str, Any]:
        """Of the `voltages` message for these ticks."""
        loading = self.loading(store, time_ms)
        base = self.results(loading)
        others = {each.name: table_values(self.results(loading, each)) for each in scenarios}
        table = table_axes(base, self.connections) | table_values(base)
        return {**table, "scenarios": others, "notes": self.notes}
