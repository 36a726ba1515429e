"""A span's running sums: all that is kept of its readings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feederlens.estimation.normal_equations import NormalEquations
from feederlens.estimation.thresholds import STEADY_CURRENT_SHARE
from feederlens.measurements.meter_errors import FEWEST_TICKS, SMALLEST_NOISE_V
from feederlens.network.arrays import Floats

TRUSTED_FREEDOM = 10  # with fewer readings beyond the unknowns, the meters' classes speak for the noise
FLAT_SHARE = 1e-11  # of the sum of squares: less variation than this is rounding


@dataclass(frozen=True, eq=False)
class SpanSums:
    """The Gram matrix Σ w·row·rowᵀ. A row is each unknown's regressor, 1, and the voltage difference."""

    gram: Floats

    @classmethod
    def empty(cls, unknowns: int) -> SpanSums:
        return cls(np.zeros((unknowns + 2, unknowns + 2)))

    @property
    def ticks(self) -> float:
        """The sum of the weights."""
        return float(self.gram[-2, -2])

    def variance(self, class_variance: float) -> float:
        """In V²: the residual sum of squares of the best fit, over its degrees of freedom."""
        rows, _, unexplained = self._condensed
        freedom = self.ticks - 1 - len(rows)
        found = max(unexplained / max(freedom, 1), SMALLEST_NOISE_V**2)
        return found if freedom >= TRUSTED_FREEDOM else max(found, class_variance)

    def normal_equations(self, variance: float) -> NormalEquations:
        rows, targets, _ = self._condensed
        return NormalEquations(rows.T @ rows / variance, rows.T @ targets / variance)

    def carried_over(self, old: Sequence[str], new: Sequence[str]) -> SpanSums:
        """What these sums say of the unknowns that another span shares, whatever the rest may be.

        The rest are projected out (the Frisch-Waugh-Lovell theorem). `old` and `new` name the two spans'
        unknowns. The result has no ticks, and so says nothing of the offset.
        """
        rows, targets, _ = self._condensed
        shared = np.array([name in new for name in old], bool)
        kept, others = np.column_stack([rows[:, shared], targets]), rows[:, ~shared]
        if others.size:
            kept -= others @ np.linalg.lstsq(others, kept, rcond=None)[0]
        placed = np.zeros((len(rows), len(new) + 2))
        placed[:, [*(new.index(name) for name in old if name in new), -1]] = kept
        return SpanSums(placed.T @ placed)

    @cached_property
    def _condensed(self) -> tuple[Floats, Floats, float]:
        """Independent equations that say all that the readings do, and the sum of squares that is left.

        They are the principal components of the regressors, once centring has taken out the meters' offset. A
        current is power over the voltage as read, so a steady one varies with the voltmeter's own noise, as
        does the voltage difference. Components that vary so little are therefore left out.
        """
        nothing = np.zeros((0, len(self.gram) - 2)), np.zeros(0), 0.0
        if self.ticks < FEWEST_TICKS:
            return nothing
        centred = self.gram - np.outer(self.gram[-2], self.gram[-2]) / self.ticks
        if centred[-1, -1] <= FLAT_SHARE * self.gram[-1, -1]:  # steps too coarse to show any drop
            return nothing
        scale = np.sqrt(self.gram.diagonal()[:-2])
        scale[scale == 0] = 1
        sizes, directions = np.linalg.eigh(centred[:-2, :-2] / np.outer(scale, scale))
        roots, directions = (
            np.sqrt(sizes[sizes > STEADY_CURRENT_SHARE**2]),
            directions[:, sizes > STEADY_CURRENT_SHARE**2].T,
        )
        targets = directions @ (centred[:-2, -1] / scale) / roots
        return roots[:, None] * directions * scale, targets, float(centred[-1, -1] - targets @ targets)
