"""The way in to weighted least absolute values, and its Gauss-Newton steps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from feederlens.errors import InputError, counted, named
from feederlens.estimation import doubts, thresholds
from feederlens.estimation.fit import Fit, fit
from feederlens.estimation.model import Estimate, build_estimate
from feederlens.estimation.normal_equations import invert
from feederlens.estimation.structures import contradicted, contradiction, structure_notes, unknowns_of
from feederlens.estimation.wlav.matrix_bounds import MatrixBounds, bound_rows, within
from feederlens.estimation.wlav.states import StateProblem
from feederlens.measurements import bad_data, coverage, meter_errors
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Floats, Ints
from feederlens.network.feeder import Feeder
from feederlens.network.reduction import Tree


def estimate_by_wlav(
    tree: Tree,
    readings: Readings,
    *,
    structure: str | None = None,
    ticks: int | None = None,
    shapes: Feeder | None = None,
    bounds: MatrixBounds | None = None,
    balanced_head: bool = False,
) -> Estimate:
    """Learn the tree's unknown lines from the `ticks` most loaded ticks.

    `structure` and `shapes` are as for `unknowns_of`; with no structure, the readings choose between
    transposed and untransposed. `balanced_head` takes the head's three voltages to be equal.
    """
    if ticks is not None and ticks < meter_errors.FEWEST_TICKS:
        raise InputError(f"Learning needs at least {meter_errors.FEWEST_TICKS} ticks, not {ticks}.")
    if bounds and structure == "lengths":
        raise InputError("Bounds on the matrices do not go with learning only lengths.")
    unknowns = unknowns_of(tree, structure, shapes)
    chosen = informative_ticks(tree, readings, ticks or thresholds.WLAV_TICKS)
    _check_reactive(tree, readings, chosen)
    notes = [*coverage.data_notes(tree, readings), *structure_notes(structure)]
    if len(chosen) < len(readings):
        notes.append(f"Used the {len(chosen):,} most loaded of the {len(readings):,} ticks.")
    if balanced_head:
        notes.append(
            "The head's three voltages were taken as equal. If they differ, the lines near it are wrong."
        )
    problem = StateProblem(tree, readings, chosen, balanced_head=balanced_head)
    problem.use(unknowns)
    fitted, found = fit(unknowns), []

    if len(unknowns) and not np.isnan(bad_data.usable_voltages(tree, readings)).all():
        fitted, converged = _iterate(problem, np.zeros(len(unknowns)), bounds)
        wrong = bool(bounds or structure != "untransposed") and contradicted(problem, fitted)
        if wrong and structure is None:
            impedance, unknowns = fitted.impedance_ohm, unknowns_of(tree, "untransposed")
            problem.use(unknowns)
            fitted, converged = _iterate(problem, unknowns.nearest(impedance), bounds)
            wrong = contradicted(problem, fitted)
            notes.append("Transposed lines do not fit the readings, so whole matrices were learnt.")
        problem.use(unknowns)
        found = [*doubts.misfit(problem.misfit_meters()), *doubts.imbalance(tree, readings)]
        if wrong:
            found.append(contradiction(structure or "untransposed", bounded=bool(bounds)))
        if not converged:
            found.append(f"The fit had not settled after {thresholds.WLAV_MOST_STEPS} steps.")
    for _ in range(thresholds.WLAV_STATE_STEPS):
        problem.fit_states(fitted.values)
    built = build_estimate(tree, fitted, notes, found)
    return replace(built, states=problem.states(fitted.values))


def informative_ticks(tree: Tree, readings: Readings, count: int) -> Ints:
    """The most loaded of those with voltages, in time order. Choosing by voltage would choose its noise."""
    load_w = np.nansum(np.abs(readings.meters.active_power_w[:, tree.columns]), axis=1)
    read = np.isfinite(readings.meters.voltage_v[:, tree.columns]).sum(axis=1)
    return np.sort(np.argsort(-load_w * read, kind="stable")[:count])


def _check_reactive(tree: Tree, readings: Readings, ticks: Ints) -> None:
    """With reactive power as a free state, a larger reactance explains any voltage, and the fit runs away."""
    _, watts, var = np.isfinite(readings.meters.stack()[ticks][:, tree.columns]).sum(axis=0).T
    meters = (tree.connections[at].meter for at in np.flatnonzero(var < watts / 2))
    if ids := {meter.id: None for meter in meters if meter.metered}:
        raise InputError(
            f"The wlav method needs reactive power, which is missing at {counted(len(ids), 'meter')}: "
            f"{named(ids)}. The joint method works without it."
        )


def _iterate(problem: StateProblem, values: Floats, bounds: MatrixBounds | None) -> tuple[Fit, bool]:
    """The fit, and whether it converged."""
    unknowns = problem.unknowns
    rows = bound_rows(unknowns, bounds) if bounds else None
    fitted, converged = None, False
    for step in range(thresholds.WLAV_MOST_STEPS):
        problem.fit_states(values)
        if warm := step >= thresholds.WLAV_ROUGH_STEPS:
            problem.fit_noise(values)
        data = problem.linearise(values, absolute=True)
        fitted = fit(unknowns, data, fitted, rounds=1) if warm else fit(unknowns, data)
        if rows is not None:
            fitted = replace(fitted, values=within(rows, fitted))
        change, values = fitted.values - values, fitted.values
        problem.back_substitute(change)
        problem.fit_states(values)
        small = change @ data.gain_matrix @ change < thresholds.WLAV_CONVERGED * max(len(values), 50)
        if converged := bool(small and step >= thresholds.WLAV_LEAST_STEPS):
            break
    assert fitted is not None
    # The reweighted equations find the values, but their curvature is not the information in the readings.
    data = problem.linearise(values)
    covariance = invert(data.gain_matrix + fitted.prior.normal_equations().gain_matrix)
    return replace(fitted, covariance=covariance, data=data), converged
