"""Draws of a fit's error, for the model to keep."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feederlens.estimation.fit import POWER_GAIN_SIGMA
from feederlens.estimation.normal import square_root
from feederlens.estimation.unknowns import Unknowns
from feederlens.grid.arrays import Floats
from feederlens.grid.draws import DRAWS, packed
from feederlens.grid.feeder import Line


def with_error_draws(
    lines: Sequence[Line], unknowns: Unknowns, values: Floats, covariance: Floats
) -> list[Line]:
    """The unknowns' lines, with draws on those that were fitted and have an uncertainty."""
    # Lines that were learnt earlier keep their draws, which these must not follow: so the seed is of the ids.
    fitted = np.unique(unknowns.line)
    rng = np.random.default_rng(zlib.crc32(ascii([lines[at].id for at in fitted]).encode()))
    causes = np.column_stack([square_root(covariance), POWER_GAIN_SIGMA * values])
    # As near to orthogonal as they can be: with few unknowns the draws have exactly their covariance.
    left, _, right = np.linalg.svd(rng.normal(size=(causes.shape[1], DRAWS)), full_matrices=False)
    errors = causes @ (left @ right) * np.sqrt(max(causes.shape[1], DRAWS))
    drawn = list(lines)
    for at in fitted:
        own, line = unknowns.line == at, lines[at]
        draws = packed(np.tensordot(errors[own].T, unknowns.pattern[own], 1), line.phases)
        drawn[at] = replace(line, error_draws=draws if line.sigma_ohm else None)
    return drawn
