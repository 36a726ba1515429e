"""Each connection's path impedance, with an interval that knows how its lines trade off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feederlens.estimation.fit import Fit
from feederlens.estimation.noise import power_gain_sigmas
from feederlens.estimation.thresholds import SIGMAS_95
from feederlens.measurements.results import CUT_OFF, Statuses
from feederlens.network.arrays import Bools, Complexes, Floats
from feederlens.network.error_draws import FACTOR_95, error_draws, spread
from feederlens.network.feeder import Feeder
from feederlens.network.lines import Line, without_impedance
from feederlens.network.reduction import Tree, reduce

ON_ASSUMED = "rests on an assumed line"


@dataclass(frozen=True, eq=False)
class Paths:
    """Each array has a value for each of the feeder's connections, and NaN where there is none."""

    values: dict[str, Floats]  # r_ohm and x_ohm, and the ends of their 95 % intervals
    status: Statuses


def path_intervals(tree: Tree, marked: Sequence[Line], fitted: Fit) -> Paths:
    """A path's impedance is a·θ, so its variance is aᵀ·covariance·a, plus that of its meter's gain.

    `marked` are the tree's lines as the model has them. Lines that were learnt earlier add their own errors.
    """
    weights, covariance = fitted.unknowns.along(tree.feeds, tree.phase), fitted.error_bar_covariance
    earlier = _drawn_sigma(tree, [line if line.known else without_impedance(line) for line in tree.lines])
    impedance = fitted.impedance_ohm
    # The meter's own error in power goes into the path's lines that are learnt, for the given ones too.
    scaled = (impedance[:, tree.phase, tree.phase] * tree.feeds).sum(axis=0) * weights.any(axis=1)
    margin = np.zeros(len(tree.phase), complex)
    for unit, part in ((1, np.real), (1j, np.imag)):
        variance = ((part(weights) @ covariance) * part(weights)).sum(axis=1)
        sigma = np.sqrt(variance.clip(min=0) + (power_gain_sigmas(tree) * part(scaled)) ** 2)
        margin += unit * SIGMAS_95 * (sigma + part(earlier))
    return _paths(tree, marked, impedance, margin)


def model_paths(model: Feeder) -> Paths:
    """The same from a model alone, by its error draws."""
    tree = reduce(model)
    return _paths(tree, tree.lines, tree.impedance_ohm, FACTOR_95 * _drawn_sigma(tree, tree.lines))


def _drawn_sigma(tree: Tree, lines: Sequence[Line]) -> Complexes:
    """(connections,): the spread of the lines' error draws, summed along each path on its phase."""
    by_phase = np.einsum("ldpp->pdl", error_draws(lines)) @ tree.feeds
    summed = by_phase[tree.phase, :, range(len(tree.phase))]
    return np.asarray(spread(summed.real, axis=1) + 1j * spread(summed.imag, axis=1))


def crosses(tree: Tree, lines: Sequence[bool]) -> Bools:
    """(connections,): whether the path has any of the lines that are flagged."""
    return np.asarray(tree.feeds[np.array(lines, bool)].any(axis=0))


def _paths(tree: Tree, lines: Sequence[Line], impedance_ohm: Complexes, margin_ohm: Complexes) -> Paths:
    total = (impedance_ohm[:, tree.phase, tree.phase] * tree.feeds).sum(axis=0)
    total[crosses(tree, [line.impedance_ohm is None for line in lines])] = complex(np.nan, np.nan)
    guessed = crosses(tree, [not (line.known or line.sigma_ohm) for line in lines])
    count, values = len(tree.feeder.connections), {}
    for name, found in with_intervals(total, np.where(guessed, complex(np.nan, np.nan), margin_ohm)).items():
        values[name] = np.full(count, np.nan)
        values[name][tree.columns] = found
    status = np.full(count, CUT_OFF, dtype=object)
    status[tree.columns] = np.where(
        crosses(tree, [line.origin == "assumed" for line in lines]), ON_ASSUMED, ""
    )
    return Paths(values, status)


def with_intervals(impedance_ohm: Complexes, margin_ohm: Complexes) -> dict[str, Floats]:
    """The columns r_ohm and x_ohm, each followed by the ends of its interval.

    No interval reaches below zero, unless a file gave a reactance that is.
    """
    columns: dict[str, Floats] = {}
    for name, part in (("r_ohm", np.real), ("x_ohm", np.imag)):
        value, margin = part(impedance_ohm), part(margin_ohm)
        least = np.where(value < 0, value - margin, (value - margin).clip(min=0))
        columns |= {name: value, f"min_{name}": least, f"max_{name}": value + margin}
    return columns
