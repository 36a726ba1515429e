"""One meter's share of recorded readings, and the pace at which its agent gets them."""

from __future__ import annotations

import asyncio
import math
import time

from feederlens.agents.protocol.rows import CHANNELS, READINGS_LAYOUT, Rows, blank
from feederlens.errors import InputError
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Ints
from feederlens.network.feeder import Feeder, meter_columns
from feederlens.network.phases import PHASES


def meter_rows(feeder: Feeder, readings: Readings, meter: str) -> Rows:
    """One meter's own readings, with a row for every tick, silent or not."""
    rows = blank(READINGS_LAYOUT, readings.time_ms)
    columns = meter_columns(feeder).get(meter, ())
    for name in CHANNELS:
        if meter == feeder.head.meter:
            rows[name] = getattr(readings.head, name)
        for column in columns:
            rows[name][:, PHASES.index(feeder.connections[column].phase)] = getattr(readings.meters, name)[
                :, column
            ]
    return rows


class Pace:
    """Lets recorded ticks out at a multiple of real time, or with no speed as soon as they are wanted."""

    def __init__(self, speed: float | None = None) -> None:
        if speed is not None and not 0 < speed < math.inf:
            raise InputError(f"The speed must be a number above 0, not {speed:g}.")
        self._ms_per_s = 1000 * speed if speed else None
        self._origin: tuple[int, float] | None = None  # the first tick, and when it was let out

    async def due(self, time_ms: Ints) -> int:
        """Wait until the first of these ticks is due, and count those that then are."""
        if self._ms_per_s is None:
            return len(time_ms)
        first_ms, start = self._origin = self._origin or (int(time_ms[0]), time.monotonic())
        await asyncio.sleep(start + (time_ms[0] - first_ms) / self._ms_per_s - time.monotonic())
        return max(
            1, int(time_ms.searchsorted(first_ms + (time.monotonic() - start) * self._ms_per_s, "right"))
        )
