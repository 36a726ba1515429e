"""A finished run's voltages: the model's beside those read, over time and at its worst moments."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from feederlens.dashboard.moment import disagree, reading_shown
from feederlens.dashboard.plain import Document, numbers, time_text
from feederlens.measurements.readings import Readings, time_texts
from feederlens.measurements.results import CUT_OFF, Results
from feederlens.network.arrays import Bools, Floats, Ints, hold_last, median
from feederlens.network.feeder import Feeder, meter_columns
from feederlens.voltage.whatif import Solver

TREND_POINTS = 720  # about one for each two pixels
MOST_HELD_MS = 3_600_000  # a power read longer ago says too little to solve the feeder with
READ_PCT = 95.0  # of the ticks, above which a meter's gaps are not worth a mention
MISFIT_PCT = 1.0  # of the readings; spikes and stand-ins leave a sound model well under this
NOT_SOLVED = "no model voltage: the head's voltage or a meter's power was not read, or there is no solution"
HELD = "a power was not read: another tick's stands in"


@dataclass(frozen=True, eq=False)
class Run:
    """Each array is (ticks, connections)."""

    model: Feeder
    band_v: tuple[float, float]
    readings: Readings  # without the spikes
    spikes: int
    model_v: Floats
    shown_v: Floats
    supplied: Bools  # (connections,)

    @classmethod
    def of(cls, model: Feeder, readings: Readings, band_v: tuple[float, float]) -> Run:
        solver, meters, time_ms = Solver(model), readings.meters, readings.time_ms[:, None]
        unread = np.full(len(model.connections), np.nan)
        power = hold_last(meters.active_power_w + 1j * np.nan_to_num(meters.reactive_power_var), unread)
        read_ms = hold_last(np.where(np.isnan(meters.active_power_w), np.nan, time_ms), unread)
        # Until a meter's first reading, that one stands in.
        first, columns = np.isfinite(power).argmax(axis=0), np.arange(len(unread))
        power, read_ms = (np.where(np.isnan(each), each[first, columns], each) for each in (power, read_ms))
        power[np.abs(time_ms - read_ms) > MOST_HELD_MS] = np.nan
        model_v = solver.voltages(power, readings.head.voltage_v)

        # In a spike the two disagree for two ticks in five at most. The one that jumped is at fault: the
        # meter's reading, or the model by way of the head's.
        apart, read_v = disagree(model, meters.voltage_v, model_v), meters.voltage_v.copy()
        ticks, columns = np.nonzero(apart)
        brief = _around(apart, ticks, columns).sum(axis=1) <= 2
        ticks, columns = ticks[brief], columns[brief]
        spikes = _jump_v(read_v, ticks, columns) > _jump_v(model_v, ticks, columns)
        read_v[ticks[spikes], columns[spikes]] = model_v[ticks[~spikes], columns[~spikes]] = np.nan
        shown_v = np.where(reading_shown(model, band_v, read_v, model_v), read_v, model_v)
        cleaned = replace(readings, meters=replace(meters, voltage_v=read_v))
        return cls(model, band_v, cleaned, int(spikes.sum()), model_v, shown_v, solver.supplied)

    def solved(self, tick: int) -> Results:
        volts = self.model_v[tick : tick + 1]
        held = np.isnan(self.readings.meters.active_power_w[tick, self.supplied]).any()
        status = np.where(np.isnan(volts), NOT_SOLVED, HELD if held else "").astype(object)
        status[:, ~self.supplied] = CUT_OFF
        return Results(self.readings.time[tick : tick + 1], {"voltage_v": volts}, status)

    def misfit_pct(self) -> float:
        """The share of the voltages read that the model disagrees with; 0 if chance would explain it."""
        read_v = self.readings.meters.voltage_v
        compared = max(1, int(np.isfinite(read_v - self.model_v).sum()))
        share_pct = 100 * int(disagree(self.model, read_v, self.model_v).sum()) / compared
        return share_pct if share_pct >= MISFIT_PCT else 0.0

    def extremes(self) -> dict[str, tuple[int, int]]:
        """The tick and the connection of the highest and of the lowest voltage, if there is any voltage."""
        if np.isnan(self.shown_v).all():
            return {}
        found = {"highest": np.nanargmax(self.shown_v), "lowest": np.nanargmin(self.shown_v)}
        return {name: divmod(int(at), self.shown_v.shape[1]) for name, at in found.items()}

    def trend(self) -> Document:
        """The extremes of equal periods. One with no reading has none, so that a gap shows."""
        time_ms = self.readings.time_ms
        step_ms = np.median(np.diff(time_ms)) if len(time_ms) > 1 else 1
        period_ms = int(step_ms * np.ceil((time_ms[-1] - time_ms[0] + 1) / step_ms / TREND_POINTS))
        period = (time_ms - time_ms[0]) // period_ms
        starts = (time_ms[0] + period_ms * np.arange(period[-1] + 1)).astype("datetime64[ms]")
        found: Document = {"time": time_texts(starts), "end": time_text(self.readings.time[-1])}
        for name, extreme in (("lowest_v", np.fmin), ("highest_v", np.fmax)):
            values = np.full(len(starts), np.nan)
            extreme.at(values, period, extreme.reduce(self.shown_v, axis=1))
            found[name] = numbers(values, 4)
        return found


def _around(values: np.ndarray, ticks: Ints, columns: Ints) -> np.ndarray:
    """(places, 5): the values of five ticks around each place, mirrored at the table's ends."""
    padded = np.pad(values, ((2, 2), (0, 0)), "symmetric")
    return np.asarray(padded[ticks[:, None] + range(5), columns[:, None]])


def _jump_v(volts: Floats, ticks: Ints, columns: Ints) -> Floats:
    return np.asarray(np.abs(volts[ticks, columns] - median(_around(volts, ticks, columns), axis=1)))


def meter_records(feeder: Feeder, readings: Readings) -> list[Document]:
    """How much each meter read, in place of its agent's health."""
    read = np.isfinite(readings.meters.voltage_v) | np.isfinite(readings.meters.active_power_w)
    by_meter = {feeder.head.meter: np.isfinite(readings.head.stack()).any(axis=(1, 2))}
    by_meter |= {meter: read[:, columns].any(axis=1) for meter, columns in meter_columns(feeder).items()}
    return [
        {
            "meter": meter,
            "health": "read" if 100 * ticks.mean() >= READ_PCT else "gaps" if ticks.any() else "never read",
            "time": time_text(readings.time[ticks][-1] if ticks.any() else None),
            "read_pct": 100 * float(ticks.mean()),
        }
        for meter, ticks in by_meter.items()
    ]
