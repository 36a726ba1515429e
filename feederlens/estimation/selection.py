"""Which ticks to learn from: a bounded part of a long table, and those to hold out for a score."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from feederlens.errors import counted
from feederlens.measurements.bad_data import LIVE_SHARE
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools
from feederlens.network.feeder import Feeder

MOST_VALUES = 2_000_000  # ticks times connections: about half a gigabyte of work
FEWEST_TICKS = 14 * 1440  # however many connections there are
STRETCHES = 24  # unbroken, so that gaps can be bridged and clocks compared
# Whole stretches are held out too, as a tick is much like the next. In a week they go round the clock.
PARTS, HIDDEN_EVERY = 40, 5
FEWEST_TO_HIDE = 60


def manageable(readings: Readings) -> tuple[Readings, list[str]]:
    """The readings, or stretches of them from the first tick to the last; and a note if so."""
    most = max(FEWEST_TICKS, MOST_VALUES // max(1, readings.meters.voltage_v.shape[1]))
    if len(readings) <= most:
        return readings, []
    length = most // STRETCHES
    starts = np.linspace(0, len(readings) - length, STRETCHES).astype(int)
    ticks = (starts[:, None] + np.arange(length)).ravel()
    note = (
        f"Only {len(ticks):,} of the {len(readings):,} ticks were used, in {STRETCHES} stretches from the "
        "first to the last. A fault between them goes unseen: to look at a period closely, give it alone."
    )
    return readings[ticks], [note]


def while_live(feeder: Feeder, readings: Readings) -> tuple[Readings, list[str]]:
    """The readings without the voltages of a power cut; and a note if there were any."""
    least_v, count = LIVE_SHARE * feeder.nominal_voltage_v, 0
    for name, part in (("meters", readings.meters), ("head", readings.head)):
        if (dead := part.voltage_v < least_v).any():
            count += int(dead.sum())
            part = replace(part, voltage_v=np.where(dead, np.nan, part.voltage_v))
            readings = replace(readings, meters=part) if name == "meters" else replace(readings, head=part)
    note = f"Left out {counted(count, 'voltage')} under {least_v:g} V, as of a power cut."
    return readings, [note] * bool(count)


def held_out_ticks(count: int) -> Bools:
    """Those to hold out; none if there are too few."""
    part = np.arange(count) * PARTS // max(count, 1)
    return np.asarray((part % HIDDEN_EVERY == HIDDEN_EVERY // 2) & (count >= FEWEST_TO_HIDE))
