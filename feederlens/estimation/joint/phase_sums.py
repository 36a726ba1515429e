"""The sums over ticks behind one phase's normal equations: nearly all of the joint estimate's arithmetic.

A voltmeter sees the drops of all lines above it, so each sum over voltmeters becomes one over the weights
below a line. Two lines then meet directly only if one is above the other. With lines in depth-first order
those below each are all in one piece, and the rest of that product is skipped.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feederlens.estimation.parameters import Unknowns
from feederlens.network.arrays import Complexes, Floats, Ints, squared_size
from feederlens.network.phases import PHASES, ROTATION, phase_indices
from feederlens.network.reduction import Tree

CHUNK_TICKS = 512
BLOCK = 48  # unknowns in one product


class Weighed(NamedTuple):
    """Each array is (ticks, ...)."""

    voltage: Complexes  # of the phase's connections, relative to its direction
    current_a: Complexes  # of all connections, each relative to its own phase's
    weight: Floats  # of the phase's voltmeters: its connections, then the head
    error_v: Floats  # likewise


@dataclass(frozen=True, eq=False)
class Sums:
    """With each tick's common error taken out, and the voltmeters' offsets still in."""

    gain_matrix: Floats  # (unknowns, unknowns)
    gradient: Floats
    cross: Floats  # (voltmeters, unknowns)
    offsets: Floats  # (voltmeters, voltmeters)
    offset_gradient: Floats

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            *(ours + theirs for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )


class PhaseSums:
    def __init__(self, tree: Tree, phase: int, unknowns: Unknowns) -> None:
        fitted = set(unknowns.line.tolist())
        lines = [at for at, line in enumerate(tree.lines) if at in fitted and PHASES[phase] in line.phases]
        lines.sort(key=lambda at: tree.path(at)[::-1])
        own = [np.flatnonzero(unknowns.line == line) for line in lines]
        self.at: Ints = np.concatenate([np.zeros(0, np.intp), *own])  # among the whole tree's unknowns
        self._line = np.repeat(range(len(lines)), [len(each) for each in own]).astype(np.intp)
        self._feeds = tree.feeds[lines][:, tree.phase == phase].astype(float)
        self._below = np.pad(self._feeds, ((0, 0), (0, 1)))  # (lines, voltmeters)
        above = (self._below @ (1 - self._below).T == 0).T  # the second's voltmeters are all the first's
        self._nested = np.triu(above[np.ix_(self._line, self._line)])

        conductors = [
            (at, each) for at, line in enumerate(lines) for each in phase_indices(tree.lines[line].phases)
        ]
        self._conductor_line, on = np.array(conductors, np.intp).reshape(-1, 2).T
        self._carries = (tree.feeds[lines][self._conductor_line] & (tree.phase == on[:, None])).astype(float)
        self._rotation = (ROTATION[tree.phase] / ROTATION[phase])[:, None]
        # For each line: its unknowns, its conductors' real and imaginary currents, and the drop per ampere.
        self._terms = []
        for at, each in enumerate(own):
            first, wires = self._line.searchsorted(at), np.flatnonzero(self._conductor_line == at)
            per_ampere = np.conj(np.ascontiguousarray(unknowns.pattern[each, phase][:, on[wires]])).view(
                float
            )
            self._terms.append((slice(first, first + len(each)), slice(wires[0], wires[-1] + 1), per_ampere))

    def over(self, ticks: Ints, data: Weighed) -> Sums:
        size, voltmeters = len(self.at), self._below.shape[1]
        direct, shared = np.zeros((2, size, size))
        seen, common = np.zeros((2, voltmeters, size))
        pulls, offsets = np.zeros((size, voltmeters)), np.zeros((voltmeters, voltmeters))
        offset_gradient = np.zeros(voltmeters)
        blocks = [
            (
                slice(start, start + BLOCK),
                slice(start, np.flatnonzero(self._nested[start : start + BLOCK].any(0))[-1] + 1),
            )
            for start in range(0, size, BLOCK)
        ]
        for start in range(0, len(ticks), CHUNK_TICKS):
            chunk = Weighed._make(each.T.take(ticks[start : start + CHUNK_TICKS], axis=1).T for each in data)
            rows, weight = self._regressors(chunk), chunk.weight
            total = weight.sum(axis=1)
            scale = 1 / np.sqrt(np.where(total > 0, total, 1))
            weighted = (self._below @ weight.T)[self._line]
            weighted *= rows
            for block, beyond in blocks:
                direct[block, beyond] += rows[block] @ weighted[beyond].T
            seen += weight.T @ rows.T
            pull = weight * chunk.error_v
            pulls += rows @ pull
            offset_gradient += pull.sum(axis=0)
            weighted *= scale
            scaled = weight.T * scale
            shared += weighted @ weighted.T
            common += scaled @ weighted.T
            offsets += np.diag(weight.sum(axis=0)) - scaled @ scaled.T
        direct *= self._nested
        return Sums(
            direct + np.triu(direct, 1).T - shared,
            (self._below[self._line] * pulls).sum(axis=1),
            self._below[self._line].T * seen - common,
            offsets,
            offset_gradient,
        )

    def _regressors(self, chunk: Weighed) -> Floats:
        """(unknowns, ticks): the fall in voltage for an ohm of each."""
        direction = _real_product(self._feeds, np.where(np.isnan(chunk.voltage), 1, chunk.voltage).T)
        current = _real_product(self._carries, chunk.current_a.T * self._rotation)
        current *= (np.conj(direction) * (1 / np.sqrt(squared_size(direction))))[self._conductor_line]
        parts = np.stack([current.real, current.imag], axis=1)
        rows = np.empty((len(self.at), current.shape[1]))
        for own, wires, per_ampere in self._terms:
            np.matmul(per_ampere, parts[wires].reshape(-1, current.shape[1]), out=rows[own])
        return rows


def _real_product(matrix: Floats, values: Complexes) -> Complexes:
    """Half the work of a complex one."""
    return np.asarray((matrix @ np.ascontiguousarray(values, complex).view(float)).view(complex))
