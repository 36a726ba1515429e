"""The three phases, and impedance matrices over some or all of them.

The neutral is folded into each matrix by Kron reduction, so voltages are from a phase to the local neutral.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from feederlens.network.arrays import Complexes

PHASES = "abc"
ROTATION: Complexes = np.exp(-2j * np.pi / 3 * np.arange(3))  # each phase's nominal direction

Matrix: TypeAlias = tuple[tuple[complex, ...], ...]


def phase_indices(phases: str) -> list[int]:
    return [PHASES.index(phase) for phase in phases]


def as_matrix(values: Complexes) -> Matrix:
    return tuple(tuple(complex(value) for value in row) for row in values)


def on_all_phases(matrix: Matrix | None, phases: str) -> Complexes:
    """A matrix in the order of `phases` as (3, 3) in the order a, b, c, with zeros elsewhere."""
    full = np.zeros((3, 3), complex)
    if matrix is not None:
        full[np.ix_(phase_indices(phases), phase_indices(phases))] = matrix
    return full


def on_own_phases(full: Complexes, phases: str) -> Matrix:
    """The reverse of `on_all_phases`."""
    return as_matrix(full[np.ix_(phase_indices(phases), phase_indices(phases))])


def from_sequences(positive_ohm: complex, zero_ohm: complex) -> Complexes:
    """(3, 3) from symmetrical components: (Z0 + 2·Z1) / 3 on the diagonal, and (Z0 − Z1) / 3 off it."""
    return np.asarray(positive_ohm * np.eye(3) + (zero_ohm - positive_ohm) / 3, complex)


def sequences(impedance_ohm: Complexes) -> tuple[complex, complex]:
    """The positive- and zero-sequence impedances of the transposed line that is nearest to a matrix."""
    size = len(impedance_ohm)
    own = impedance_ohm.trace() / size
    mutual = (impedance_ohm.sum() - impedance_ohm.trace()) / (size * (size - 1)) if size > 1 else 0
    return complex(own - mutual), complex(own + 2 * mutual)
