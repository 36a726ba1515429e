"""The equations of the regression: each connection's drop from the head against the currents on its path."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.estimation.fit import Fit
from feederlens.estimation.jacobian import Jacobian, OperatingPoint
from feederlens.estimation.loads import Loads
from feederlens.estimation.normal_equations import NormalEquations
from feederlens.estimation.parameters import Unknowns
from feederlens.measurements import bad_data, meter_errors
from feederlens.measurements.meter_errors import SMALLEST_NOISE_V
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools, Floats, Ints
from feederlens.network.reduction import Tree, used_phases

MOST_SHARED = 0.9  # of the quietest connection's variance, so that every meter keeps some noise of its own


@dataclass(frozen=True, eq=False)
class Equations:
    """One connection's, with its voltmeter's offset taken out."""

    at: Ints  # the unknowns on its path
    normal: NormalEquations
    variance_v2: float  # of its residuals
    ticks: int
    spiky: bool


@dataclass(frozen=True, eq=False)
class _Rows:
    at: Ints
    regressors_a: Floats  # (ticks, unknowns on the path)
    drop_v: Floats  # (ticks,), as are the rest
    residual_v: Floats
    extra_variance_v2: Floats  # from pseudo-measurements and snapshots
    kept: Bools
    variance_v2: float
    spiky: bool

    def normal_equations(self, weight: Floats) -> NormalEquations:
        weighted = self.regressors_a.T * weight
        return NormalEquations(weighted @ self.regressors_a, weighted @ self.drop_v)


class Drops:
    """The readings as linear equations, about the exact power flow of an earlier fit."""

    def __init__(self, tree: Tree, unknowns: Unknowns, readings: Readings) -> None:
        self._tree, self._unknowns, self._loads = tree, unknowns, Loads(tree, readings, fits_head=False)
        head_v = readings.head.voltage_v
        self._head_v = np.where(head_v > 0, head_v, tree.feeder.nominal_voltage_v)
        self._read_v = np.where(head_v[:, tree.phase] > 0, bad_data.usable_voltages(tree, readings), np.nan)
        self._step_v = np.maximum(*map(meter_errors.rounding_steps_v, (self._read_v, head_v[:, tree.phase])))
        self._jacobians = {phase: Jacobian(tree, unknowns, phase) for phase in used_phases(tree)}

    def equations(self, latest: Fit | None) -> tuple[dict[int, Equations], NormalEquations]:
        """Each usable connection's own, and all of them pooled, allowing for the head's noise in each."""
        values = latest.values if latest else np.zeros(len(self._unknowns))
        voltage_v, current_a, extra_v2 = self._loads.solve(self._unknowns.impedances(values), self._head_v)
        point = OperatingPoint.of(self._tree, voltage_v, current_a)
        point.current_a[self._loads.steady_lines] = 0
        own, pooled = {}, NormalEquations.empty(len(values))
        for phase, jacobian in self._jacobians.items():
            drops, found = jacobian.drops(point), []
            for each, on_path in zip(jacobian.connections.tolist(), jacobian.feeds.T, strict=True):
                residual_v = np.abs(voltage_v[:, each]) - self._read_v[:, each]
                both_v2 = extra_v2[:, each].astype(float) + extra_v2[:, phase - 3]  # its own and the head's
                if rows := _rows(
                    jacobian.at[on_path], drops[on_path].T, residual_v, both_v2, self._step_v[each], latest
                ):
                    found.append(rows)
                    normal = rows.normal_equations(rows.kept / (rows.variance_v2 + both_v2))
                    own[each] = Equations(rows.at, normal, rows.variance_v2, int(rows.kept.sum()), rows.spiky)
            if found:
                _pool(found, pooled)
        return own, pooled


def _rows(
    at: Ints, regressors: Floats, residual_v: Floats, extra_v2: Floats, step_v: float, latest: Fit | None
) -> _Rows | None:
    """One connection's rows, centred to take out its offset; None if too few are left once spikes are out."""
    kept = read = np.isfinite(residual_v)
    if latest and read.any():  # a rare heavy load is no spike, so allow for what the fit does not know yet
        apart = regressors - regressors[read].mean(axis=0)
        of_fit_v2 = ((apart @ latest.covariance[np.ix_(at, at)]) * apart).sum(axis=1).clip(min=0)
        kept = read & ~bad_data.residual_spikes(residual_v, step_v, of_fit_v2 + extra_v2)
    if (freedom := int(kept.sum()) - len(at) - 1) < 1 or kept.sum() < meter_errors.FEWEST_TICKS:
        return None

    residual_v = np.where(read, residual_v, 0)
    weight = kept / (residual_v[kept].var() + SMALLEST_NOISE_V**2 + extra_v2)
    weight /= weight.sum()
    regressors, residual_v = regressors - weight @ regressors, residual_v - weight @ residual_v
    variance = max(float(weight @ residual_v**2) * int(kept.sum()) / freedom, SMALLEST_NOISE_V**2)
    drop_v = residual_v + (regressors @ latest.values[at] if latest else 0)
    spiky = bool(bad_data.too_many_spikes(read.sum() - kept.sum(), read.sum()))
    return _Rows(at, regressors, drop_v, residual_v, extra_v2, kept, variance, spiky)


def _pool(found: list[_Rows], pooled: NormalEquations) -> None:
    """Add the connections of one phase, which share the error of the head's voltage at each tick.

    This is generalised least squares for a random effect of variance s, taken from the residuals' mean
    product over all pairs. By the Sherman-Morrison formula a tick's weights are diag(w) − w·wᵀ·s / (1 +
    s·Σw).
    """
    kept = np.array([rows.kept for rows in found])
    residual_v = np.array([rows.residual_v for rows in found]) * kept
    pairs = (kept.sum(axis=0) ** 2 - kept.sum(axis=0)).sum()
    shared = (residual_v.sum(axis=0) ** 2 - (residual_v**2).sum(axis=0)).sum() / max(pairs, 1)
    shared = np.clip(shared, 0, MOST_SHARED * min(rows.variance_v2 for rows in found))

    regressors = np.zeros((kept.shape[1], len(pooled.right_side)))
    drop, total = np.zeros((2, kept.shape[1]))
    for rows in found:
        weight = rows.kept / (rows.variance_v2 - shared + rows.extra_variance_v2)
        pooled.add(rows.normal_equations(weight), rows.at)
        regressors[:, rows.at] += weight[:, None] * rows.regressors_a
        drop += weight * rows.drop_v
        total += weight
    shared_v2 = shared + np.mean([rows.extra_variance_v2 for rows in found], axis=0)
    common = regressors.T * (shared_v2 / (1 + shared_v2 * total))
    pooled.add(NormalEquations(-common @ regressors, -common @ drop), np.arange(len(pooled.right_side)))
