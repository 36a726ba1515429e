"""Wider error bars where reactive power was guessed. That error lasts, so no fit's covariance shows it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from feederlens.estimation.model import Estimate, as_learnt
from feederlens.estimation.uncertainty.gains import gain_errors
from feederlens.estimation.uncertainty.paths import SIGMAS_95, along_paths, with_intervals
from feederlens.measurements.pseudo_measurements import VAR_PER_W_SIGMA
from feederlens.measurements.readings import Readings
from feederlens.network.error_draws import DRAWS, packed, unpacked
from feederlens.network.phases import on_all_phases, on_own_phases
from feederlens.network.reduction import Tree

LEAST_X_OVER_R = 0.3  # the reactance that a wrong guess acts through is itself hardly known then


def allowing_for_guesses(estimate: Estimate, tree: Tree, readings: Readings) -> Estimate:
    """A meter's mean ratio of var to W may be off by `VAR_PER_W_SIGMA`, which turns its current."""
    read = np.isfinite(readings.meters.active_power_w[:, tree.columns])
    guessed = (read & np.isnan(readings.meters.reactive_power_var[:, tree.columns])).sum(0) / (
        read.sum(0) + 1
    )
    if not guessed.any():
        return estimate
    impedance = replace(tree, lines=as_learnt(tree, estimate.model)).impedance_ohm
    mains = np.array([len(line.phases) > 1 for line in tree.lines])[:, None, None]
    impedance = impedance.real + 1j * np.maximum(impedance.imag, LEAST_X_OVER_R * impedance.real * mains)
    errors = gain_errors(tree, impedance, 1j * VAR_PER_W_SIGMA * guessed)
    mixes = np.random.default_rng(0).choice([-1, 1], (DRAWS, errors.shape[1]))
    index, lines = {line.id: at for at, line in enumerate(tree.lines) if not line.known}, []
    for line in estimate.model.lines:
        if line.id in index and line.sigma_ohm:
            own = errors[index[line.id]]
            variance = on_all_phases(line.sigma_ohm, line.phases).view(float) ** 2 + (
                own.view("f4") ** 2
            ).sum(0)
            line = replace(
                line,
                sigma_ohm=on_own_phases(np.sqrt(variance).view(complex), line.phases),
                error_draws=packed(unpacked(line) + np.tensordot(mixes, own, 1), line.phases),
            )
        lines.append(line)

    values, more = estimate.paths.values, np.zeros(len(tree.feeder.connections), complex)
    by_path = along_paths(tree, errors)
    more[tree.columns] = np.linalg.norm(by_path.real, axis=1) + 1j * np.linalg.norm(by_path.imag, axis=1)
    r_ohm, x_ohm = (
        np.hypot(np.maximum(values[f"max_{n}"] - values[n], values[n] - values[f"min_{n}"]), SIGMAS_95 * part)
        for n, part in (("r_ohm", more.real), ("x_ohm", more.imag))
    )
    paths = replace(
        estimate.paths, values=with_intervals(values["r_ohm"] + 1j * values["x_ohm"], r_ohm + 1j * x_ohm)
    )
    return replace(estimate, model=replace(estimate.model, lines=tuple(lines)), paths=paths)
