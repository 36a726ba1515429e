"""Bringing meters whose steps or clocks differ onto one grid. Each reading is a mean over its interval.

Voltage drops are nearly linear in power, so any weighted mean over time keeps the relation, if all meters
have the same weights. They have where their intervals nest in the grid's. Where those straddle its edges, a
meter's weights are wrong by a share of its step. Weights that taper to nothing make that error far smaller
than sharp edges do. benchmarks/alignment.py measures both.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feederlens.errors import counted
from feederlens.formats.tables.series import SAMPLE, SLACK, Series, lengths_ms
from feederlens.grid.arrays import Bools, Floats, Ints

STRAY = 0.05  # of the ticks, that may fall between the others' in a file that is aligned
NEAR, NEAR_MS = 0.02, 2000  # a time this near to the grid, as a share of its step or outright, is on it
NEAREST = 0.05  # of a step, at the most, however short that is
COVERED = 0.9  # of a tick's weight, that a meter must have read
TAPER = np.array([1, 3, 5, 7, 7, 5, 3, 1]) / 32  # over quarters of a tick, from half a tick before it
SHARP_STEPS = 4  # of a meter's own in a tick, for sharp edges to do no harm
SPIKE, SPIKE_SPREADS = 0.013, 10.0  # of the voltage, and of its usual distance from its neighbours


class Clock(NamedTuple):
    """Of a series with a regular step."""

    step_ms: int
    offset_ms: int  # of its usual start, after a multiple of the step
    steady: bool  # whether nearly all its readings keep to that

    @classmethod
    def of(cls, start_ms: Ints, step_ms: int) -> Clock:
        near = _near_ms(step_ms)
        some, middle = start_ms[:: len(start_ms) // SAMPLE + 1], int(start_ms[len(start_ms) // 2])
        offset = (middle + int(np.median(_from_nearest(some - middle, step_ms)))) % step_ms
        steady = (np.abs(_from_nearest(some - offset, step_ms)) <= near).mean() >= 1 - STRAY
        return cls(step_ms, offset, bool(steady))

    def nests(self, step_ms: int, offset_ms: int) -> bool:
        apart = abs(_from_nearest(np.array(self.offset_ms - offset_ms), self.step_ms))
        return self.steady and step_ms % self.step_ms == 0 and bool(apart <= _near_ms(self.step_ms))


@dataclass(frozen=True)
class Grid:
    step_ms: int
    offset_ms: int
    tapered: bool

    def holds(self, time_ms: Ints) -> bool:
        return not ((time_ms - self.offset_ms) % self.step_ms).any()

    def ticks(self, start_ms: Ints, step_ms: int) -> Ints:
        """Those that a series reaches, some more than once."""
        spread = np.arange(0, step_ms, self.step_ms)
        middles = (start_ms[:, None] + spread + min(step_ms, self.step_ms) // 2).ravel()
        return np.asarray(middles - (middles - self.offset_ms) % self.step_ms)

    def means(self, series: Series, step_ms: int, tick_ms: Ints, *, is_voltage: bool) -> Floats:
        """At each tick; NaN where too little of it was read. The series' times are its intervals' starts."""
        start = series.time_ms
        if Clock.of(start, step_ms).nests(self.step_ms, self.offset_ms):
            away = _from_nearest(start - self.offset_ms, step_ms)
            start = np.maximum.accumulate(start - away * (np.abs(away) <= _near_ms(step_ms)))
        length, gap = lengths_ms(start, step_ms), np.diff(start, append=start[-1] + 2 * step_ms)
        end = start + np.where(gap <= (1 + SLACK) * length, gap, length)

        def weighted(values: Floats | Bools) -> Floats:
            sums = np.concatenate([[0], np.cumsum(values * (end - start) / self.step_ms)])
            knots, totals = np.column_stack([start, end]).ravel(), np.repeat(sums, 2)[1:-1]
            edges = np.linspace(-0.5, 1.5, len(TAPER) + 1) if self.tapered else np.array([0, 1])
            parts = np.diff(
                [np.interp(tick_ms + edge * self.step_ms, knots, totals) for edge in edges], axis=0
            )
            return np.asarray(4 * TAPER @ parts if self.tapered else parts[0])

        level, share = series.value[0], weighted(np.ones(len(start)))
        sound = share >= COVERED - 1e-9
        if is_voltage and (self.tapered or step_ms < self.step_ms):
            # A mean would hide a spike from the estimators, and leave them its error.
            sound &= weighted(_spikes(series.value)) < 1e-9
        means: Floats = level + weighted(series.value - level) / np.where(sound, share, np.nan)
        return means.round(6)


def is_aligned(clocks: Sequence[Clock], time_ms: Ints) -> bool:
    """Whether the meters have one step, and read together. `time_ms` are all their distinct times."""
    steps = {clock.step_ms for clock in clocks}
    if len(steps) != 1:
        return not steps
    return bool((np.diff(time_ms) < (1 - SLACK) * steps.pop()).mean() <= STRAY)


def choose_grid(clocks: Sequence[Clock], step_ms: int | None) -> Grid:
    """The finest grid in which every meter's intervals nest; or else a tapered one of twice the longest."""
    longest = max(clock.step_ms for clock in clocks)
    offsets = Counter(clock.offset_ms for clock in clocks if clock.step_ms == longest)
    usual = [0, *(offset for offset, _ in offsets.most_common(3))]
    step = step_ms or math.lcm(*(clock.step_ms for clock in clocks))
    for offset in usual if step_ms or step <= 2 * longest else ():
        if all(clock.nests(step, offset) for clock in clocks):
            return Grid(step, offset, tapered=False)
    return Grid(step_ms or 2 * longest, 0, tapered=not step_ms)


def grid_notes(grid: Grid, clocks: Iterable[Clock]) -> Iterator[str]:
    clocks = list(clocks)
    steps = sorted({clock.step_ms for clock in clocks})
    every = f"the meters read every {spoken(steps[0])}" + (f" to {spoken(steps[-1])}" if steps[1:] else "")
    straddling = [clock.step_ms for clock in clocks if not clock.nests(grid.step_ms, grid.offset_ms)]
    step = spoken(grid.step_ms)
    if grid.tapered:
        yield (
            f"{every}, and not together. They were brought to ticks of {step}, each a weighted mean that "
            "reaches half a tick to either side, so peaks are flattened. --step gives plain means, and "
            "--step 0 keeps each reading at its own time."
        )
    elif steps == [grid.step_ms] and not straddling:
        yield f"{every}, at most {spoken(_near_ms(steps[0]))} off one grid. Their times were rounded to it."
    else:
        yield f"{every}. They were brought to means over {step}. --step 0 keeps each reading at its own time."
    if not grid.tapered and straddling and grid.step_ms < SHARP_STEPS * max(straddling):
        yield (
            f"readings of {spoken(max(straddling))} straddle the ticks of {step}, and were shared between "
            "them as if the load were steady. Error bars may then be too narrow, and diagnose may find "
            "faults that are not there. Leave out --step."
        )


def spoken(ms: int) -> str:
    return counted(ms // 60_000, "minute") if ms % 60_000 == 0 else f"{ms / 1000:g} s"


def _near_ms(step_ms: int) -> int:
    return round(min(max(NEAR * step_ms, NEAR_MS), NEAREST * step_ms))


def _from_nearest(ms: Ints, step_ms: int) -> Ints:
    return (ms + step_ms // 2) % step_ms - step_ms // 2


def _spikes(voltage_v: Floats) -> Bools:
    """Readings far beyond both their neighbours, on the same side."""
    padded = np.pad(voltage_v, 1, mode="reflect")
    apart = np.abs(voltage_v - np.median([padded[:-2], voltage_v, padded[2:]], axis=0))
    usual = np.median(np.abs(np.diff(padded)))
    return np.asarray(apart > max(SPIKE * np.median(voltage_v), SPIKE_SPREADS * usual))
