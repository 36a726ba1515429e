"""The way in to the joint estimate. Lines are taken as transposed, unless the readings say otherwise."""

from __future__ import annotations

import numpy as np

from feederlens.errors import counted
from feederlens.estimation import doubts, snapshots, structures
from feederlens.estimation.fit import Fit, fit
from feederlens.estimation.joint.gauss_newton import JointProblem
from feederlens.estimation.joint.solution import JointFit, fit_jointly
from feederlens.estimation.model import Outcome, build_estimate
from feederlens.estimation.normal_equations import NormalEquations
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.supply.estimator import fit_supply
from feederlens.estimation.supply.model import estimate_with_supply
from feederlens.estimation.supply.prior import is_to_be_learnt
from feederlens.estimation.thresholds import MOST_UNTRANSPOSED_LINES
from feederlens.measurements import bad_data, coverage
from feederlens.measurements.readings import Readings
from feederlens.network.feeder import Feeder
from feederlens.network.reduction import Tree

NO_SUPPLY_LEARNT = "Too few ticks in a row have a voltage on every phase for the supply to be learnt."


def estimate_jointly(
    feeder: Feeder, tree: Tree, readings: Readings, earlier: JointFit | None, structure: str | None = None
) -> Outcome:
    """Learn the tree's unknown lines, and the supply. With no `structure`, the readings choose one.

    `earlier` is the fit of transposed lines to the same readings, if there is one already.
    """
    unknowns = structures.unknowns_of(tree, structure, feeder)
    notes = [*coverage.data_notes(tree, readings), *structures.structure_notes(structure)]
    wants_supply = is_to_be_learnt(tree.feeder)
    if not (len(unknowns) or wants_supply) or np.isnan(bad_data.usable_voltages(tree, readings)).all():
        assumed = fit(unknowns)
        estimate = build_estimate(tree, assumed, notes if len(unknowns) else [])
        return Outcome(estimate, lambda held_out: (assumed.impedance_ohm, held_out))

    reusable = earlier if structure in (None, "transposed") else None
    if (count := snapshots.ticks_to_average(tree, readings)) > 1:
        readings, reusable = snapshots.averaged(readings, count), None
    problem, fitted = reusable or fit_jointly(tree, readings, unknowns, count)
    if structure is None and (freer := _untransposed(problem, fitted)):
        fitted = problem.solve(freer.values, freer)
        notes.append(
            "The readings show that the mains are not transposed, so whole matrices were learnt for the "
            f"{counted(len(fitted.unknowns.untransposed), 'line')} with the most drop."
        )
    poor = [meter for each in problem.phases for meter in each.misfit_meters()]
    found = [*doubts.misfit(poor), *doubts.imbalance(tree, readings)]
    if structure and structure != "untransposed" and structures.contradicted(problem, fitted):
        found.append(structures.contradiction(structure))

    if supply := fit_supply(tree, JointFit(problem, fitted), readings):
        estimate = estimate_with_supply(supply, notes, found)
    else:
        estimate = build_estimate(tree, fitted, notes + [NO_SUPPLY_LEARNT] * wants_supply, found)
    return Outcome(
        estimate, lambda held_out: (fitted.unknowns.impedances(problem.without_held_out()), held_out)
    )


def _untransposed(problem: JointProblem, transposed: Fit) -> Fit | None:
    """A first fit with whole matrices for the mains, if it passes the likelihood-ratio test.

    Conductors that lie side by side unbalance even a balanced load. Everyday readings hardly show that,
    yet it grows to volts under the loads that a what-if asks about.
    """
    tree, impedance_ohm = problem.tree, transposed.impedance_ohm
    fed = tree.feeds.sum(axis=1)
    mains = [at for at in transposed.unknowns.fitted_lines if len(tree.lines[at].phases) == 3 and fed[at] > 3]
    mains.sort(key=lambda at: -fed[at] * abs(impedance_ohm[at, 0, 0]))
    if not mains or problem.loads.unread.shared_errors:  # those would pass the test by themselves
        return None
    whole = Unknowns(tree.lines, {tree.lines[at].id for at in mains[:MOST_UNTRANSPOSED_LINES]})
    added = np.char.startswith(whole.name, "skew")
    values = np.zeros(len(whole))
    values[~added] = transposed.values
    problem.use(whole)
    data = problem.linearise(values, sampled=True)
    freer = fit(whole, data)
    # A sample of the ticks has a best transposed fit of its own.
    restricted = NormalEquations(data.gain_matrix[np.ix_(~added, ~added)], data.right_side[~added])
    best = values.copy()
    best[~added] = fit(transposed.unknowns, restricted, transposed, rounds=1).values

    fall, freedom = data.chi_square_fall(best, freer.values), freer.observed_shares[added].sum()
    asymmetry_ohm = whole.impedances(freer.values * added) - whole.known_ohm
    if not structures.clearly_better(tree, fall, freedom, asymmetry_ohm, impedance_ohm):
        return None
    problem.back_substitute(freer.values - values)
    return freer
