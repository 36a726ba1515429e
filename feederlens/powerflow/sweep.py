"""The Z-bus as a backward/forward sweep, whose cost is in proportion to the feeder.

The feeder is cut into sections. A section's *taps* are where current leaves it: connections, the ends of
loops, and the *roots* of the sections below, by which current enters those. Going backward, towards the head,
each section sums its taps' currents for the taps that feed it. Going forward, it finds its taps' drops from
those currents and the drops at its roots. Loops are cut open, and closed again by compensation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feederlens.network.arrays import Ints
from feederlens.powerflow.zbus import Dense, ZBus

FEW_TICKS, FEW_CONNECTIONS = 2, 300  # for no more, the calls of a sweep take longer than one dense product
ONE, J = np.eye(2), np.array([[0, -1], [1, 0]])  # what each does to a real and an imaginary part


class Section(NamedTuple):
    taps: slice  # of the sweep's rows
    roots: slice  # the rows that follow; the head's bus has no drop, and needs none
    above: Ints  # (roots,) the tap that feeds each
    below: np.ndarray  # (roots, taps): 1 where the tap hangs from the root
    matrix: np.ndarray  # (..., taps, taps + roots): to drops at taps, with each row's planes side by side

    def converted(self, dtype: np.dtype, planes: int) -> Section:
        matrix = self.matrix
        if dtype.kind != "c":
            matrix = np.abs(matrix) if planes == 1 else np.kron(matrix.real, ONE) + np.kron(matrix.imag, J)
        return self._replace(below=self.below.astype(dtype), matrix=matrix.astype(dtype, copy=False))


@dataclass(frozen=True, eq=False)
class Sweep(ZBus):
    sections: tuple[Section, ...]  # each after those that feed it
    connections: Ints  # their rows
    ends: Ints  # the rows of the two ends of each loop, which is cut open
    loops: ZBus  # what closing the loops adds at the connections, for the drops at those ends
    planes: int = 1

    @property
    def size(self) -> int:
        return len(self.connections)

    def product(self, current_a: np.ndarray) -> np.ndarray:
        few = current_a.shape[-1] <= FEW_TICKS and self.size <= FEW_CONNECTIONS and not self._stack
        return self._dense.product(current_a) if few else self._swept(current_a)

    def converted(self, dtype: np.dtype, planes: int) -> Sweep:
        sections = tuple(section.converted(dtype, planes) for section in self.sections)
        return replace(self, sections=sections, loops=self.loops.converted(dtype, planes), planes=planes)

    def opened(self, current_a: np.ndarray, at: Ints) -> np.ndarray:
        """The (..., rows × planes, ticks) drops with every loop open, for currents at the rows `at`.

        Those are all the connections, and may be the loops' ends too.
        """
        planes, _, ticks = current_a.shape
        rows = self.sections[-1].roots.stop
        # It holds currents, until drops replace them.
        table = np.empty((*self._stack, rows * planes, ticks), current_a.dtype)
        by_row = table.reshape(*self._stack, rows, planes * ticks)
        by_row[..., self.ends, :] = 0
        table[..., _places(at, planes), :] = current_a
        for taps, _, above, below, _ in reversed(self.sections):
            if len(above):
                by_row[..., above, :] = below @ by_row[..., taps, :]
        for taps, roots, above, _, matrix in self.sections:
            by_row[..., roots, :] = by_row.take(above, axis=-2)
            start = planes * taps.start
            table[..., start : planes * taps.stop, :] = matrix @ table[..., start : planes * roots.stop, :]
        return table

    @property
    def _stack(self) -> tuple[int, ...]:
        return self.sections[0].matrix.shape[:-2]

    @cached_property
    def _dense(self) -> Dense:
        size = self.planes * self.size
        each_a = np.eye(size, dtype=self.sections[0].matrix.dtype).reshape(self.planes, self.size, size)
        return Dense(self._swept(each_a).reshape(size, size))

    def _swept(self, current_a: np.ndarray) -> np.ndarray:
        drop_v = self.opened(current_a, self.connections)
        found = drop_v.take(_places(self.connections, len(current_a)), axis=-2)
        if len(self.ends):
            found += self.loops.product(drop_v.take(_places(self.ends, len(current_a)), axis=-2))
        return found


def _places(rows: Ints, planes: int) -> Ints:
    """(planes, rows): where each lies when a row's planes are side by side."""
    return planes * rows + np.arange(planes)[:, None]
