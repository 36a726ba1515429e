"""The Jacobian ∂|V|/∂θ: how the voltages' magnitudes depend on the unknown impedances. All methods use it.

One ohm of an unknown u adds the 3×3 `pattern` P_u to its line's matrix. If that line carries the currents I,
then by Ohm's law every connection m below it on phase p loses, to first order,

    −∂|V_m|/∂θ_u = Re(conj(V_m / |V_m|) · Σ_q P_u[p, q]·I_q),

and all other connections lose nothing. The currents are held. They do follow the voltages, but that changes
the slope only by the drop's share of the voltage, and Gauss-Newton's residuals come from the exact flow.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feederlens.estimation.parameters import Unknowns
from feederlens.network.arrays import Bools, Complexes, Floats, Ints
from feederlens.network.phases import PHASES, ROTATION
from feederlens.network.reduction import Tree


def drops_per_ohm(unknowns: Unknowns, phase: int, lines: Sequence[int], current_a: Complexes) -> Floats:
    """(unknowns of these lines, ticks) in V/Ω: the equation above, for one phase.

    `current_a` is (these lines, 3, ticks), with its angles measured from the voltage of that phase.
    """
    patterns = [unknowns.pattern[unknowns.of_line[line], phase] for line in lines]
    drops, row = np.empty((sum(map(len, patterns)), current_a.shape[-1])), 0
    for pattern, current in zip(patterns, current_a, strict=True):
        drops[row : row + len(pattern)] = (pattern @ current).real
        row += len(pattern)
    return drops


def sum_below(tree: Tree, values: np.ndarray) -> np.ndarray:
    """(connections, ...) to (lines, 3, ...): on each phase, the sum over the connections that a line feeds.

    For currents this is Kirchhoff's current law, by a backward sweep.
    """
    sums = np.zeros((len(tree.lines) + 1, 3, *values.shape[1:]), values.dtype)  # the head's come last
    for bus, phase, value in zip(tree.bus.tolist(), tree.phase.tolist(), values, strict=True):
        sums[bus, phase] += value
    for line, parent in reversed(list(enumerate(tree.parent.tolist()))):
        sums[parent] += sums[line]
    return sums[:-1]


class OperatingPoint(NamedTuple):
    """Where the Jacobian is taken. Arrays are (lines, 3, ticks), each relative to its phase's direction."""

    current_a: Complexes
    summed_v: Complexes  # of the connections below; their angles differ so little that one serves for all

    @classmethod
    def of(cls, tree: Tree, voltage_v: Complexes, current_a: Complexes) -> OperatingPoint:
        """From the connections' own, as (ticks, connections). A voltage may be NaN."""
        voltage_v = np.where(np.isnan(voltage_v), 1, voltage_v)
        return cls(sum_below(tree, current_a.T), sum_below(tree, voltage_v.T))


class Jacobian:
    """One phase's Jacobian, in two factors: ∂|V_m|/∂θ_u at tick t is −feeds[u, m]·drops[u, t].

    It has only the unknowns of the lines that carry the phase, with the lines in depth-first order.
    """

    def __init__(self, tree: Tree, unknowns: Unknowns, phase: int) -> None:
        self._unknowns, self._phase = unknowns, phase
        carrying = (at for at in unknowns.fitted_lines if PHASES[phase] in tree.lines[at].phases)
        self._lines = sorted(carrying, key=lambda at: tree.path(at)[::-1])
        every = np.arange(len(unknowns))
        self.at: Ints = np.concatenate([every[:0], *(every[unknowns.of_line[at]] for at in self._lines)])
        self.connections: Ints = np.flatnonzero(tree.phase == phase)
        self.line: Ints = unknowns.line[self.at]
        self.feeds: Bools = tree.feeds[np.ix_(self.line, self.connections)]

    def drops(self, point: OperatingPoint) -> Floats:
        """(its unknowns, ticks) in V/Ω."""
        summed_v = point.summed_v[self._lines, self._phase]
        current_a = point.current_a[self._lines].astype(complex, copy=False)
        current_a *= (np.conj(summed_v) * (1 / np.abs(summed_v)))[:, None]
        current_a *= (ROTATION / ROTATION[self._phase])[:, None]
        return drops_per_ohm(self._unknowns, self._phase, self._lines, current_a)
