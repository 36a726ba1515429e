"""Pseudo-measurements: what stands in for a power that was not read, with its variance and its hard bounds.

*Reactive power* that is missing follows the active power, by the rule in `reactive_power`.

*Power* that is missing is the connection's last reading, for five ticks. After that it is the connection's
usual power, a mean over about its last 1,440 readings. A connection that has not been read yet draws what
the others do on average at that tick. The rule looks only back in time, so a live agent and a command that
reads the whole record get the same stand-ins.

A *home with no meter* gets the likely load of `likely_loads`, with its variance.

A what-if scenario's empty cells are zero. They are no measurements, and none of this applies to them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from feederlens.measurements.likely_loads import LikelyLoads
from feederlens.measurements.reactive_power import complete_reactive
from feederlens.network.arrays import Bools, Complexes, Floats, Ints, squared_size
from feederlens.network.customers import Customer
from feederlens.network.feeder import Connection

UNSEEN_SIGMA_A = 5.0  # the spread of a household's current, for one that has never reported
SHORT_GAP_TICKS = 5  # past this, the last reading says less of a gap than the meter's usual load does
LONG_GAP_TICKS = 30  # by then a household has changed its load
HELD_MEMORY_TICKS = 1440  # the usual load and its spread follow about this many readings: a day of minutes
BLOCK_TICKS = 256  # a record is filled in blocks, which bounds the memory and the fading weights

DEFAULT_LIMIT_A = 100.0  # the largest main fuse usual in homes
LOWEST_VOLTAGE = 0.85  # of nominal, by EN 50160: where a power comes with no voltage, this gives its current
DEFAULT_POWER_FACTOR = 0.9  # the least, for a customer whose reactive power is neither read nor limited

_KEPT = math.exp(-1 / HELD_MEMORY_TICKS)
_GROWTH = np.exp(np.arange(BLOCK_TICKS + 1) / HELD_MEMORY_TICKS)


class Filled(NamedTuple):
    """Powers or currents with no gaps. Each array is (ticks, columns)."""

    values: Complexes
    variance: Floats  # of each stand-in for a whole reading, in the values' unit squared; zero where read
    age: Ints  # the ticks since the column was last read; zero where it was read
    unseen: Bools  # where the column had not been read yet

    @property
    def lasting_variance(self) -> Floats:
        """For a fit that takes its ticks as independent.

        Through a gap the stand-in errs the same way, so each further tick of it is worth less.
        """
        return self.variance / (2 - self.unseen) * np.minimum(self.age, LONG_GAP_TICKS)


class GapFiller:
    """The rule for missing power, in constant memory. It serves for currents too.

    The result is the same however a stream is cut into calls of `fill`. `unseen_sigma` is the spread of a
    column that has not been read yet, in the values' unit. Such a column is filled with zero.
    """

    def __init__(self, columns: int, unseen_sigma: float = UNSEEN_SIGMA_A) -> None:
        self._unseen_variance = unseen_sigma**2
        self._last: Complexes = np.zeros(columns, complex)
        self._age: Ints = np.zeros(columns, int)
        # Sums over the readings of 1, the value and its squared size, which fade with each further reading.
        self._sums: list[np.ndarray] = [np.zeros(columns), np.zeros(columns, complex), np.zeros(columns)]

    def fill(self, values: Complexes) -> Filled:
        """The next ticks, (ticks, columns), with NaN for what was not read.

        A stand-in's variance is twice the column's own, as for the difference of two of its readings. Before
        any reading it is `unseen_sigma` squared.
        """
        blanks = (np.zeros_like(values, kind) for kind in (float, np.int32, bool))
        filled = Filled(values.astype(complex), *blanks)
        for start in range(0, len(values), BLOCK_TICKS):
            self._fill_block(Filled._make(each[start : start + BLOCK_TICKS].T for each in filled))
        return filled

    def _fill_block(self, block: Filled) -> None:
        """Its arrays are (columns, ticks), as numpy sums several times faster along rows."""
        read = block.values.copy()
        columns, ticks = gaps = np.nonzero(missing := np.isnan(read))
        read[gaps] = 0
        # Fading the past is the same as giving each further reading more weight.
        weight = _GROWTH.take(np.cumsum(~missing, axis=1, dtype=np.int16))
        at_gaps, at_end = weight[gaps], weight[:, -1].copy()
        weight[gaps] = 0
        sums = []
        for at, terms in enumerate((weight, weight * read, weight * squared_size(read))):
            running = np.cumsum(terms, axis=1)
            sums.append((self._sums[at][columns] + running[gaps]) / at_gaps)
            self._sums[at] = (self._sums[at] + running[:, -1]) / at_end
        count, total, squares = sums
        usual = total / np.maximum(count, 1)
        spread = (np.maximum(squares - count * squared_size(usual), 0) + self._unseen_variance) / (count + 1)

        opens = (ticks == 0) | ~missing[columns, ticks - 1]
        before = ticks[opens][np.cumsum(opens) - 1] - 1  # the tick before each one's gap
        age = ticks - before + (before < 0) * self._age[columns]
        last = np.where(before < 0, self._last[columns], read[columns, before])
        block.values[gaps] = np.where(age > SHORT_GAP_TICKS, usual, last)
        block.variance[gaps] = np.where(count == 0, spread, 2 * spread)
        block.age[gaps], block.unseen[gaps] = age, count == 0
        self._last, self._age = block.values[:, -1].copy(), block.age[:, -1].copy()


class PowerFiller:
    """All the rules, for the connections of a feeder. Keep one for a stream, or call `complete_power`.

    Given only the number of connections, it takes them all as metered.
    """

    def __init__(self, connections: int | Sequence[Connection], nominal_voltage_v: float) -> None:
        meters = [] if isinstance(connections, int) else [meter for meter, _ in connections]
        count = connections if isinstance(connections, int) else len(meters)
        self._gaps = GapFiller(count, UNSEEN_SIGMA_A * nominal_voltage_v)
        self._homes = LikelyLoads(meters, UNSEEN_SIGMA_A * nominal_voltage_v)

    def fill(self, active_w: Floats, reactive_var: Floats) -> tuple[Filled, Floats]:
        """The next ticks' complex power, and the variance in VA² of each reactive power that was guessed."""
        power_va, reactive_variance = complete_reactive(active_w, reactive_var)
        filled = self._gaps.fill(power_va)
        ticks = np.flatnonzero(filled.unseen.any(axis=1))
        values, unseen = filled.values[ticks], filled.unseen[ticks]
        others_va = values.sum(axis=1, keepdims=True) / np.maximum((~unseen).sum(axis=1, keepdims=True), 1)
        filled.values[ticks] = np.where(unseen, others_va, values)
        if len(homes := self._homes.columns):
            for whole, likely in zip((filled.values, filled.variance), self._homes.at(power_va), strict=True):
                whole[:, homes] = np.where(np.isnan(power_va[:, homes]), likely, whole[:, homes])
        return filled, reactive_variance


def complete_power(
    active_w: Floats, reactive_var: Floats, nominal_voltage_v: float, connections: Sequence[Connection] = ()
) -> tuple[Filled, Floats]:
    """`PowerFiller.fill` for a whole record, (ticks, connections). `connections` says which have no meter."""
    return PowerFiller(connections or active_w.shape[1], nominal_voltage_v).fill(active_w, reactive_var)


def fuses_a(customers: Sequence[Customer]) -> Floats:
    """(2, customers): the most current that each can export, and import."""
    limits = np.array([[each.max_export_a, each.max_import_a] for each in customers], float)
    return np.asarray(np.nan_to_num(limits, nan=DEFAULT_LIMIT_A).reshape(-1, 2).T)


def most_var_per_w(customers: Sequence[Customer]) -> Floats:
    """(customers,): the hard bound on |Q / P| where Q was not read, tan(arccos(the least power factor))."""
    factors: Floats = np.array([each.min_power_factor or DEFAULT_POWER_FACTOR for each in customers])
    return np.tan(np.arccos(factors))


def power_bounds(
    customers: Sequence[Customer], active_w: Floats, reactive_var: Floats, highest_v: ArrayLike
) -> tuple[Floats, Floats]:
    """Hard bounds on the active and on the reactive power, each (2, ..., customers): lowest, then highest.

    A value that was read is both its bounds. Else the active power is anything that the fuse carries at
    `highest_v`, and the reactive power anything within the power factor, leading or lagging.
    """
    export_w, import_w = (each * highest_v for each in fuses_a(customers))
    watts = np.stack([np.where(np.isnan(active_w), end_w, active_w) for end_w in (-export_w, import_w)])
    most_var = most_var_per_w(customers) * np.abs(watts).max(axis=0)
    return watts, np.where(np.isnan(reactive_var), [-most_var, most_var], reactive_var)
