"""Draws of a fit's error, for the model to keep."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feederlens.estimation.normal_equations import square_root
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.uncertainty.gains import gain_errors
from feederlens.network.arrays import Floats
from feederlens.network.error_draws import DRAWS, packed
from feederlens.network.lines import Line
from feederlens.network.phases import on_own_phases
from feederlens.network.reduction import Tree


def with_error_draws(
    tree: Tree, lines: Sequence[Line], unknowns: Unknowns, values: Floats, covariance: Floats
) -> list[Line]:
    """The tree's lines. Those that have an uncertainty get draws, and its part from all the meters' gains."""
    # Lines that were learnt earlier keep their draws, which these must not follow: so the seed is of the ids.
    fitted = np.unique(unknowns.line)
    rng = np.random.default_rng(zlib.crc32(ascii([lines[at].id for at in fitted]).encode()))
    by_gain = gain_errors(tree, unknowns.impedances(values))
    causes = len(values) + by_gain.shape[1]
    # As near to orthogonal as they can be: with few causes the draws have exactly their covariance.
    left, _, right = np.linalg.svd(rng.normal(size=(causes, DRAWS)), full_matrices=False)
    of_noise, of_gain = np.split(left @ right * np.sqrt(max(causes, DRAWS)), [len(values)])
    errors = square_root(covariance) @ of_noise
    variance = unknowns.sigmas(covariance).view(float) ** 2 + (by_gain.view(np.float32) ** 2).sum(axis=1)
    drawn = list(lines)
    for at in (at for at in fitted if lines[at].sigma_ohm):
        own, line = unknowns.line == at, lines[at]
        draws = np.tensordot(errors[own].T, unknowns.pattern[own], 1) + np.tensordot(
            of_gain.T, by_gain[at], 1
        )
        sigma = on_own_phases(np.sqrt(variance[at]).view(complex), line.phases)
        drawn[at] = replace(line, sigma_ohm=sigma, error_draws=packed(draws, line.phases))
    return drawn
