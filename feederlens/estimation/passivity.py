"""The bounds that physics puts on a fit: no line gives out power, and none has R0 below R1.

For phase conductors of resistance R and a return path of resistance Rn, R1 = R and R0 = R + 3·Rn. So
R0 ≥ R1 ≥ 0, which is to say that the mutual resistance is not negative. A line is inductive too, so no self
reactance is negative. These hold for lines alone: a transformer's R0 is often below its R1.
"""

from __future__ import annotations

import numpy as np

from feederlens.estimation.normal_equations import nonnegative_least_squares
from feederlens.estimation.parameters import Unknowns
from feederlens.network.arrays import Bools, Floats, Ints

LARGEST_OHM = 1e4  # absurd readings give an absurd model, which says so, and not an overflow
SKEW_MARGIN = 1e-6  # of a skew that is cut back, so that rounding cannot leave a self impedance below zero


def likeliest_passive(unknowns: Unknowns, free: Floats, covariance: Floats, guess: Floats | None) -> Floats:
    """Minimise (θ − free)ᵀ·covariance⁻¹·(θ − free) within the bounds. `guess` is an earlier solution.

    With R0 − R1 in place of each R0, the bounds on a transposed line are those of non-negative least squares.
    """
    zero, bounded = _zero_sequences(unknowns), ~unknowns.signed
    shifted = _with_differences(free, zero)
    if (shifted[bounded] < 0).any():
        expected = np.zeros(len(free), bool) if guess is None else at_bound(unknowns, guess)
        covariance = _with_differences(_with_differences(covariance, zero).T, zero)
        free = nonnegative_least_squares(shifted, covariance, bounded, expected)
        free[zero] += free[zero - 1]
    return made_passive(unknowns, free)


def at_bound(unknowns: Unknowns, values: Floats) -> Bools:
    """Which values are as low as they may be."""
    return np.asarray(_with_differences(values, _zero_sequences(unknowns)) == 0)


def _zero_sequences(unknowns: Unknowns) -> Ints:
    """The index of each R0. The unknown before it is its line's R1."""
    is_supply = (unknowns.line == 0) & (unknowns.supply_prior is not None)
    return np.flatnonzero((unknowns.name == "r0") & ~is_supply)


def _with_differences(rows: Floats, zero: Ints) -> Floats:
    rows = rows.copy()
    rows[zero] -= rows[zero - 1]
    return rows


def made_passive(unknowns: Unknowns, values: Floats) -> Floats:
    """Values that are near the bounds, brought within them.

    A line's departure from a transposed one is cut back until no self impedance is below zero. Only poor
    readings make that departure so large.
    """
    values, zero = values.clip(-LARGEST_OHM, LARGEST_OHM), _zero_sequences(unknowns)
    values[zero] = np.maximum(values[zero], values[zero - 1])
    is_skew = unknowns.name.astype("U4") == "skew"  # `np.char` and `np.unique` would cost a gateway 9 MB
    for line in set(unknowns.line[is_skew].tolist()):
        own = unknowns.of_line[line]
        for part in (unknowns.pattern[own].real, unknowns.pattern[own].imag):
            selves = np.einsum("upp->up", part)
            skews = is_skew[own] & part.any(axis=(1, 2))
            transposed, change = (values[own] * each @ selves for each in (~skews, skews))
            broken = transposed + change < 0
            if broken.any():
                share = (transposed[broken] / -change[broken]).clip(min=0).min()
                values[own][skews] *= (1 - SKEW_MARGIN) * share
    return values
