"""Which ticks to learn from: a bounded part of a long table, and those to hold out for a score."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from feederlens.errors import counted
from feederlens.estimation import thresholds
from feederlens.measurements.bad_data import LIVE_SHARE, power_cuts
from feederlens.measurements.meter_errors import BLOCKS
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools, Floats, Ints
from feederlens.network.feeder import Feeder

CHUNK_TICKS = 512  # are worked on at once: larger arrays take more memory, and more time to allocate


def manageable(readings: Readings) -> tuple[Readings, list[str]]:
    """The readings, or stretches of them from the first tick to the last; and a note if so."""
    connections, stretches = max(1, readings.meters.voltage_v.shape[1]), thresholds.KEPT_STRETCHES
    most = max(thresholds.LEAST_TICKS_KEPT, thresholds.MOST_CONNECTION_TICKS // connections)
    if len(readings) <= most:
        return readings, []
    length = most // stretches
    starts = np.linspace(0, len(readings) - length, stretches).astype(int)
    ticks = (starts[:, None] + np.arange(length)).ravel()
    note = (
        f"Only {len(ticks):,} of the {len(readings):,} ticks were used, in {stretches} stretches from the "
        "first to the last. A fault between them goes unseen: to look at a period closely, give it alone."
    )
    return readings[ticks], [note]


def while_live(feeder: Feeder, readings: Readings) -> tuple[Readings, list[str]]:
    """The readings without the voltages of a power cut; and a note if there were any."""
    least_v, count = LIVE_SHARE * feeder.nominal_voltage_v, 0
    for name, part in (("meters", readings.meters), ("head", readings.head)):
        if (dead := power_cuts(part.voltage_v, feeder.nominal_voltage_v)).any():
            count += int(dead.sum())
            part = replace(part, voltage_v=np.where(dead, np.nan, part.voltage_v))
            readings = replace(readings, meters=part) if name == "meters" else replace(readings, head=part)
    note = f"Left out {counted(count, 'voltage')} under {least_v:g} V, as of a power cut."
    return readings, [note] * bool(count)


def tick_chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + CHUNK_TICKS) for start in range(0, count, CHUNK_TICKS))


def tick_blocks(count: int) -> Ints:
    """The block of each tick. The blocks are long enough for their errors to be independent."""
    return np.arange(count) * BLOCKS // max(count, 1)


def block_sums(values: Floats, block: Ints) -> Floats:
    """From (any, ticks) to (any, blocks). The ticks are in order."""
    sums, (present, starts) = np.zeros((len(values), BLOCKS)), np.unique(block, return_index=True)
    if len(present):
        sums[:, present] = np.add.reduceat(values, starts, axis=1)
    return sums


def held_out_ticks(count: int) -> Bools:
    """The ticks of every fifth stretch; none if there are too few."""
    stretch, every = (
        np.arange(count) * thresholds.HOLD_OUT_STRETCHES // max(count, 1),
        thresholds.HOLD_OUT_EVERY,
    )
    return np.asarray((stretch % every == every // 2) & (count >= thresholds.LEAST_TICKS_TO_HOLD_OUT))
