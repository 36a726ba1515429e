"""Ten-minute means, and counts of them over every week."""

from __future__ import annotations

import numpy as np

from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools, Floats, Ints

WINDOW_MS = 600_000
WEEK = 1008  # windows
LONE_TICK_MS = 60_000  # a table of one tick shows no step, so it counts as the usual one


class Windows:
    """The ten minutes of the clock in which a tick starts. Each array has a row for each of those."""

    def __init__(self, readings: Readings) -> None:
        time_ms = readings.time_ms
        # The lower quartile, since a record with many gaps has many long steps that are not its own.
        steps = np.diff(time_ms)
        self.step_ms = float(np.quantile(steps, 0.25, method="lower")) if len(steps) else LONE_TICK_MS
        self.coarse = self.step_ms > WINDOW_MS
        self._number, self._starts, ticks = np.unique(
            time_ms // WINDOW_MS, return_index=True, return_counts=True
        )
        self._whole = (ticks >= WINDOW_MS // self.step_ms)[:, None]
        self.span = int(self._number[-1] - self._number[0] + max(1, self.step_ms // WINDOW_MS))

    def mean(self, voltage_v: Floats) -> Floats:
        """The root mean square of the ticks that have a value; NaN where none has."""
        known = np.isfinite(voltage_v)
        count = np.add.reduceat(known, self._starts, dtype=np.int32)
        total = np.add.reduceat(np.where(known, voltage_v, 0.0) ** 2, self._starts, dtype=float)
        return np.asarray(np.sqrt(total / np.where(count, count, np.nan)).round(6))

    def whole_mean(self, voltage_v: Floats) -> Floats:
        """The same, but NaN unless every tick of the ten minutes has a value."""
        gaps = np.logical_or.reduceat(np.isnan(voltage_v), self._starts)
        return np.where(self._whole & ~gaps, self.mean(voltage_v), np.nan)

    def weekly(self, marks: Bools) -> Ints:
        """(weeks, connections): the marks in each run of seven days; in the whole, if that is shorter."""
        first, last = self._number[0], self._number[-1]
        starts = np.clip(np.union1d(self._number, self._number + 1), first, max(first, last - WEEK + 1))
        before = np.vstack([np.zeros(marks.shape[1], np.int32), marks.cumsum(axis=0, dtype=np.int32)])
        begin, end = (np.searchsorted(self._number, np.unique(starts) + ahead) for ahead in (0, WEEK))
        return np.asarray(before[end] - before[begin])
