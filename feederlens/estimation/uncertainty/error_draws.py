"""Draws of a fit's error, which the model keeps in place of a covariance matrix."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feederlens.estimation.fit import Fit
from feederlens.estimation.noise import power_gain_sigmas
from feederlens.estimation.normal_equations import cholesky
from feederlens.estimation.uncertainty.gains import GainErrors
from feederlens.network.arrays import Complexes
from feederlens.network.error_draws import DRAWS, packed, unpacked
from feederlens.network.lines import Line
from feederlens.network.phases import on_all_phases, on_own_phases
from feederlens.network.reduction import Tree


def with_error_draws(tree: Tree, lines: Sequence[Line], fitted: Fit) -> list[Line]:
    """The tree's lines. Those that have error bars get draws, and both allow for the meters' gains.

    The draws are Monte Carlo samples L·e of the posterior, by its Cholesky factor L. The e are made as nearly
    orthogonal as they can be, so that with few causes the draws have exactly the right covariance.
    """
    unknowns = fitted.unknowns
    # Lines that were learnt earlier keep their draws, which these must not follow: so the seed is of the ids.
    rng = np.random.default_rng(zlib.crc32(ascii([lines[at].id for at in unknowns.fitted_lines]).encode()))
    gains = GainErrors(tree, fitted.impedance_ohm, power_gain_sigmas(tree))
    causes = len(unknowns) + gains.causes
    left, _, right = np.linalg.svd(rng.normal(size=(causes, DRAWS)), full_matrices=False)
    of_noise, of_gain = np.split(left @ right * np.sqrt(max(causes, DRAWS)), [len(unknowns)])
    errors = cholesky(fitted.error_bar_covariance) @ of_noise
    gain_draws_ohm, gain_sigmas_ohm = gains.draws(of_gain), gains.line_sigmas()
    drawn = list(lines)
    for at in (at for at in unknowns.fitted_lines if lines[at].sigma_ohm):
        own = unknowns.of_line[at]
        draws_ohm = np.tensordot(errors[own].T, unknowns.pattern[own], 1) + gain_draws_ohm[at]
        drawn[at] = with_error(lines[at], gain_sigmas_ohm[at], draws_ohm)
    return drawn


def with_error(line: Line, sigma_ohm: Complexes, draws_ohm: Complexes) -> Line:
    """The line with a further independent error: its (3, 3) standard deviations, and (draws, 3, 3) of it."""
    both = np.hypot(on_all_phases(line.sigma_ohm, line.phases).view(float), sigma_ohm.view(float))
    return replace(
        line,
        sigma_ohm=on_own_phases(both.view(complex), line.phases),
        error_draws=packed(unpacked(line) + draws_ohm, line.phases),
    )


def moved_to(line: Line, impedance_ohm: Complexes) -> Line:
    """The line with another (3, 3) impedance. Its error bars include the move, as a bias of unknown sign."""
    moved = replace(line, impedance_ohm=on_own_phases(impedance_ohm, line.phases))
    if not line.sigma_ohm:
        return moved
    shift_ohm = impedance_ohm - on_all_phases(line.impedance_ohm, line.phases)
    # All lines get the same signs, so that their biases add up along a path.
    return with_error(moved, shift_ohm, np.resize([1, -1], DRAWS)[:, None, None] * shift_ohm)
