"""Impedances from normal equations, under weak priors that take their scale from the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from feederlens.estimation.normal_equations import NormalEquations, invert, nonnegative_least_squares
from feederlens.estimation.parameters import SKEWS, Unknowns
from feederlens.network.arrays import Bools, Floats, Ints

# Before any data: a line's resistance with one phase in use (mostly services), and with several (mains).
USUAL_OHM = (0.02, 0.005)
USUAL_OHM_PER_M = (1.0e-3, 0.3e-3)
JOINT_OHM = 0.001  # however short a line is, a joint in it may add this
FIRST_LOOSENESS = 10.0  # the first round's priors are this much wider, so that long lines can show
TAIL_FREEDOM = 4.0  # the priors' tails are those of Student's t with this many degrees of freedom
CAUTIOUS_X_SIGMA = 0.3  # of the resistance, so that three of these cover an X/R of 1
POWER_GAIN_SIGMA = 0.003  # a meter's error in power passes straight into impedance, however long it reads
LARGEST_OHM = 1e4  # absurd readings give an absurd model, which says so, and not an overflow
FEW = 100  # unknowns: for no more, a whole product is quicker than picking out its terms
ROUNDS = 5  # of rescaling the priors to the estimate; further rounds move it by a fraction of its error


class RatioPrior(NamedTuple):
    """An unknown as a multiple of another of its line, over common cables and overhead lines."""

    of: str
    ratio: float
    feeder_sigma: float  # how far all of a feeder's lines may be from the ratio
    line_sigma: float  # how far one line may be from the others


# Reactance per metre hardly depends on a conductor's size: X/R is under 0.1 for thin cables with one
# phase, 0.1 to 0.7 for mains cables, and beyond 1 overhead, which the priors' tails allow.
RATIO_PRIORS = {
    "r": RatioPrior("r", 0.0, 1.0, 1.0),  # a resistance goes by its family's scale instead
    "x": RatioPrior("r", 0.1, 0.1, 0.1),
    "x1": RatioPrior("r", 0.3, 0.3, 0.2),
    "r0": RatioPrior("r", 2.5, 1.0, 1.0),
    "x0": RatioPrior("x1", 2.0, 1.0, 1.0),
    "mutual x": RatioPrior("r", 0.1, 0.3, 0.2),
    # Conductors side by side differ in reactance by about a tenth of a main's resistance, and less in R.
    **{f"skew r{number}": RatioPrior("r", 0.0, 0.02, 0.02) for number in range(len(SKEWS))},
    **{f"skew x{number}": RatioPrior("r", 0.0, 0.1, 0.05) for number in range(len(SKEWS))},
}


@dataclass(frozen=True, eq=False)
class Prior:
    """Each unknown is expected at `mean`, plus `ratio` times the unknown `base`. Arrays are (unknowns,).

    Unknowns of one family share an error, as well as having their own.
    """

    mean: Floats
    ratio: Floats
    base: Ints
    sigma: Floats
    shared_sigma: Floats
    family: Ints

    def away(self, values: Floats) -> Floats:
        """How far each value is from what is expected of it."""
        return values - self.mean - self.ratio * values[self.base]

    def normal_equations(self) -> NormalEquations:
        pull = self.shared_sigma / self.sigma**2
        strength = 1 + np.bincount(self.family, self.shared_sigma * pull)[self.family]
        related = self.family[:, None] == self.family
        precision = np.diag(self.sigma**-2.0) - related * np.outer(pull / strength, pull)
        if len(self.mean) <= FEW:
            slope = np.eye(len(self.mean))
            slope[range(len(slope)), self.base] -= self.ratio
            half = slope.T @ precision
            return NormalEquations(half @ slope, half @ self.mean)
        half = self._tied(precision)
        return NormalEquations(self._tied(half.T), half @ self.mean)

    def _tied(self, matrix: Floats) -> Floats:
        """The product with the transposed derivative of `away`, which has two entries a row."""
        tied, behind = matrix.copy(), np.arange(len(matrix)) - self.base
        for distance in sorted(set(behind[behind > 0].tolist())):  # no two of these have the same base
            rows = behind == distance
            tied[self.base[rows]] -= self.ratio[rows, None] * matrix[rows]
        return tied


@dataclass(frozen=True, eq=False)
class Fit:
    values: Floats  # (unknowns,) in ohms
    covariance: Floats  # (unknowns, unknowns)
    prior: Prior
    data: NormalEquations


def fit(unknowns: Unknowns, data: NormalEquations, start: Fit | None = None, rounds: int = ROUNDS) -> Fit:
    """The likeliest impedances. `start` is an earlier fit to go on from."""
    latest = start
    for _ in range(rounds):
        prior = _prior(unknowns, latest)
        belief = prior.normal_equations()
        matrix, vector = data.gain_matrix + belief.gain_matrix, data.right_side + belief.right_side
        covariance = invert(matrix)
        free = covariance @ vector
        free += covariance @ (vector - matrix @ free)  # wins back the digits that the inverse lost
        at_zero = latest.values == 0 if latest else np.zeros(len(unknowns), bool)
        values = nonnegative_least_squares(free, covariance, ~unknowns.signed, at_zero).clip(
            -LARGEST_OHM, LARGEST_OHM
        )
        latest = Fit(values, covariance, prior, data)
    assert latest is not None
    return latest


def prior_covariance(unknowns: Unknowns, fitted: Fit) -> Floats:
    """What the data must improve on for a value to be learnt.

    It is no proof of one line that others are known, nor of a reactance that the resistance is.
    """
    ratio = np.where(np.isin(unknowns.name, ["x", "x1"]), 0, fitted.prior.ratio)
    return invert(replace(fitted.prior, ratio=ratio, shared_sigma=0 * ratio).normal_equations().gain_matrix)


def error_bar_covariance(unknowns: Unknowns, fitted: Fit) -> Floats:
    """For error bars, which have to hold on the feeders with an unusual X/R too."""
    prior = fitted.prior
    least = CAUTIOUS_X_SIGMA * fitted.values[prior.base] * np.isin(unknowns.name, ["x", "x1"])
    wide = replace(
        prior, sigma=np.maximum(prior.sigma, least), shared_sigma=np.maximum(prior.shared_sigma, least)
    )
    return invert(fitted.data.gain_matrix + wide.normal_equations().gain_matrix)


class _Usual(NamedTuple):
    """What is expected of some unknowns before any reading. Arrays are (unknowns,)."""

    ohm: Floats
    is_resistance: Bools
    family: Ints
    base: Ints
    ratio: Floats
    shared: Floats
    spread: Floats

    @classmethod
    def of(cls, unknowns: Unknowns) -> _Usual:
        lines = [unknowns.lines[index] for index in unknowns.line]
        several = np.array([len(line.phases) > 1 for line in lines], np.intp)
        length_m = np.array([np.nan if line.length_m is None else line.length_m for line in lines], float)
        by_length = np.take(USUAL_OHM_PER_M, several) * length_m + JOINT_OHM / 10
        ohm = np.where(np.isnan(length_m), np.take(USUAL_OHM, several), by_length)
        ohm = np.where(np.isnan(unknowns.expected_ohm), ohm, unknowns.expected_ohm)
        kind = np.array([list(RATIO_PRIORS).index(name) for name in unknowns.name], np.intp)
        family = 4 * kind + 2 * several + ((kind == 0) & np.isnan(length_m))
        keys = list(zip(unknowns.line.tolist(), unknowns.name.tolist(), strict=True))
        index_of = {key: index for index, key in enumerate(keys)}
        base = np.array([index_of[line, RATIO_PRIORS[name].of] for line, name in keys], np.intp)
        return cls(
            ohm, kind == 0, family, base, *np.array([habit[1:] for habit in RATIO_PRIORS.values()])[kind].T
        )


_usual: WeakKeyDictionary[Unknowns, _Usual] = WeakKeyDictionary()  # an agent fits the same ones for years


def _prior(unknowns: Unknowns, latest: Fit | None) -> Prior:
    if unknowns not in _usual:
        _usual[unknowns] = _Usual.of(unknowns)
    usual, is_resistance, family, base, ratio, shared, spread = _usual[unknowns]
    if latest is None:
        size = FIRST_LOOSENESS * np.hypot(usual, JOINT_OHM)
        return Prior(usual * is_resistance, ratio, base, spread * size, shared * size, family)

    covariance, each = latest.covariance, np.arange(len(unknowns))
    variance = covariance[each, each] - 2 * ratio * covariance[each, base] + ratio**2 * covariance[base, base]
    shown = np.clip(1 - variance / latest.prior.sigma**2, 0, 1)  # how far the data decided each value
    # A family's scale is the mean of its shown lines, with the usual value counting as half a line.
    total, expected = (np.bincount(family, shown * ohms)[family] for ohms in (latest.values, usual))
    half = 0.5 * (np.bincount(family, usual)[family] / np.bincount(family)[family])
    scaled = usual * (total + half) / (expected + half)

    blurred = np.sqrt(latest.values**2 + np.minimum(4 * variance, scaled**2))[base]
    size = np.hypot(np.where(is_resistance, scaled, blurred), JOINT_OHM)
    prior = Prior(scaled * is_resistance, ratio, base, spread * size, shared * size, family)
    # Heavy tails: where the data insist on values far from those expected, the prior widens to let them.
    away = prior.away(latest.values) / size
    together = (np.bincount(family, shown * away) / (np.bincount(family, shown) + 1e-9))[family]
    spread = np.sqrt(spread**2 + shown * away**2 / TAIL_FREEDOM)
    shared = np.sqrt(shared**2 + together**2 / TAIL_FREEDOM)
    return replace(prior, sigma=spread * size, shared_sigma=shared * size)
