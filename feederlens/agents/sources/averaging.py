"""Fast samples into aligned ticks. A tick is the mean over the step that it starts."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

HOLD_S = 15.0  # the longest that a sample stands in; slow P1 meters send one every 10 s
LEAST_COVERED = 0.75  # of a tick. A mean over less does not go with the neighbours' means
PROMPT_S = 1.0  # a tick's first sample counts from its start if it is no later than this

Values = TypeVar("Values")


class Tick(NamedTuple):
    time_ms: int
    values: list[float]  # NaN where the tick has no sample of its own, or too little of it is covered
    thin: bool  # whether it had samples, but too few for any value


class Averager(ABC, Generic[Values]):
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
        self._clear()

    def add(self, time_s: float, sample: Values) -> list[Tick]:
        closed = self.advance(time_s)
        assert self._start_s is not None
        self._take(sample, self._start_s, time_s)
        self._latest_s = time_s
        return closed

    def advance(self, time_s: float) -> list[Tick]:
        """The open tick, if this time is past its end."""
        closed = []
        if time_s < self._latest_s:
            self.forget()
        if (start_s := self._start_s) is not None:
            if time_s < start_s + self._tick_s:
                return []
            means, sampled = self._close(start_s, start_s + self._tick_s)
            closed.append(Tick(1000 * start_s, means, sampled and all(map(math.isnan, means))))
        self._latest_s = self._start_s = int(time_s // self._tick_s) * self._tick_s
        return closed

    @abstractmethod
    def _clear(self) -> None: ...

    @abstractmethod
    def _take(self, sample: Values, start_s: float, time_s: float) -> None: ...

    @abstractmethod
    def _close(self, start_s: float, end_s: float) -> tuple[list[float], bool]:
        """The means, and whether there was any sample. They then start anew."""


class MeterAverager(Averager[list[float]]):
    """For one meter's few values, in plain numbers: with cold caches, numpy's calls would cost far more."""

    def _clear(self) -> None:
        self._standing = [(0.0, -math.inf)] * self._size  # each one's last value, and its time
        self._means: dict[int, tuple[float, float]] = {}  # of those sampled: up to that time, and the seconds

    def _take(self, sample: list[float], start_s: float, time_s: float) -> None:
        late_s = time_s - start_s
        for at, value in enumerate(sample):
            if not math.isnan(value):
                first = late_s <= PROMPT_S and at not in self._means
                self._means[at] = (value, late_s) if first else self._mean(at, start_s, time_s)
                self._standing[at] = value, time_s

    def _close(self, start_s: float, end_s: float) -> tuple[list[float], bool]:
        means, sampled = [math.nan] * self._size, bool(self._means)
        for at in self._means:
            mean, covered_s = self._mean(at, start_s, end_s)
            if covered_s >= LEAST_COVERED * self._tick_s:
                means[at] = mean
        self._means = {}
        return means, sampled

    def _mean(self, at: int, start_s: float, time_s: float) -> tuple[float, float]:
        (value, since_s), (mean, covered_s) = self._standing[at], self._means.get(at, (0.0, 0.0))
        span_s = max(min(since_s + self._hold_s, time_s) - max(since_s, start_s), 0)
        if not covered_s:
            return value, span_s
        return mean + (value - mean) * span_s / (covered_s + span_s), covered_s + span_s
