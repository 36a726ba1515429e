"""The maximum a posteriori impedances: a method's normal equations, solved under the priors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from feederlens.estimation.normal_equations import NormalEquations, invert
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.passivity import likeliest_passive
from feederlens.estimation.priors import Prior, first_prior, rescaled_prior
from feederlens.estimation.thresholds import LEAST_WEIGHTS_SHARE, PRIOR_ROUNDS, UNUSUAL_X_SIGMA
from feederlens.network.arrays import Bools, Complexes, Floats


@dataclass(frozen=True, eq=False)
class Fit:
    unknowns: Unknowns
    values: Floats  # (unknowns,) in ohms
    covariance: Floats  # (unknowns, unknowns): the inverse of the gain matrix of the readings and the prior
    prior: Prior
    data: NormalEquations  # of the readings alone

    @property
    def impedance_ohm(self) -> Complexes:
        """(lines, 3, 3), the known ones included."""
        return self.unknowns.impedances(self.values)

    @property
    def observed_shares(self) -> Floats:
        """How far the readings, and not the prior, decided each value: the averaging kernel's diagonal.

        Their sum is the fit's effective number of unknowns.
        """
        return np.asarray(np.einsum("ij,ij->i", self.covariance, self.data.gain_matrix))

    @property
    def prior_covariance(self) -> Floats:
        """What the readings must improve on for a value to count as learnt.

        Families, and the tie of a reactance to its resistance, are left out: a value must not count as learnt
        only because another one is.
        """
        ratio = np.where(self._is_self_reactance, 0, self.prior.ratio)
        return invert(replace(self.prior, ratio=ratio, shared_sigma=0 * ratio).normal_equations().gain_matrix)

    @cached_property
    def error_bar_covariance(self) -> Floats:
        """The covariance C under a wider prior on X/R, as error bars must hold on unusual feeders too.

        Errors that meters share, such as the drop of a load that nobody reads, are not in C. They show in how
        the blocks' scores s differ. Where there are scores, most of the readings' part of C, which is C·G·C,
        gives way to C·(Σ s·sᵀ)·C, the cluster-robust or sandwich covariance.
        """
        prior = self.prior
        least = UNUSUAL_X_SIGMA * self.values[prior.base] * self._is_self_reactance
        wide = replace(
            prior, sigma=np.maximum(prior.sigma, least), shared_sigma=np.maximum(prior.shared_sigma, least)
        )
        covariance = invert(self.data.gain_matrix + wide.normal_equations().gain_matrix)
        if (scores := self.data.scores) is not None:
            moves = covariance @ (scores - scores.mean(axis=1, keepdims=True))
            kernel = covariance @ self.data.gain_matrix
            # The weights promise too much variance where they rest on a cautious guess at what is not read.
            borne_out = min(1.0, float((moves * scores).sum() / max(kernel.trace(), 1.0)))
            covariance += moves @ moves.T - (1 - LEAST_WEIGHTS_SHARE * borne_out) * kernel @ covariance
        return covariance

    @property
    def _is_self_reactance(self) -> Bools:
        return np.isin(self.unknowns.name, ["x", "x1"])


def fit(
    unknowns: Unknowns,
    data: NormalEquations | None = None,
    start: Fit | None = None,
    rounds: int = PRIOR_ROUNDS,
) -> Fit:
    """Solve (G + G_prior)·θ = b + b_prior, within the bounds of `passivity`.

    Each round rescales the prior to the estimate before it, which at first is `start`. With no `data`, the
    result is what the priors alone expect.
    """
    data, latest = data or NormalEquations.empty(len(unknowns)), start
    for _ in range(rounds):
        if latest:
            prior = rescaled_prior(unknowns, latest.prior, latest.values, latest.covariance)
        else:
            prior = first_prior(unknowns)
        both = prior.normal_equations()
        both.gain_matrix[:] += data.gain_matrix
        both.right_side[:] += data.right_side
        covariance = invert(both.gain_matrix)
        free = covariance @ both.right_side
        free += covariance @ both.step_side(free)  # iterative refinement wins back the inverse's lost digits
        values = likeliest_passive(unknowns, free, covariance, latest.values if latest else None)
        latest = Fit(unknowns, values, covariance, prior, data)
    assert latest is not None
    return latest
