"""Wider error bars where reactive power was guessed. That error lasts, so no fit's covariance shows it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from feederlens.estimation.model import Estimate, as_learnt
from feederlens.estimation.thresholds import LEAST_X_OVER_R, SIGMAS_95
from feederlens.estimation.uncertainty.error_draws import with_error
from feederlens.estimation.uncertainty.gains import GainErrors
from feederlens.estimation.uncertainty.paths import with_intervals
from feederlens.measurements.reactive_power import VAR_PER_W_SIGMA
from feederlens.measurements.readings import Readings
from feederlens.network.error_draws import DRAWS
from feederlens.network.reduction import Tree


def allowing_for_guesses(estimate: Estimate, tree: Tree, readings: Readings) -> Estimate:
    """A meter's mean Q/P may be off by q, which multiplies its current by 1 + j·q, an imaginary gain."""
    read = np.isfinite(readings.meters.active_power_w[:, tree.columns])
    guessed = read & np.isnan(readings.meters.reactive_power_var[:, tree.columns])
    if not guessed.any():
        return estimate
    impedance = replace(tree, lines=as_learnt(tree, estimate.model)).impedance_ohm
    mains = np.array([len(line.phases) > 1 for line in tree.lines])[:, None, None]
    impedance = impedance.real + 1j * np.maximum(impedance.imag, LEAST_X_OVER_R * impedance.real * mains)
    errors = GainErrors(tree, 1j * impedance, VAR_PER_W_SIGMA * guessed.sum(axis=0) / (read.sum(axis=0) + 1))

    signs = np.random.default_rng(0).choice([-1.0, 1.0], (DRAWS, errors.causes))
    sigmas_ohm, draws_ohm = errors.line_sigmas(), errors.draws(signs.T)
    index = {line.id: at for at, line in enumerate(tree.lines) if not line.known}
    lines = tuple(
        with_error(line, sigmas_ohm[index[line.id]], draws_ohm[index[line.id]])
        if line.id in index and line.sigma_ohm
        else line
        for line in estimate.model.lines
    )

    values, more = estimate.paths.values, np.zeros(len(tree.feeder.connections), complex)
    more[tree.columns] = errors.path_sigmas()
    r_ohm, x_ohm = (
        np.hypot(np.maximum(values[f"max_{n}"] - values[n], values[n] - values[f"min_{n}"]), SIGMAS_95 * part)
        for n, part in (("r_ohm", more.real), ("x_ohm", more.imag))
    )
    wider = with_intervals(values["r_ohm"] + 1j * values["x_ohm"], r_ohm + 1j * x_ohm)
    return replace(
        estimate, model=replace(estimate.model, lines=lines), paths=replace(estimate.paths, values=wider)
    )
