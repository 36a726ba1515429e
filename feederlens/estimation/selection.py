"""Which ticks to learn from: a bounded part of a long table, and those to hold out for a score."""

from __future__ import annotations

import numpy as np

from feederlens.grid.arrays import Bools
from feederlens.grid.readings import Readings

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


def hidden_ticks(count: int) -> Bools:
    """Those to hold out; none if there are too few."""
    part = np.arange(count) * PARTS // max(count, 1)
    return np.asarray((part % HIDDEN_EVERY == HIDDEN_EVERY // 2) & (count >= FEWEST_TO_HIDE))
