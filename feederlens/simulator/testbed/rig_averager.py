"""Averaging for a rig, which sends all meters' values at once and may do so a thousand times a second."""

from __future__ import annotations

import math

import numpy as np

from feederlens.agents.sources.averaging import LEAST_COVERED, PROMPT_S, Averager
from feederlens.network.arrays import Floats


class RigAverager(Averager[Floats]):
    def _clear(self) -> None:
        self._last, self._until_s = np.zeros(self._size), np.full(self._size, -math.inf)
        self._mean, self._covered_s = np.zeros(self._size), np.zeros(self._size)
        self._sampled = np.zeros(self._size, bool)

    def _take(self, sample: Floats, start_s: float, time_s: float) -> None:
        self._integrate(time_s)
        given = ~np.isnan(sample)
        if (late_s := time_s - start_s) <= PROMPT_S:
            first = given & ~self._sampled
            self._mean[first], self._covered_s[first] = sample[first], late_s
        np.putmask(self._last, given, sample)
        np.putmask(self._until_s, given, time_s + self._hold_s)
        self._sampled |= given

    def _close(self, start_s: float, end_s: float) -> tuple[list[float], bool]:
        self._integrate(end_s)
        good = self._sampled & (self._covered_s >= LEAST_COVERED * self._tick_s)
        means, sampled = np.where(good, self._mean, np.nan), bool(self._sampled.any())
        self._covered_s[:] = self._sampled[:] = 0
        return means.tolist(), sampled

    def _integrate(self, time_s: float) -> None:
        span_s = np.maximum(np.minimum(self._until_s, time_s) - self._latest_s, 0)
        np.putmask(self._mean, self._covered_s == 0, self._last)
        self._covered_s += span_s
        self._mean += (self._last - self._mean) * span_s / np.where(span_s > 0, self._covered_s, 1)
