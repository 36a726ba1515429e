"""Normal equations, and their solution with some unknowns held at zero or above."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.errors import FeederlensError
from feederlens.network.arrays import Bools, Floats, Ints

SMALL = 500  # unknowns: for fewer, loading scipy takes longer than it saves
LARGEST_JITTER = 1e9
JITTER = 1e-13  # of the diagonal: rounding must not leave a matrix singular


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The cost ½·xᵀ·matrix·x − vectorᵀ·x, in units of the readings' variance."""

    gain_matrix: Floats
    right_side: Floats

    @classmethod
    def empty(cls, size: int) -> NormalEquations:
        return cls(np.zeros((size, size)), np.zeros(size))

    def chi_square_fall(self, before: Floats, after: Floats) -> float:
        """The fall in chi-square from one solution to another."""
        return float((after - before) @ (2 * self.right_side - self.gain_matrix @ (after + before)))

    def add(self, part: NormalEquations, at: Ints) -> None:
        """Add equations that concern the unknowns `at` only."""
        self.gain_matrix[np.ix_(at, at)] += part.gain_matrix
        self.right_side[at] += part.right_side


def invert(matrix: Floats) -> Floats:
    """The inverse of a matrix whose rows differ widely in scale, and that is positive but for rounding."""
    scale, scaled, lower = _positive(matrix)
    if len(scale) <= SMALL:
        return np.asarray(np.linalg.inv(scaled) * (scale[:, None] * scale))
    from scipy.linalg.lapack import dpotri  # a quarter of the work; a meter agent never gets here

    half = np.triu(dpotri(lower.T, overwrite_c=True)[0])
    return np.asarray((half + np.triu(half, 1).T) * np.outer(scale, scale))


def square_root(matrix: Floats) -> Floats:
    """For such a matrix, one whose product with its own transpose it is."""
    scale, _, lower = _positive(matrix)
    return lower / scale[:, None]


def _positive(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's scale, the scaled matrix with enough added to be positive, and its Cholesky factor."""
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()))
    jitter = JITTER
    while True:
        scaled = matrix * (scale[:, None] * scale)
        scaled.flat[:: len(scale) + 1] += jitter
        try:
            return scale, scaled, np.linalg.cholesky(scaled)
        except np.linalg.LinAlgError:  # absurd readings can leave rounding larger than the priors
            if jitter > LARGEST_JITTER:
                raise FeederlensError(
                    "The readings hold values so extreme that nothing can be fitted."
                ) from None
            jitter *= 100


def nonnegative_least_squares(free: Floats, covariance: Floats, bounded: Bools, guess: Bools) -> Floats:
    """The likeliest values with no `bounded` one below zero, from the likeliest `free` of bounds.

    Block principal pivoting, from a `guess` at those that end at zero: swap every unknown that is on the
    wrong side, and when that stops helping only the last, which is slower but cannot cycle.
    """
    if not (free[bounded] < 0).any():
        return free
    sigma = np.sqrt(np.abs(covariance.diagonal()))
    correlation, scaled = covariance / np.outer(sigma, sigma), free / sigma
    held = guess & bounded
    fewest, chances = len(free) + 1, 0
    for _ in range(10 * len(free) + 1):
        rows = correlation[held]
        push = np.zeros(len(free))
        push[held] = np.linalg.solve(rows[:, held] + JITTER * np.eye(len(rows)), -scaled[held])
        values = scaled + push[held] @ rows
        wrong = np.flatnonzero(bounded & (np.where(held, push, values) < -1e-6))
        if not len(wrong):
            break
        fewest, chances = (len(wrong), 3) if len(wrong) < fewest else (fewest, chances - 1)
        held[wrong if chances > 0 else wrong[-1:]] ^= True
    return np.where(held | (bounded & (values < 0)), 0, values * sigma)
