"""Weak priors on the impedances, which decide only what the readings leave open.

A resistance is expected at a usual size, and every other unknown at a usual ratio to another of its line:

    θ = mean + ratio·θ[base] + sigma·e + shared_sigma·e[family],    each e a standard normal variable.

A family is one kind of unknown on one kind of line, such as the reactances of all services. The priors take
their scale from the lines that the readings do show (empirical Bayes), and have the tails of Student's t, so
that they give way to readings that contradict them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from feederlens.estimation.normal_equations import NormalEquations
from feederlens.estimation.parameters import SKEWS, Unknowns
from feederlens.network.arrays import Bools, Floats, Ints

# Before any reading: a line's resistance with one phase in use (mostly services), and with several (mains).
USUAL_OHM = (0.02, 0.005)
USUAL_OHM_PER_M = (1.0e-3, 0.3e-3)
SPLICE_OHM = 0.001  # however short a line is, a splice in it may add this
FIRST_WIDENING = 10.0  # the first round's priors are this much wider, so that long lines can show
TAIL_FREEDOM = 4.0  # the degrees of freedom of Student's t: heavy tails, but a finite variance


class RatioPrior(NamedTuple):
    """An unknown as a multiple of another of its line, over common cables and overhead lines."""

    base: str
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
    """The terms of the equation above. Arrays are (unknowns,)."""

    mean: Floats
    ratio: Floats
    base: Ints
    sigma: Floats
    shared_sigma: Floats
    family: Ints

    def deviation(self, values: Floats) -> Floats:
        """How far each value is from what is expected of it."""
        return values - self.mean - self.ratio * values[self.base]

    def normal_equations(self) -> NormalEquations:
        """The prior as pseudo-measurements S·θ = mean, where S·θ is θ − ratio·θ[base].

        Their covariance is diagonal but for one term of rank one in each family. By the Sherman-Morrison
        formula its inverse is diag(weight) − U·Uᵀ, where U has a column for each family.
        """
        each, base, ratio, weight = np.arange(len(self.mean)), self.base, self.ratio, self.sigma**-2.0
        entry = self.shared_sigma * weight
        entry /= np.sqrt(1 + np.bincount(self.family, self.shared_sigma * entry))[self.family]
        shared = entry[:, None] * (self.family[:, None] == np.flatnonzero(np.bincount(self.family)))
        columns = np.column_stack([shared, weight * self.mean - shared @ (self.mean @ shared)])
        np.subtract.at(columns, base, ratio[:, None] * columns)  # the product with Sᵀ
        gain_matrix = -columns[:, :-1] @ columns[:, :-1].T
        gain_matrix[each, each] += weight + np.bincount(base, ratio**2 * weight, len(each))
        gain_matrix[each, base] -= ratio * weight
        gain_matrix[base, each] -= ratio * weight
        return NormalEquations(gain_matrix, columns[:, -1])


class _Usual(NamedTuple):
    """What is expected of some unknowns before any reading. Arrays are (unknowns,)."""

    ohm: Floats  # the resistance of each one's line
    is_resistance: Bools
    family: Ints
    base: Ints
    ratio: Floats
    feeder_sigma: Floats
    line_sigma: Floats


_usual_of: WeakKeyDictionary[Unknowns, _Usual] = WeakKeyDictionary()  # an agent fits the same ones for years


def _usual(unknowns: Unknowns) -> _Usual:
    if unknowns not in _usual_of:
        lines = [unknowns.lines[index] for index in unknowns.line]
        several = np.array([len(line.phases) > 1 for line in lines], np.intp)
        length_m = np.array([np.nan if line.length_m is None else line.length_m for line in lines], float)
        by_length = np.take(USUAL_OHM_PER_M, several) * length_m + SPLICE_OHM / 10
        ohm = np.where(np.isnan(length_m), np.take(USUAL_OHM, several), by_length)
        ohm = np.where(np.isnan(unknowns.expected_ohm), ohm, unknowns.expected_ohm)
        kind = np.array([list(RATIO_PRIORS).index(name) for name in unknowns.name], np.intp)
        family = 4 * kind + 2 * several + ((kind == 0) & np.isnan(length_m))
        if unknowns.supply_prior:
            family[unknowns.of_line[0]] = 4 * len(RATIO_PRIORS)  # its size says nothing of the lines'
        keys = list(zip(unknowns.line.tolist(), unknowns.name.tolist(), strict=True))
        index_of = {key: index for index, key in enumerate(keys)}
        base = np.array([index_of[line, RATIO_PRIORS[name].base] for line, name in keys], np.intp)
        numbers = np.array([each[1:] for each in RATIO_PRIORS.values()])[kind].T
        _usual_of[unknowns] = _Usual(ohm, kind == 0, family, base, *numbers)
    return _usual_of[unknowns]


def first_prior(unknowns: Unknowns) -> Prior:
    """The prior before anything is known of the feeder's scale."""
    usual_ohm, is_resistance, family, base, ratio, feeder_sigma, line_sigma = _usual(unknowns)
    size = FIRST_WIDENING * np.hypot(usual_ohm, SPLICE_OHM)
    prior = Prior(usual_ohm * is_resistance, ratio, base, line_sigma * size, feeder_sigma * size, family)
    return _with_supply(unknowns, prior, None)


def rescaled_prior(unknowns: Unknowns, earlier: Prior, values: Floats, covariance: Floats) -> Prior:
    """The prior for the next round, from the estimate that was made under the `earlier` one."""
    usual_ohm, is_resistance, family, base, ratio, feeder_sigma, line_sigma = _usual(unknowns)
    each = np.arange(len(unknowns))
    variance = covariance[each, each] - 2 * ratio * covariance[each, base] + ratio**2 * covariance[base, base]
    observed = np.clip(1 - variance / earlier.sigma**2, 0, 1)  # how far the readings decided each value
    # A family's scale is the mean of its observed lines, with the usual value counting as half a line.
    total, expected = (np.bincount(family, observed * ohms)[family] for ohms in (values, usual_ohm))
    half = 0.5 * (np.bincount(family, usual_ohm)[family] / np.bincount(family)[family])
    scaled_ohm = usual_ohm * (total + half) / (expected + half)

    # A ratio's spread is in proportion to its base, which may be two standard deviations above its estimate.
    base_ohm = np.sqrt(values**2 + np.minimum(4 * variance, scaled_ohm**2))[base]
    size = np.hypot(np.where(is_resistance, scaled_ohm, base_ohm), SPLICE_OHM)
    prior = Prior(scaled_ohm * is_resistance, ratio, base, line_sigma * size, feeder_sigma * size, family)
    # Student's t by reweighting: the variance grows by the squared deviation over the degrees of freedom.
    deviation = prior.deviation(values) / size
    together = (np.bincount(family, observed * deviation) / (np.bincount(family, observed) + 1e-9))[family]
    prior = replace(
        prior,
        sigma=size * np.sqrt(line_sigma**2 + observed * deviation**2 / TAIL_FREEDOM),
        shared_sigma=size * np.sqrt(feeder_sigma**2 + together**2 / TAIL_FREEDOM),
    )
    return _with_supply(unknowns, prior, values)


def _with_supply(unknowns: Unknowns, prior: Prior, values: Floats | None) -> Prior:
    """A supply is of no family, and brings a prior of its own. That has the same heavy tails."""
    if (supply := unknowns.supply_prior) is None:
        return prior
    own = unknowns.of_line[0]
    prior = replace(prior, ratio=prior.ratio.copy())
    prior.mean[own], prior.ratio[own], prior.shared_sigma[own] = supply.mean_ohm, supply.ratio, 0
    if values is None:
        prior.sigma[own] = FIRST_WIDENING * supply.sigma_ohm.max()
    else:
        variance = supply.sigma_ohm**2 + (supply.sigma_ratio * values[prior.base[own]]) ** 2
        prior.sigma[own] = np.sqrt(variance + prior.deviation(values)[own] ** 2 / TAIL_FREEDOM)
    return prior
