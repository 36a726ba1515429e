"""One phase's normal equations in the joint estimate, with the head's voltage and the offsets eliminated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederlens.estimation.jacobian import Jacobian, OperatingPoint
from feederlens.estimation.selection import block_sums
from feederlens.measurements.meter_errors import BLOCKS
from feederlens.network.arrays import Floats, Ints

BLOCK_UNKNOWNS = 48  # in one matrix product: fewer cost calls, and more cost products that are not needed
RANK_TOLERANCE = 1e-10  # of the largest eigenvalue: a smaller one is rounding


class Reduced(NamedTuple):
    """The equations G·Δθ = Σ `scores` for the unknowns `at`, and the offsets' step that goes with any Δθ."""

    at: Ints
    gain_matrix: Floats
    scores: Floats  # (those unknowns, blocks of ticks), whose sum is the step's side
    offset_slope: Floats  # (voltmeters, those unknowns)
    offset_step_v: Floats  # (voltmeters,) for Δθ = 0

    def offset_change_v(self, change: Floats) -> Floats:
        return np.asarray(self.offset_step_v + self.offset_slope @ change[self.at])


class GainSums:
    """The sums over ticks of Hᵀ·W·H and Hᵀ·W·r, for the unknowns and the offsets together.

    A tick's weights w become W = diag(w) − w·wᵀ / Σw once its head voltage is eliminated. H is never formed.
    It is the `Jacobian`'s drops on the voltmeters that each line feeds, so a sum over voltmeters needs only
    the total weight below each line. Under diag(w), two lines meet only if one is above the other. In
    depth-first order those below a line follow it directly, and the rest of that product is skipped.
    """

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian = jacobian
        self._feeds = np.pad(jacobian.feeds, ((0, 0), (0, 1))).astype(float)  # the head's meter comes last
        size, voltmeters = self._feeds.shape
        _, first, self._line = np.unique(jacobian.line, return_index=True, return_inverse=True)
        self._line_feeds = self._feeds[first]
        self._above = np.triu(
            (1 - self._feeds) @ self._feeds.T == 0
        )  # the row feeds all that the column does
        self._upper = np.zeros((size, size))  # only its upper triangle counts
        self._cross, self._offset_gain = np.zeros((voltmeters, size)), np.zeros((voltmeters, voltmeters))
        self._scores, self._offset_scores = np.zeros((size, BLOCKS)), np.zeros((voltmeters, BLOCKS))

    def add(self, point: OperatingPoint, weight: Floats, residual_v: Floats, block: Ints) -> None:
        """Add some ticks. Arrays are (ticks, voltmeters), and a tick's weighted residuals sum to zero."""
        drops, weight = self._jacobian.drops(point), weight.astype(float)
        weighted_v = weight * residual_v
        self._scores += block_sums(self._below(weighted_v) * drops, block)
        self._offset_scores += block_sums(weighted_v.T, block)

        weighted = self._below(weight)
        weighted *= drops
        for start in range(0, len(drops), BLOCK_UNKNOWNS):
            rows = slice(start, start + BLOCK_UNKNOWNS)
            below = slice(start, np.flatnonzero(self._above[rows].any(axis=0))[-1] + 1)
            self._upper[rows, below] += (drops[rows] @ weighted[below].T) * self._above[rows, below]
        self._cross += self._feeds.T * (weight.T @ drops.T)
        self._offset_gain += np.diag(weight.sum(axis=0))

        total = weight.sum(axis=1)
        scale = 1 / np.sqrt(np.where(total > 0, total, 1))
        weighted *= scale
        scaled = weight.T * scale
        self._upper -= weighted @ weighted.T
        self._cross -= scaled @ weighted.T
        self._offset_gain -= scaled @ scaled.T

    def _below(self, values: Floats) -> Floats:
        """(ticks, voltmeters) to (unknowns, ticks): the sum over those that each unknown's line feeds."""
        return np.asarray((self._line_feeds @ values.T)[self._line])

    def reduced(self, inflation: float) -> Reduced:
        """The Schur complement G − Cᵀ·O⁺·C, where O is the offsets' own gain matrix and C joins the two.

        O⁺ is a pseudo-inverse, as an offset that all voltmeters share is not observable. Errors that
        last inflate the variance of every sum, and the equations count for that much less.
        """
        sizes, directions = np.linalg.eigh(self._offset_gain)
        observable = sizes > RANK_TOLERANCE * max(sizes[-1], 1)
        inverse = (directions[:, observable] / sizes[observable]) @ directions[:, observable].T
        slope, step_v = inverse @ self._cross, -inverse @ self._offset_scores
        gain_matrix = np.triu(self._upper) + np.triu(self._upper, 1).T - self._cross.T @ slope
        scores = self._scores + self._cross.T @ step_v
        return Reduced(self._jacobian.at, gain_matrix / inflation, scores / inflation, slope, step_v.sum(1))
