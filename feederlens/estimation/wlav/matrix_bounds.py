"""Linear bounds on each line's matrix: equations 17 and 19 to 21 of Vanin, Geth, D'hulst and Van Hertem."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from feederlens.errors import InputError
from feederlens.estimation.fit import Fit
from feederlens.estimation.normal_equations import nonnegative_least_squares
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.passivity import made_passive
from feederlens.network.arrays import Floats
from feederlens.network.phases import phase_indices

SLACK_JITTER = 1e-6  # of a bound's variance: bounds that meet in a corner must not leave a matrix singular
BROKEN_OHM = 1e-9  # less is rounding


@dataclass(frozen=True)
class MatrixBounds:
    """What is known of all a feeder's cables. Each is the least and the most."""

    x_over_r: tuple[float, float] = (0.0, 1 / 1.1)  # of self impedances; the paper's R/X is at least 1.1
    mutual_share: tuple[float, float] = (0.0, 0.5)  # of self R, and of self X; a half is diagonal dominance

    def __post_init__(self) -> None:
        for name, (least, most) in (("x_over_r", self.x_over_r), ("mutual_share", self.mutual_share)):
            if not -np.inf < least <= most < np.inf or most < 0:
                raise InputError(f"{name} is {least} to {most}, but needs a finite range up to 0 or more.")


def bound_rows(unknowns: Unknowns, bounds: MatrixBounds) -> Floats:
    """(bounds, unknowns): the bounds hold when no row's product with the values is below zero."""
    (least_x, most_x), (least, most) = bounds.x_over_r, bounds.mutual_share
    blocks = []
    for index in unknowns.fitted_lines:
        own, phases = unknowns.of_line[index], phase_indices(unknowns.lines[index].phases)
        z = unknowns.pattern[own].transpose(1, 2, 0)
        r, x = z.real, z.imag
        rows = [
            row for p in phases for row in (r[p, p], x[p, p] - least_x * r[p, p], most_x * r[p, p] - x[p, p])
        ]
        for p, q in permutations(phases, 2):
            for part in (r, x) if z[p, q].any() else ():
                rows += [part[p, q] - least * part[p, p], most * part[p, p] - part[p, q]]
        distinct = np.unique(np.round(rows, 12), axis=0)
        blocks.append(np.zeros((len(distinct), len(unknowns))))
        blocks[-1][:, own] = distinct
    stacked = np.vstack(blocks)
    return np.asarray(stacked[stacked.any(axis=1)])


def within(rows: Floats, fitted: Fit) -> Floats:
    """The likeliest values that keep the bounds, by constraint generation.

    Each bound that is found broken joins the non-negative least squares as a slack variable.
    """
    unknowns, values, size = fitted.unknowns, fitted.values, len(fitted.values)
    free = fitted.covariance @ (fitted.data.right_side + fitted.prior.normal_equations().right_side)
    used = np.zeros(len(rows), bool)
    while (broken := ~used & (rows @ values < -BROKEN_OHM)).any():
        used |= broken
        both = np.vstack([np.eye(size), rows[used]])
        covariance = both @ fitted.covariance @ both.T
        covariance += SLACK_JITTER * np.diag(covariance.diagonal())
        bounded = np.r_[~unknowns.signed, np.ones(used.sum(), bool)]
        values = nonnegative_least_squares(both @ free, covariance, bounded, both @ values <= 0)[:size]
    return made_passive(unknowns, values)
