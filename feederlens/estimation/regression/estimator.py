"""The way in to the regression: a pooled fit, and then the walk from the head downwards."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from feederlens.errors import InputError, counted, named, quoted
from feederlens.estimation import doubts
from feederlens.estimation.fit import Fit, fit
from feederlens.estimation.model import Estimate, build_estimate
from feederlens.estimation.noise import allowed_variances
from feederlens.estimation.observability import fit_observable
from feederlens.estimation.origins import marked_lines
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.regression.equations import Drops, Equations
from feederlens.estimation.regression.junctions import Descent, descend
from feederlens.estimation.thresholds import PASS_CONVERGED_SIGMAS, REGRESSION_MOST_PASSES
from feederlens.estimation.uncertainty.error_draws import moved_to
from feederlens.estimation.uncertainty.paths import Paths, path_intervals
from feederlens.measurements import bad_data, coverage, meter_errors
from feederlens.measurements.readings import Readings
from feederlens.network.lines import Line
from feederlens.network.phases import PHASES
from feederlens.network.reduction import Tree, used_phases


def estimate_by_regression(tree: Tree, readings: Readings) -> Estimate:
    """The values are those of the walk downwards; a fit of all its equations at once says how good they are.

    Each step inherits the errors of those above it, and a dropped variable leaves a bias. A step's own
    standard errors show neither, so each error bar includes the value's distance from the pooled fit.
    """
    unknowns = Unknowns(tree.lines)
    if not len(unknowns) or len(readings) < meter_errors.FEWEST_TICKS:
        notes = coverage.data_notes(tree, readings) if len(unknowns) else ()
        return build_estimate(tree, fit(unknowns), notes)
    _require_head(tree, readings)

    equations, pooled = _iterate(Drops(tree, unknowns, readings), unknowns)
    marked = marked_lines(pooled)
    learnt = np.array([line.origin == "learnt" for line in marked])
    descent = descend(tree, unknowns, equations, pooled, learnt)
    found = (
        *doubts.misfit(list(_misfits(tree, equations, pooled, descent))),
        *doubts.imbalance(tree, readings),
    )
    said = (
        *coverage.data_notes(tree, readings),
        *_unused(tree, readings, equations),
        *_dropped(tree, descent),
    )
    estimate = build_estimate(tree, pooled, said, found)
    lines = _with_values(estimate.model.lines, unknowns, descent)
    walked = list(_with_values(marked, unknowns, descent))
    paths = path_intervals(tree, walked, replace(pooled, values=descent.values))
    model = replace(estimate.model, lines=tuple(lines))
    return replace(estimate, model=model, paths=_covering(paths, estimate.paths))


def _require_head(tree: Tree, readings: Readings) -> None:
    read = (readings.head.voltage_v > 0).sum(axis=0)
    if absent := [PHASES[phase] for phase in used_phases(tree) if read[phase] < meter_errors.FEWEST_TICKS]:
        raise InputError(
            f"The regression works down from the head's voltage, but meter {quoted(tree.feeder.head.meter)} "
            f"has fewer than {meter_errors.FEWEST_TICKS} voltages on phase {', '.join(absent)}. The method "
            '"joint" needs no head meter.'
        )


def _iterate(drops: Drops, unknowns: Unknowns) -> tuple[dict[int, Equations], Fit]:
    """The first pass has the phases 120° apart and a linear drop. The others correct both."""
    equations, data = drops.equations(None)
    pooled = fit_observable(unknowns, data)
    for _ in range(REGRESSION_MOST_PASSES):
        again, data = drops.equations(pooled)
        if not again:  # no voltage is usable, or the fit cannot carry the loads
            break
        before, equations, pooled = pooled, again, fit_observable(unknowns, data)
        sigma, earlier = (np.sqrt(each.covariance.diagonal()) for each in (pooled, before))
        moved = np.maximum(np.abs(pooled.values - before.values), np.abs(sigma - earlier))
        if (moved <= PASS_CONVERGED_SIGMAS * sigma).all():
            break
    return equations, pooled


def _misfits(tree: Tree, equations: Mapping[int, Equations], pooled: Fit, descent: Descent) -> Iterator[str]:
    """The meters that the walk's values do not explain. A residual has the head's error too."""
    allowed_v2 = allowed_variances(tree, pooled.impedance_ohm)
    for connection, each in equations.items():
        away_ohm = (descent.values - pooled.values)[each.at]
        variance = each.variance_v2 * (1 + away_ohm @ each.normal.gain_matrix @ away_ohm / each.ticks)
        if each.spiky or bad_data.misfits(variance, allowed_v2[connection] + allowed_v2[-1]):
            yield tree.connections[connection].meter.id


def _unused(tree: Tree, readings: Readings, equations: Mapping[int, Equations]) -> Iterator[str]:
    usable = np.isfinite(bad_data.usable_voltages(tree, readings)).any(axis=0)
    if ids := [tree.connections[at].meter.id for at in np.flatnonzero(usable) if at not in equations]:
        yield f"Too few voltages at {named(ids)} coincide with those of the head, so none was used."


def _dropped(tree: Tree, descent: Descent) -> Iterator[str]:
    for what, indices, mark in (
        ("resistance", descent.without_r, ", and marked as assumed"),
        ("reactance", descent.without_x, ", and marked as assumed"),
        ("mutual resistance or reactance", descent.without_mutual, ""),
    ):
        if ids := [tree.lines[index].id for index in indices]:
            yield (
                f"The regression gave implausible values until it dropped the {what} of "
                f"{counted(len(ids), 'line')}: {named(ids)}. Those values are zero{mark}."
            )


def _with_values(lines: Iterable[Line], unknowns: Unknowns, descent: Descent) -> Iterator[Line]:
    """The pooled fit's lines, with the walk's values and error bars that reach from one to the other."""
    index_of = {unknowns.lines[index].id: index for index in unknowns.fitted_lines}
    impedances = unknowns.impedances(descent.values)
    for line in lines:
        if (index := index_of.get(line.id)) is None:
            yield line
            continue
        learnt = line.origin == "learnt" and index not in descent.without_r
        yield replace(
            moved_to(line, impedances[index]),
            origin="learnt" if learnt else "assumed",
            x_assumed=learnt and (line.x_assumed or index in descent.without_x),
            z0_assumed=learnt and (line.z0_assumed or index in descent.without_mutual_r),
        )


def _covering(paths: Paths, pooled: Paths) -> Paths:
    """The walk's paths, with intervals that hold the pooled fit's too."""
    values = dict(paths.values)
    for name in ("r_ohm", "x_ohm"):
        for end, outer in ((f"min_{name}", np.minimum), (f"max_{name}", np.maximum)):
            values[end] = outer(values[end], pooled.values[end])
    return replace(paths, values=values)
