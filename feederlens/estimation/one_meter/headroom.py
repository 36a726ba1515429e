"""How much more a home could export or draw before its own voltage reaches a limit, all else as it was."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from feederlens.estimation.one_meter.impedance import FACTOR_95, CannotSayError, SourceImpedance
from feederlens.estimation.one_meter.steps import HOUR_MS, HOURS
from feederlens.measurements import bad_data, meter_errors
from feederlens.network.arrays import Floats, median
from feederlens.network.feeder import Meter

FEWEST_DAYS, MOST_DAYS = 7, 28  # EN 50160 judges a week; a month follows the seasons
LASTING_S = 600.0  # its limits are on means over ten minutes


class Interval(NamedTuple):
    """A value, and the ends of its 95 % interval."""

    value: float
    least: float
    most: float


@dataclass(frozen=True, eq=False)
class DailyExtremes:
    """Of the last days that had readings."""

    day: Floats  # (days,) since 1970, in UTC
    voltage_v: Floats  # (days, 2, phases): the lowest, then the highest; NaN where none was read

    @classmethod
    def empty(cls, phases: int) -> DailyExtremes:
        return cls(np.zeros(0), np.zeros((0, 2, phases)))

    def added(self, time_ms: NDArray[np.int64], voltage_v: Floats) -> DailyExtremes:
        """With a batch of (ticks, phases) voltages.

        Spikes are left out. Short ticks count by their running median over ten minutes, which two spikes in
        a row do not move as they would a mean.
        """
        tick_s = max(float(median(np.diff(time_ms) / 1000, axis=0)), 1e-3)
        width = int(np.clip(LASTING_S // tick_s, 1, len(time_ms)))
        windows = sliding_window_view(
            np.where(bad_data.series_spikes(voltage_v), np.nan, voltage_v), width, 0
        )
        lasting_v = np.where(2 * np.isfinite(windows).sum(axis=2) > width, median(windows, axis=2), np.nan)
        days = (time_ms[width - 1 :] // (HOURS * HOUR_MS)).astype(float)
        kept = dict(zip(self.day.tolist(), self.voltage_v, strict=True))
        for day in dict.fromkeys(days[np.isfinite(lasting_v).any(axis=1)].tolist()):
            volts = np.vstack([lasting_v[days == day], kept.get(day, lasting_v[:0])])
            kept[day] = np.stack([np.fmin.reduce(volts), np.fmax.reduce(volts)])
        extremes_v = np.reshape(list(kept.values()), (-1, *self.voltage_v.shape[1:]))
        return DailyExtremes(np.array(list(kept))[-MOST_DAYS:], extremes_v[-MOST_DAYS:])


def headroom_w(
    meter: Meter, found: SourceImpedance, extremes: DailyExtremes, band_v: tuple[float, float]
) -> tuple[Interval, Interval]:
    """Further import, and further export, at unity power factor and spread evenly over the meter's phases.

    Each is P = phases·V_limit·room / R, and zero where the limit is passed already. The room is from the
    worst voltage of those days to the limit. The drop in quadrature lowers a voltage by a further
    (X·I)² / 2V, which takes from the room to import and adds to that to export.

    The room errs by the voltmeter's offset, by the peaks that ticks over ten minutes hide, and by as much as
    that term, since X is seldom well known. The interval is that of a ratio of two normal variables
    (Fieller, 1954): the currents I for which (room − I·R)² ≤ margin_room² + I²·margin_R².
    """
    if (np.isfinite(extremes.voltage_v[:, 0]).sum(axis=0) < FEWEST_DAYS).any():
        raise CannotSayError(f"it has voltages of fewer than {FEWEST_DAYS} days")
    worst_v = np.stack([np.fmin.reduce(extremes.voltage_v[:, 0]), np.fmax.reduce(extremes.voltage_v[:, 1])])
    limit_v = np.array(band_v)[:, None]
    room_v = (worst_v - limit_v) * [[1], [-1]]
    hidden_v2 = found.hidden_v**2 * max(1 - LASTING_S / found.tick_s, 0)
    class_v2 = meter_errors.voltage_variance(meter.voltage_accuracy_pct, float(limit_v.mean()))
    margin_v2 = FACTOR_95**2 * (class_v2 + hidden_v2)

    ohm = found.even_ohm
    reach_v = room_v.clip(min=0)
    turn_v = np.minimum((found.self_ohm.imag * reach_v / ohm) ** 2 / (2 * limit_v), reach_v / 2)
    room_v, margin_v2 = room_v + turn_v * [[-1], [1]], margin_v2 + turn_v**2
    square = ohm**2 - found.even_margin_ohm**2  # above zero, or there would be no impedance to speak of
    root = np.sqrt(room_v**2 * found.even_margin_ohm**2 + square * margin_v2)
    current_a = np.stack([room_v / ohm, (room_v * ohm - root) / square, (room_v * ohm + root) / square])
    import_w, export_w = (len(meter.phases) * limit_v * current_a).clip(min=0).min(axis=2).T.tolist()
    return Interval(*import_w), Interval(*export_w)
