"""Fast samples into aligned ticks. A tick is the mean over the step that it starts."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from feederlens.network.arrays import Floats

HOLD_S = 15.0  # the longest that a sample stands in; slow P1 meters send one every 10 s
LEAST_COVERED = 0.75  # of a tick. A mean over less does not go with the neighbours' means
PROMPT_S = 1.0  # a tick's first sample counts from its start if it is no later than this


class Tick(NamedTuple):
    time_ms: int
    values: Floats  # NaN where the tick has no sample of its own, or too little of it is covered
    thin: bool  # whether it had samples, but too few for any value


class Averager:
    """Each value stands until the next, for at most `hold_s`. NaN is no value. Times are in seconds.

    The means are running ones. A sum's rounding would make a stuck value vary, and hide it from diagnosis.
    """

    def __init__(self, size: int, tick_s: int, hold_s: float = HOLD_S) -> None:
        self._size, self._tick_s, self._hold_s = size, tick_s, hold_s
        self.forget()

    def forget(self) -> None:
        """Drop the open tick, and the values that stand."""
        self._start_s: int | None = None
        self._latest_s = 0.0
        self._last, self._until_s = np.zeros(self._size), np.full(self._size, -math.inf)  # what stands
        self._mean, self._covered_s = np.zeros(self._size), np.zeros(self._size)  # of the open tick so far
        self._sampled = np.zeros(self._size, bool)

    def add(self, time_s: float, sample: Floats) -> list[Tick]:
        """Take a sample, and give the tick that its time closes, if any."""
        closed = self.advance(time_s)
        assert self._start_s is not None
        self._integrate(time_s)
        given = ~np.isnan(sample)
        if (late_s := time_s - self._start_s) <= PROMPT_S:
            first = given & ~self._sampled
            self._mean[first], self._covered_s[first] = sample[first], late_s
        np.putmask(self._last, given, sample)
        np.putmask(self._until_s, given, time_s + self._hold_s)
        self._sampled |= given
        self._latest_s = time_s
        return closed

    def advance(self, time_s: float) -> list[Tick]:
        """The open tick, if this time is past its end."""
        closed = []
        if time_s < self._latest_s:
            self.forget()
        if self._start_s is not None:
            if time_s < self._start_s + self._tick_s:
                return []
            closed.append(self._close(self._start_s))
        self._latest_s = self._start_s = int(time_s // self._tick_s) * self._tick_s
        return closed

    def _close(self, start_s: int) -> Tick:
        self._integrate(start_s + self._tick_s)
        good = self._sampled & (self._covered_s >= LEAST_COVERED * self._tick_s)
        thin = bool(self._sampled.any() and not good.any())
        self._covered_s[:] = self._sampled[:] = 0
        return Tick(1000 * start_s, np.where(good, self._mean, np.nan), thin)

    def _integrate(self, time_s: float) -> None:
        """Bring the time-weighted means up to this time: mean += (value − mean) · span / covered."""
        span_s = np.maximum(np.minimum(self._until_s, time_s) - self._latest_s, 0)
        np.putmask(self._mean, self._covered_s == 0, self._last)
        self._covered_s += span_s
        self._mean += (self._last - self._mean) * span_s / np.where(span_s > 0, self._covered_s, 1)
