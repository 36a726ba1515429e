"""The normal equations of weighted least squares, and their solution with some unknowns not below zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.errors import FeederlensError
from feederlens.network.arrays import Bools, Floats, Ints

SCIPY_FROM_UNKNOWNS = 500  # for fewer, loading scipy takes longer than it saves; a meter agent has a few
JITTER, LARGEST_JITTER = 1e-13, 1e9  # of the diagonal, added so that rounding cannot leave a matrix singular
TOO_EXTREME = "The readings hold values so extreme that nothing can be fitted."


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """G·x = b, whose solution minimises (z − H·x)ᵀ·W·(z − H·x).

    For a Jacobian H, measurements z and the inverse W of their covariance, the gain matrix is G = Hᵀ·W·H and
    the right side is b = Hᵀ·W·z. The equations of independent measurements add up.
    """

    gain_matrix: Floats  # (unknowns, unknowns)
    right_side: Floats  # (unknowns,)
    # (unknowns, blocks of ticks): Hᵀ·W·r near the solution. Only where W does not describe all the errors.
    scores: Floats | None = None

    @classmethod
    def empty(cls, size: int, blocks: int = 0) -> NormalEquations:
        return cls(np.zeros((size, size)), np.zeros(size), np.zeros((size, blocks)) if blocks else None)

    @classmethod
    def about(
        cls, values: Floats, gain_matrix: Floats, step_side: Floats, scores: Floats | None = None
    ) -> NormalEquations:
        """The equations for x, from those for a Gauss-Newton step: G·(x − values) = `step_side`."""
        return cls(gain_matrix, step_side + gain_matrix @ values, scores)

    @property
    def blocks(self) -> int:
        return 0 if self.scores is None else self.scores.shape[1]

    def step_side(self, values: Floats) -> Floats:
        """b − G·values, which is Hᵀ·W times the residuals at those values."""
        return np.asarray(self.right_side - self.gain_matrix @ values)

    def chi_square_fall(self, before: Floats, after: Floats) -> float:
        """How much the weighted sum of squared residuals falls from one solution to another."""
        return float((after - before) @ (self.step_side(before) + self.step_side(after)))

    def part(self, kept: Bools) -> NormalEquations:
        """For some of the unknowns, with the others at zero."""
        scores = None if self.scores is None else self.scores[kept]
        return NormalEquations(self.gain_matrix[np.ix_(kept, kept)], self.right_side[kept], scores)

    def add(self, part: NormalEquations, at: Ints) -> None:
        """Add equations that concern only the unknowns `at`."""
        self.gain_matrix[np.ix_(at, at)] += part.gain_matrix
        self.right_side[at] += part.right_side
        if self.scores is not None and part.scores is not None:
            self.scores[at] += part.scores


def invert(matrix: Floats) -> Floats:
    """The inverse of a gain matrix, whose rows may differ widely in scale."""
    scale, lower = _scaled_cholesky(matrix)
    if len(scale) <= SCIPY_FROM_UNKNOWNS:
        root = np.linalg.inv(lower)
        inverse = root.T @ root
    else:
        from scipy.linalg.lapack import dpotri  # the same, in a quarter of the work

        upper = dpotri(lower.T, overwrite_c=True)[0]
        inverse = upper + upper.T
        np.fill_diagonal(inverse, upper.diagonal())
    inverse *= scale
    inverse *= scale[:, None]
    return np.asarray(inverse)


def cholesky(matrix: Floats) -> Floats:
    """The lower triangular L with L·Lᵀ = `matrix`, for a covariance or a gain matrix."""
    scale, lower = _scaled_cholesky(matrix)
    return lower / scale[:, None]


def _scaled_cholesky(matrix: Floats) -> tuple[Floats, Floats]:
    """The scale of each row that puts ones on the diagonal (Jacobi scaling), and that matrix's factor."""
    scale, jitter = 1 / np.sqrt(np.abs(matrix.diagonal())), JITTER
    while jitter <= LARGEST_JITTER:
        scaled = matrix * scale
        scaled *= scale[:, None]
        np.fill_diagonal(scaled, scaled.diagonal() + jitter)
        try:
            if len(scale) <= SCIPY_FROM_UNKNOWNS:
                return scale, np.linalg.cholesky(scaled)
            import scipy.linalg  # it works in place

            return scale, scipy.linalg.cholesky(scaled.T, overwrite_a=True, check_finite=False).T
        except np.linalg.LinAlgError:  # absurd readings can leave rounding errors larger than the priors
            jitter *= 100
    raise FeederlensError(TOO_EXTREME)


def nonnegative_least_squares(free: Floats, covariance: Floats, bounded: Bools, guess: Bools) -> Floats:
    """Minimise (x − free)ᵀ·covariance⁻¹·(x − free), with no `bounded` value of x below zero.

    `free` is the solution without bounds, and `guess` marks the values that are expected to end at zero. The
    method is block principal pivoting: x = free + covariance·λ, with Lagrange multipliers λ that hold the
    active set at zero. Every value whose x or λ is negative changes sets. When that stops helping, only the
    last such value does (Murty's rule), which is slower but cannot cycle.
    """
    if not (free[bounded] < 0).any():
        return free
    sigma = np.sqrt(np.abs(covariance.diagonal()))
    scaled, active = free / sigma, guess & bounded
    fewest, chances = len(free) + 1, 0
    for _ in range(10 * len(free) + 1):
        correlation = covariance[active] / np.outer(sigma[active], sigma)
        multiplier = np.zeros(len(free))
        multiplier[active] = np.linalg.solve(
            correlation[:, active] + JITTER * np.eye(len(correlation)), -scaled[active]
        )
        values = scaled + multiplier[active] @ correlation
        wrong = np.flatnonzero(bounded & (np.where(active, multiplier, values) < -1e-6))
        if not len(wrong):
            break
        fewest, chances = (len(wrong), 3) if len(wrong) < fewest else (fewest, chances - 1)
        active[wrong if chances > 0 else wrong[-1:]] ^= True
    return np.where(active | (bounded & (values < 0)), 0, values * sigma)
