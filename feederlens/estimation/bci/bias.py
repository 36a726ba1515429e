"""How far a variant of BCI is from the exact fit to the same readings, in its error bars and in words.

A regulariser is not evidence, and a neglected angle leaves no trace in a covariance. So what was learnt, and
how well, is taken from plain BCI, and the distance between the two estimates is added to the error bars.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from feederlens.errors import counted, named
from feederlens.estimation.bci.variants import Variant
from feederlens.estimation.model import Estimate
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.priors import Fit
from feederlens.estimation.uncertainty.paths import SIGMAS_95, Paths
from feederlens.network.arrays import Complexes, Floats
from feederlens.network.error_draws import widened
from feederlens.network.feeder import doubt_notes
from feederlens.network.lines import Line
from feederlens.network.phases import as_matrix, on_all_phases, on_own_phases
from feederlens.network.reduction import Tree

DOUBTFUL_SIGMAS = 3.0  # the exact fit's own noise does not explain a distance beyond this


def variant_estimate(
    tree: Tree, unknowns: Unknowns, exact: Estimate, exact_fit: Fit, variant: Variant, values: Floats
) -> Estimate:
    """The exact estimate with the variant's `values` in place of its own."""
    impedances = unknowns.impedances(values)
    learnt = {line.id: impedances[at] for at, line in enumerate(tree.lines) if not line.known}
    lines, moved = [], []
    for line in exact.model.lines:
        if line.id in learnt:
            line, sigmas = _moved(line, np.array(on_own_phases(learnt[line.id], line.phases)))
            moved.append((line, sigmas))
        lines.append(line)
    shift_ohm = np.zeros(len(tree.feeder.connections), complex)
    shift_ohm[tree.columns] = unknowns.along(tree.feeds, tree.phase) @ (values - exact_fit.values)
    path_sigmas, path_pct = _resistances_moved(exact.paths, shift_ohm.real)

    def finding(limit: float) -> str:
        parts = []
        if ids := [line.id for line, sigmas in moved if sigmas > limit]:
            parts.append(f"{counted(len(ids), 'line')} ({named(ids)})")
        meters = (tree.feeder.connections[at].meter for at in np.flatnonzero(path_sigmas > limit))
        if ids := [meter.id for meter in meters if meter.metered]:
            parts.append(
                f"the path to {counted(len(set(ids)), 'meter')} ({named(ids)}), whose resistance moves by up "
                f"to {path_pct[path_sigmas > limit].max():.2g} %"
            )
        return " and of ".join(parts)

    causes, remedy = _causes(variant)
    notes, found = [], []
    if far := finding(DOUBTFUL_SIGMAS):
        found.append(
            f"With {causes}, {variant.name} is over {DOUBTFUL_SIGMAS:g} standard deviations from plain bci "
            f"in the impedance of {far}. {remedy}"
        )
    elif near := finding(1):
        notes.append(
            f"With {causes}, {variant.name} is over one standard deviation from plain bci in the impedance "
            f"of {near}. The error bars include the difference."
        )
    if variant.total_least_squares:
        notes.append(
            "Total least squares takes each current's error as fresh in each reading, and as its meter's "
            "voltage class of max_import_a, or of the largest current read. It does not remove a fixed gain."
        )
    model = replace(exact.model, lines=tuple(lines), doubts=(*exact.model.doubts, *found))
    said = tuple(dict.fromkeys((*exact.notes, *notes, *doubt_notes(model))))
    return replace(exact, model=model, notes=said, paths=_shifted(exact.paths, shift_ohm))


def _moved(line: Line, impedance_ohm: Complexes) -> tuple[Line, float]:
    """The line with another impedance, and the most standard deviations by which a self impedance moved."""
    moved = replace(line, impedance_ohm=as_matrix(impedance_ohm))
    if line.sigma_ohm is None:
        return moved, 0.0
    shift, sigma = impedance_ohm - np.array(line.impedance_ohm), np.array(line.sigma_ohm)
    wider = np.hypot(sigma.real, shift.real) + 1j * np.hypot(sigma.imag, shift.imag)
    draws = widened(line, on_all_phases(as_matrix(shift), line.phases))
    parts = ((shift[0, 0].real, sigma[0, 0].real), (shift[0, 0].imag, sigma[0, 0].imag))
    sigmas = max((abs(by) / spread for by, spread in parts if spread), default=0.0)
    return replace(moved, sigma_ohm=as_matrix(wider), error_draws=draws), float(sigmas)


def _shifted(paths: Paths, shift_ohm: Complexes) -> Paths:
    """The paths moved. Each interval reaches over both its old place and its new."""
    values = dict(paths.values)
    for name, shift in (("r_ohm", shift_ohm.real), ("x_ohm", shift_ohm.imag)):
        values[name] = (values[name] + shift).clip(min=0)
        values[f"min_{name}"] = (values[f"min_{name}"] + np.minimum(shift, 0)).clip(min=0)
        values[f"max_{name}"] = values[f"max_{name}"] + np.maximum(shift, 0)
    return replace(paths, values=values)


def _resistances_moved(paths: Paths, shift_ohm: Floats) -> tuple[Floats, Floats]:
    """(connections,) how far each path's resistance moved, in standard deviations and in per cent.

    Short lines can each stay within a wide error bar while their biases add up along a well-known path.
    """
    r_ohm, size = paths.values["r_ohm"], np.abs(shift_ohm)
    sigma = (paths.values["max_r_ohm"] - r_ohm) / SIGMAS_95
    return size / np.where(sigma > 0, sigma, np.inf), 100 * size / np.where(r_ohm > 0, r_ohm, np.inf)


def _causes(variant: Variant) -> tuple[str, str]:
    """What sets a variant apart, and what to do when that shows."""
    causes, remedies = [], []
    if variant.linear:
        causes.append("the angles between voltages neglected")
        remedies.append("Long or heavily loaded lines need bci or joint.")
    if variant.regularisation:
        causes.append(f"a regularisation of {variant.regularisation:g}")
        remedies.append("A regulariser pulls X/R towards the loads' Q/P, and impedances down: try less.")
    if variant.total_least_squares:
        causes.append("total least squares")
        remedies.append("Total least squares is right only if the currents are as noisy as it assumes.")
    return " and ".join(causes), " ".join(remedies)
