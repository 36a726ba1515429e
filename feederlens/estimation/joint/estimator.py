"""The joint estimate: all lines at once, transposed unless the readings say otherwise."""

from __future__ import annotations

import numpy as np

from feederlens.errors import counted
from feederlens.estimation import doubts
from feederlens.estimation.joint.gauss_newton import JointProblem
from feederlens.estimation.joint.solution import JointFit, fit_jointly
from feederlens.estimation.model import Outcome, build_estimate
from feederlens.estimation.normal_equations import NormalEquations
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.priors import Fit, fit
from feederlens.estimation.structures import (
    clearly_better,
    contradicted,
    contradiction,
    structure_notes,
    unknowns_of,
)
from feederlens.measurements import bad_data, coverage
from feederlens.measurements.readings import Readings
from feederlens.network.feeder import Feeder
from feederlens.network.reduction import Tree

MOST_UNTRANSPOSED = 24  # mains with a whole matrix: each adds eight unknowns, and those with most drop matter


def estimate_jointly(
    feeder: Feeder, tree: Tree, readings: Readings, settled: JointFit | None, structure: str | None = None
) -> Outcome:
    """Learn the tree's unknown lines. With no `structure`, the readings choose one."""
    unknowns = unknowns_of(tree, structure, feeder)
    notes = [*coverage.data_notes(tree, readings), *structure_notes(structure)]
    if not len(unknowns) or np.isnan(bad_data.usable_voltages(tree, readings)).all():
        guess = fit(unknowns, NormalEquations.empty(len(unknowns)))
        estimate = build_estimate(tree, unknowns, guess, notes if len(unknowns) else [])
        return Outcome(estimate, lambda held_out: (unknowns.impedances(guess.values), held_out))

    if settled is None or structure not in (None, "transposed"):
        settled = fit_jointly(tree, readings, unknowns)
    problem, fitted = settled
    if structure is None and (wider := _untransposed(problem, unknowns, fitted)):
        unknowns, fitted = problem.unknowns, problem.solve(wider.values, wider)
        notes.append(
            "The readings show that the mains are not transposed, so whole matrices were learnt for the "
            f"{counted(len(unknowns.untransposed), 'line')} with the most drop."
        )
    poor = [meter for each in problem.phases for meter in each.misfit_meters()]
    found = [*doubts.misfit(poor), *doubts.imbalance(tree, readings)]
    if structure and structure != "untransposed" and contradicted(problem, unknowns, fitted.values):
        found.append(contradiction(structure))

    estimate = build_estimate(tree, unknowns, fitted, notes, found)
    return Outcome(estimate, lambda held_out: (unknowns.impedances(problem.unseen()), held_out))


def _untransposed(problem: JointProblem, transposed: Unknowns, fitted: Fit) -> Fit | None:
    """A first fit with whole matrices for the mains, if the readings clearly call for one.

    Conductors that lie side by side unbalance even a balanced load. Everyday readings hardly show that,
    yet it grows to volts under the loads that a what-if asks about.
    """
    tree, impedance = problem.tree, transposed.impedances(fitted.values)
    fed = tree.feeds.sum(axis=1)
    mains = [
        at for at, line in enumerate(tree.lines) if len(line.phases) == 3 and fed[at] > 3 and not line.known
    ]
    mains.sort(key=lambda at: -fed[at] * abs(impedance[at, 0, 0]))
    if not mains:
        return None
    whole = Unknowns(tree.lines, {tree.lines[at].id for at in mains[:MOST_UNTRANSPOSED]})
    added = np.char.startswith(whole.name, "skew")
    values = np.zeros(len(whole))
    values[~added] = fitted.values
    problem.use(whole)
    data = problem.linearise(values, sampled=True)
    wider = fit(whole, data)
    # A sample of the ticks has a best transposed fit of its own.
    held = NormalEquations(data.gain_matrix[np.ix_(~added, ~added)], data.right_side[~added])
    best = values.copy()
    best[~added] = fit(transposed, held, fitted, rounds=1).values

    decided = np.einsum("ij,ji->i", wider.covariance[added], data.gain_matrix[:, added]).sum()
    asymmetry = whole.impedances(wider.values * added) - whole.known_ohm
    if not clearly_better(tree, data.chi_square_fall(best, wider.values), decided, asymmetry, impedance):
        return None
    problem.follow(wider.values - values)
    return wider
