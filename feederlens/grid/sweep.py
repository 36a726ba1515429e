"""The coupling as a chain of small matrix products, whose cost is in proportion to the feeder.

The feeder is cut into sections. A section's *taps* are where current leaves it: connections, the ends of
loops, and the *roots* of the sections below, by which current enters those. One table has a row for each.
Going up, each section sums its taps' currents into its roots' rows. Coming down, it replaces those currents
by drops, from them and the drops at its roots. A small feeder is one section, and that is its whole coupling.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feederlens.grid.arrays import Complexes, Ints


class Section(NamedTuple):
    rows: Ints  # of its taps, then of its roots; the head's bus has no drop, and needs no row
    below: np.ndarray  # (roots, taps): 1 where the tap hangs from the root
    matrix: np.ndarray  # (taps, taps + roots): from currents at taps and drops at roots to drops at taps


@dataclass(frozen=True, eq=False)
class Sweep:
    """A linear map from currents to drops, each in its own phase's nominal direction.

    The table's rows are the connections, then the loops' ends, then the roots.
    """

    connections: int
    rows: int
    sections: tuple[Section, ...]  # each after those that feed it
    loops: np.ndarray  # (connections, ends): what closing the loops adds, for the drops at their open ends

    @classmethod
    def whole(cls, coupling_ohm: Complexes) -> Sweep:
        """From a matrix whose entry (k, m) is the drop at m for an ampere at k."""
        count = len(coupling_ohm)
        section = Section(np.arange(count), np.zeros((0, count)), coupling_ohm.T)
        return cls(count, count, (section,), np.zeros((count, 0)))

    @cached_property
    def single(self) -> Sweep:
        """The same in single precision, on two planes: the real parts and the imaginary."""
        return self._in_single_precision(_on_planes)

    @cached_property
    def sizes(self) -> Sweep:
        """From the currents' sizes, on one plane: no less than the drops can be, whatever their angles."""
        return self._in_single_precision(np.abs)

    def __call__(self, current_a: np.ndarray) -> np.ndarray:
        """Drops from currents, both (planes, connections, ticks). Complex numbers are one plane."""
        count = self.connections
        if self.rows == count and len(self.sections) == 1:
            return _product(self.sections[0].matrix, current_a)
        table = np.empty((len(current_a), self.rows, current_a.shape[2]), current_a.dtype)
        table[:, :count], table[:, count:] = current_a, 0
        self.run(table)
        if ends := self.loops.shape[1] // len(table):
            table[:, :count] += _product(self.loops, table[:, count : count + ends])
        return table[:, :count]

    def run(self, table: np.ndarray) -> None:
        """Turn a whole table's currents into drops, with every loop open."""
        for rows, below, _ in reversed(self.sections):
            roots, taps = below.shape
            if roots:
                table[:, rows[taps:]] = below @ table.take(rows[:taps], axis=1)
        for rows, below, matrix in self.sections:
            table[:, rows[: below.shape[1]]] = _product(matrix, table.take(rows, axis=1))

    def _in_single_precision(self, change: Callable[[np.ndarray], np.ndarray]) -> Sweep:
        sections = tuple(
            Section(rows, below.astype(np.float32), change(matrix).astype(np.float32, order="C"))
            for rows, below, matrix in self.sections
        )
        return replace(self, sections=sections, loops=change(self.loops).astype(np.float32))


def _on_planes(matrix: np.ndarray) -> np.ndarray:
    return np.vstack([np.hstack([matrix.real, -matrix.imag]), np.hstack([matrix.imag, matrix.real])])


def _product(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    planes, rows, ticks = values.shape
    product: np.ndarray = matrix @ values.reshape(planes * rows, ticks)
    return product.reshape(planes, len(matrix) // planes, ticks)
