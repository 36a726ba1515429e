"""The map from currents to drops, as one matrix product or as a sweep of small ones.

For a sweep the feeder is cut into sections. A section's *taps* are where current leaves it: connections, the
ends of loops, and the *roots* of the sections below, by which current enters those. Going up, each section
sums its taps' currents for the taps that feed it. Coming down, it finds its taps' drops from those currents
and the drops at its roots. So the cost is in proportion to the feeder.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feederlens.network.arrays import Ints

FEW_TICKS, FEW_CONNECTIONS = 2, 300  # for no more, the calls of a sweep take longer than one whole product
ONE, J = np.eye(2), np.array([[0, -1], [1, 0]])  # what each does to a real and an imaginary part


class Coupling(ABC):
    """Each current and drop is in its own phase's nominal direction."""

    @abstractmethod
    def __call__(self, current_a: np.ndarray) -> np.ndarray:
        """Drops from currents, both (planes, connections, ticks). Complex numbers are one plane."""

    @abstractmethod
    def _real(self, planes: int) -> Coupling:
        """`single` for two planes, and `sizes` for one."""

    @cached_property
    def single(self) -> Coupling:
        """The same in single precision, on two planes: the real parts and the imaginary."""
        return self._real(2)

    @cached_property
    def sizes(self) -> Coupling:
        """From the currents' sizes, on one plane: no less than the drops can be, whatever their angles."""
        return self._real(1)


@dataclass(frozen=True, eq=False)
class Whole(Coupling):
    matrix: np.ndarray  # (drops, currents), each plane after plane

    def __call__(self, current_a: np.ndarray) -> np.ndarray:
        planes, rows, ticks = current_a.shape
        drops = self.matrix @ current_a.reshape(planes * rows, ticks)
        return np.reshape(drops, (planes, len(drops) // planes, ticks))

    def _real(self, planes: int) -> Whole:
        if planes == 1:
            return Whole(np.abs(self.matrix).astype(np.float32))
        real, imag = self.matrix.real.astype(np.float32), self.matrix.imag.astype(np.float32)
        return Whole(np.vstack([np.hstack([real, -imag]), np.hstack([imag, real])]))


class Section(NamedTuple):
    taps: slice  # of the sweep's rows
    roots: slice  # the rows that follow; the head's bus has no drop, and needs none
    above: Ints  # (roots,) the tap that feeds each
    below: np.ndarray  # (roots, taps): 1 where the tap hangs from the root
    matrix: np.ndarray  # (taps, taps + roots): to drops at taps, with each row's planes side by side

    def real(self, planes: int) -> Section:
        whole = self.matrix
        matrix = np.abs(whole) if planes == 1 else np.kron(whole.real, ONE) + np.kron(whole.imag, J)
        return self._replace(below=self.below.astype(np.float32), matrix=matrix.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Sweep(Coupling):
    sections: tuple[Section, ...]  # each after those that feed it
    connections: Ints  # their rows
    ends: Ints  # the rows of the two ends of each loop, which is cut open
    loops: Coupling  # what closing the loops adds at the connections, for the drops at those ends
    planes: int = 1

    def __call__(self, current_a: np.ndarray) -> np.ndarray:
        few = current_a.shape[-1] <= FEW_TICKS and len(self.connections) <= FEW_CONNECTIONS
        return self._whole(current_a) if few else self._swept(current_a)

    @cached_property
    def _whole(self) -> Whole:
        size = self.planes * len(self.connections)
        each_a = np.eye(size, dtype=self.sections[0].matrix.dtype)
        return Whole(
            self._swept(each_a.reshape(self.planes, len(self.connections), size)).reshape(size, size)
        )

    def _swept(self, current_a: np.ndarray) -> np.ndarray:
        drops = self.opened(current_a, self.connections)
        found = drops.take(_places(self.connections, len(current_a)), axis=0)
        if len(self.ends):
            found += self.loops(drops.take(_places(self.ends, len(current_a)), axis=0))
        return found

    def opened(self, current_a: np.ndarray, at: Ints) -> np.ndarray:
        """The (rows × planes, ticks) drops with every loop open, for currents at the rows `at`.

        Those are all the connections, and may be the loops' ends too.
        """
        planes, _, ticks = current_a.shape
        rows = self.sections[-1].roots.stop
        table = np.empty((rows * planes, ticks), current_a.dtype)  # currents, until drops replace them
        by_row = table.reshape(rows, planes * ticks)
        by_row[self.ends] = 0
        table[_places(at, planes)] = current_a
        for taps, _, above, below, _ in reversed(self.sections):
            if len(above):
                by_row[above] = below @ by_row[taps]
        for taps, roots, above, _, matrix in self.sections:
            by_row[roots] = by_row.take(above, axis=0)
            start = planes * taps.start
            table[start : planes * taps.stop] = matrix @ table[start : planes * roots.stop]
        return table

    def _real(self, planes: int) -> Sweep:
        sections = tuple(section.real(planes) for section in self.sections)
        return replace(self, sections=sections, loops=self.loops._real(planes), planes=planes)


def _places(rows: Ints, planes: int) -> Ints:
    """(planes, rows): where each lies when a row's planes are side by side."""
    return planes * rows + np.arange(planes)[:, None]
