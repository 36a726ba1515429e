"""What a meter agent learns from its own readings alone: its impedance from the source, and its headroom."""

from __future__ import annotations

from typing import Any

import numpy as np

from feederlens.agents.protocol.rows import CHANNELS, READINGS_LAYOUT, Rows, joined
from feederlens.agents.protocol.source_report import source_report
from feederlens.agents.protocol.streams import DAY_MS
from feederlens.agents.storage.meter_state import StoredSteps
from feederlens.estimation.one_meter.headroom import DailyExtremes, headroom_w
from feederlens.estimation.one_meter.impedance import CannotSayError, source_impedance
from feederlens.estimation.one_meter.steps import OVERLAP_TICKS, StepSums
from feederlens.measurements.bad_data import plausible_powers, plausible_voltages
from feederlens.network.arrays import Floats
from feederlens.network.feeder import Meter
from feederlens.network.phases import phase_indices

# Readings wait for a batch, so that a spike stands out among them. A batch costs hardly more than a tick, so
# one of short ticks takes some hours of them, within these counts.
BATCH_MS, BATCH_TICKS = 4 * 3_600_000, (48, 240)


class SourceLearner:
    def __init__(
        self, meter: Meter, nominal_voltage_v: float, band_v: tuple[float, float], half_life_days: float
    ) -> None:
        self._meter, self._nominal_v, self._band_v = meter, nominal_voltage_v, band_v
        self._half_life_ms = half_life_days * DAY_MS
        self._meaning = f"{meter.phases} {meter.voltage_sampling}"
        self.forget()

    def forget(self) -> None:
        self._sums, self._extremes = StepSums.empty(), DailyExtremes.empty(len(self._meter.phases))
        self._waiting: Rows = np.empty(0, READINGS_LAYOUT)

    def update(self, rows: Rows) -> None:
        """Take the next readings. The batches are the same however those are cut into calls."""
        waiting = joined(READINGS_LAYOUT, [self._waiting, rows])
        fewest, most = (each + OVERLAP_TICKS for each in BATCH_TICKS)
        while len(waiting) >= fewest:
            time_ms = waiting["time_ms"][:most]
            full = np.flatnonzero(np.abs(time_ms[fewest - 1 :] - time_ms[0]) >= BATCH_MS)
            if (size := fewest + int(full[0]) if len(full) else most) > len(waiting):
                break
            self._learn(waiting[:size])
            waiting = waiting[size - OVERLAP_TICKS :]
        self._waiting = waiting

    def _learn(self, rows: Rows) -> None:
        time_ms, (volts, watts, var) = rows["time_ms"], self._channels(rows)
        # A gap counts as a day at most, or one tick from a wrong clock would wipe out all that was learnt.
        elapsed_ms = np.diff(time_ms[OVERLAP_TICKS - 1 :]).clip(0, DAY_MS).sum()
        sums = self._sums.faded(0.5 ** (elapsed_ms / self._half_life_ms))
        self._sums = sums.added(self._meter, time_ms, volts, watts, var)
        self._extremes = self._extremes.added(time_ms, volts)

    def _channels(self, rows: Rows) -> tuple[Floats, Floats, Floats]:
        """The voltage, active and reactive power of its own phases, without error codes and power cuts."""
        volts, watts, var = (rows[name][:, phase_indices(self._meter.phases)] for name in CHANNELS)
        return plausible_voltages(volts, self._nominal_v), plausible_powers(watts), plausible_powers(var)

    def report(self) -> dict[str, Any]:
        """The `source` of its `lines` message."""
        found = rooms = reason = None
        extremes, waiting = self._extremes, self._waiting
        if len(waiting) > OVERLAP_TICKS:  # the worst voltage may be among the latest
            extremes = extremes.added(waiting["time_ms"], self._channels(waiting)[0])
        try:
            found = source_impedance(self._meter, self._sums)
            rooms = headroom_w(self._meter, found, extremes, self._band_v)
        except CannotSayError as error:
            reason = str(error)
        return source_report(self._meter, self._nominal_v, self._band_v, found, rooms, reason)

    def stored(self) -> StoredSteps:
        return StoredSteps(self._meaning, self._sums, self._extremes, self._waiting)

    def restore(self, stored: StoredSteps | None) -> None:
        """Sums of other phases, or of another way of reading the voltage, are of no use."""
        if stored and stored.meaning == self._meaning:
            _, self._sums, self._extremes, self._waiting = stored
