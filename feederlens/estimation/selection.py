"""A bounded part of a long table. Beyond some weeks of minutes, more readings hardly improve a model."""

from __future__ import annotations

import numpy as np

from feederlens.grid.readings import Readings

MOST_VALUES = 2_000_000  # ticks times connections: about half a gigabyte of work
FEWEST_TICKS = 14 * 1440  # however many connections there are
STRETCHES = 24  # unbroken, so that gaps can be bridged and clocks compared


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
