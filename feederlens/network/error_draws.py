"""A learnt model's error as draws: each is one way in which all its lines could be off together.

Neighbouring lines trade off, so their own error bars say little of a path or a voltage. Draws keep that in
a size that grows only with the lines, add up when lines merge, and stay with a line wherever it goes.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from feederlens.network.arrays import Complexes
from feederlens.network.lines import Line
from feederlens.network.phases import on_all_phases, phase_indices

DRAWS = 64  # a standard deviation found from them is right to about 9 %
FACTOR_95 = 2.0  # from such a standard deviation to half of a 95 % interval: Student's t for that many
SIGMAS = 3.0  # for a bound or a limit, a learnt impedance is within this many standard deviations
STORED = np.dtype("<c8")


def packed(draws_ohm: Complexes, phases: str) -> bytes:
    """(draws, 3, 3) as a line keeps them."""
    at = phase_indices(phases)
    return draws_ohm[:, at][:, :, at].astype(STORED).tobytes()


def unpacked(line: Line) -> Complexes:
    """(draws, 3, 3); zero for a line that has none."""
    draws, at = np.zeros((DRAWS, 3, 3), np.complex64), phase_indices(line.phases)
    if line.error_draws:
        draws[np.ix_(range(DRAWS), at, at)] = np.frombuffer(line.error_draws, STORED).reshape(
            DRAWS, len(at), len(at)
        )
    return draws


def error_draws(lines: Sequence[Line]) -> Complexes:
    """(lines, draws, 3, 3). A line that has only standard deviations errs by itself, each entry apart."""
    draws = np.array([unpacked(line) for line in lines], np.complex64).reshape(-1, DRAWS, 3, 3)
    rng = np.random.default_rng(0)
    for at, line in enumerate(lines):
        if line.sigma_ohm and not line.error_draws:
            sigma = on_all_phases(line.sigma_ohm, line.phases)
            signs = np.triu(rng.choice([-1, 1], (2, DRAWS, 3, 3)))
            real, imaginary = signs + np.triu(signs, 1).swapaxes(-1, -2)
            draws[at] = real * sigma.real + 1j * imaginary * sigma.imag
    return draws


def spread(draws: np.ndarray, axis: int) -> np.ndarray:
    """The standard deviation that some real draws stand for."""
    return np.asarray(np.sqrt(np.mean(np.square(draws, dtype=float), axis=axis)))
