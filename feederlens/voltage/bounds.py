"""A bus's voltage interval, and how it widens across a line: interval arithmetic on voltage magnitudes.

A reading and its meter's accuracy give an interval at one bus. Each line's worst-case drops (`sectors.py`)
carry it to the next bus, and where several intervals reach one bus the voltage lies in their intersection.

This follows T. B. Rasmussen et al., International Journal of Electrical Power and Energy Systems, 2019,
doi:10.1016/j.ijepes.2019.05.041, section 2.3 and Algorithm 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.measurements.meter_errors import voltage_bounds
from feederlens.measurements.results import Statuses, no_statuses
from feederlens.network.arrays import Floats
from feederlens.voltage.sectors import Drop

NO_BOUND = "no bound: no voltage reading reaches here on this phase"
CONTRADICTION = "contradiction: a meter on this phase is beyond its accuracy or a customer beyond its limits"


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each array is (ticks, 3). Infinite ends mean no bound, and NaN a contradiction.

    A contradiction spreads to the whole phase. One of its readings is wrong, and any bound may rest on it.
    """

    low_v: Floats
    high_v: Floats

    @classmethod
    def unbounded(cls, ticks: int) -> Bounds:
        return cls(np.full((ticks, 3), -np.inf), np.full((ticks, 3), np.inf))

    @classmethod
    def read(cls, voltage_v: Floats, phases: list[int], accuracy_pct: float) -> Bounds:
        """What one meter's voltages, (ticks, phases), prove.

        A meter of accuracy ε reads r = V·(1 + e) with |e| ≤ ε, so r / (1 + ε) ≤ V ≤ r / (1 − ε).
        """
        bounds = cls.unbounded(len(voltage_v))
        silent = np.isnan(voltage_v)
        low_v, high_v = voltage_bounds(voltage_v, accuracy_pct)
        bounds.low_v[:, phases] = np.where(silent, -np.inf, low_v)
        bounds.high_v[:, phases] = np.where(silent, np.inf, high_v)
        return bounds

    def __and__(self, other: Bounds) -> Bounds:
        """The intersection: [max of the lows, min of the highs], and a contradiction where that is empty."""
        low, high = np.maximum(self.low_v, other.low_v), np.minimum(self.high_v, other.high_v)
        empty = ~(low <= high)
        return Bounds(np.where(empty, np.nan, low), np.where(empty, np.nan, high))

    def upstream(self, drop: Drop, excess_a: Floats) -> Bounds:
        """From a line's far end to its near end: [low + least drop, high + most drop]."""
        least, most = drop.at(excess_a)
        return Bounds(self.low_v + least, self.high_v + most)

    def downstream(self, drop: Drop, excess_a: Floats) -> Bounds:
        """From a line's near end to its far end: [low − most drop, high − least drop]."""
        least, most = drop.at(excess_a)
        return Bounds(self.low_v - most, self.high_v - least)


def reported(low_v: Floats, high_v: Floats) -> tuple[Floats, Floats, Statuses]:
    """Bounds as a table shows them: NaN, and the reason, where there are none."""
    high_v = np.where(high_v < 0, np.nan, high_v)  # a magnitude cannot be, so its reading is wrong
    status = no_statuses(low_v.shape)
    status[np.isinf(high_v)] = NO_BOUND
    status[np.isnan(high_v)] = CONTRADICTION
    exists = np.isfinite(high_v)
    return np.where(exists, np.maximum(low_v, 0), np.nan), np.where(exists, high_v, np.nan), status
