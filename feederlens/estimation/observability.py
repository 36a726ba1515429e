"""What the readings cannot show, although their errors would let it seem so."""

from __future__ import annotations

import numpy as np

from feederlens.estimation.fit import Fit, fit
from feederlens.estimation.jacobian import sum_below
from feederlens.estimation.normal_equations import NormalEquations
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.selection import tick_chunks
from feederlens.estimation.thresholds import PRIOR_ROUNDS, STEADY_POWER_SHARE, WEAK_DIRECTION_SHARE
from feederlens.measurements.reactive_power import USUAL_VAR_PER_W
from feederlens.network.arrays import Bools, Complexes, Floats, squared_size
from feederlens.network.reduction import Tree


def steady_lines(tree: Tree, power_va: Complexes) -> Bools:
    """(lines,): those whose power hardly varies on any phase, for (ticks, connections) powers.

    Such a line's current still follows the voltage. But it is worked out from the voltage as read, so it
    follows the voltmeter's noise too, and the two would match for some huge impedance.
    """
    count = max(len(power_va), 1)
    mean_va = power_va.sum(axis=0) / count
    variance = np.zeros((len(tree.lines), 3))
    for ticks in tick_chunks(len(power_va)):
        apart_va = (power_va[ticks] - mean_va).T
        variance += squared_size(sum_below(tree, apart_va)).sum(axis=-1) / count
    return np.asarray(
        (variance <= STEADY_POWER_SHARE**2 * squared_size(sum_below(tree, mean_va))).all(axis=1)
    )


def observable_part(
    unknowns: Unknowns,
    data: NormalEquations,
    values: Floats,
    steady: Bools | None = None,
    guessed: Bools | None = None,
) -> NormalEquations:
    """The equations about `values`, without the `steady` lines and each line's weakly observed directions.

    At a constant power factor, more X and less R give almost the same voltages. The slight difference is no
    larger than what the meters' gain errors leave, and enough readings of it would pass for knowledge. So it
    is with the zero sequence under balanced loads, and with X under loads that have no reactive power. The
    equations are therefore projected on the larger eigenvectors of each line's own block of the gain matrix,
    as in a truncated singular value decomposition. The priors then decide the rest.

    On the lines whose reactive power is `guessed`, the guess would seem to show the self reactance. So that
    direction is taken out however well it seems to be observed.
    """
    gain_matrix, step_side = data.gain_matrix.copy(), data.step_side(values)
    is_steady = np.zeros(len(unknowns.lines), bool) if steady is None else steady
    scores = None if data.scores is None else data.scores.copy()
    for line in unknowns.fitted_lines:
        own = unknowns.of_line[line]
        block = data.gain_matrix[own, own]
        if guessed is not None and guessed[line]:
            block = _without_reactance(block, unknowns.name[own])
        sizes, directions = np.linalg.eigh(block)
        if (weak := (sizes < WEAK_DIRECTION_SHARE**2 * sizes[-1]) | is_steady[line]).any():
            projection = directions[:, ~weak] @ directions[:, ~weak].T
            gain_matrix[own], step_side[own] = projection @ gain_matrix[own], projection @ step_side[own]
            gain_matrix[:, own] = gain_matrix[:, own] @ projection
            if scores is not None:
                scores[own] = projection @ scores[own]
    return NormalEquations.about(values, gain_matrix, step_side, scores)


def _without_reactance(block: Floats, names: np.ndarray) -> Floats:
    """One line's gain matrix, blind to an ohm more of X with as much less R as keeps R + (Q/P)·X the same."""
    reactances = np.isin(names, ["x", "x1", "x0"])
    if not reactances.any():
        return block
    direction = reactances - USUAL_VAR_PER_W * np.isin(names, ["r", "r0"])
    projection = np.eye(len(names)) - np.outer(direction, direction) / (direction @ direction)
    return np.asarray(projection @ block @ projection)


def fit_observable(
    unknowns: Unknowns, data: NormalEquations, start: Fit | None = None, rounds: int = PRIOR_ROUNDS
) -> Fit:
    """`fit` to the `observable_part` of equations that are linear, and so are about no values of their own.

    What they do not show is held at `start`, or else at a first fit, for which it is held at zero.
    """
    if start is None:
        start, rounds = (
            fit(unknowns, observable_part(unknowns, data, np.zeros(len(unknowns))), None, rounds),
            1,
        )
    return fit(unknowns, observable_part(unknowns, data, start.values), start, rounds)
