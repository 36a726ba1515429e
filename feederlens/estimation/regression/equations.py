"""The equations of the regression: each connection's drop from the head against the currents on its path."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.estimation.joint.gauss_newton import tree_coupling
from feederlens.estimation.loads import Loads
from feederlens.estimation.normal_equations import NormalEquations
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.priors import Fit
from feederlens.measurements import bad_data, meter_errors
from feederlens.measurements.meter_errors import SMALLEST_NOISE_V
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools, Complexes, Floats, Ints
from feederlens.network.phases import ROTATION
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
    pseudo_variance_v2: Floats  # from the currents that were stood in for
    kept: Bools
    variance_v2: float
    spiky: bool

    def normal_equations(self, weight: Floats) -> NormalEquations:
        weighted = self.regressors_a.T * weight
        return NormalEquations(weighted @ self.regressors_a, weighted @ self.drop_v)


class Drops:
    """The readings as linear equations. Angles and the bend of the drop are taken at an earlier fit."""

    def __init__(self, tree: Tree, unknowns: Unknowns, readings: Readings) -> None:
        self._tree, self._unknowns = tree, unknowns
        self._loads = Loads(tree, readings)
        head_v = readings.head.voltage_v[:, tree.phase]
        self._volts = np.where(head_v > 0, bad_data.usable_voltages(tree, readings), np.nan)
        self._smallest_spike_v = bad_data.spike_limit_v(
            0, np.maximum(*map(meter_errors.rounding_steps_v, (self._volts, head_v)))
        )
        self._source_v = np.where(head_v > 0, head_v, tree.feeder.nominal_voltage_v)
        self._varying = ~self._loads.steady_lines
        self._paths = [np.flatnonzero(path) for path in tree.feeds.T]
        self._on_path = [Unknowns([tree.lines[line] for line in path]) for path in self._paths]

    def equations(self, latest: Fit | None) -> tuple[dict[int, Equations], NormalEquations]:
        """Each usable connection's own, and all of them pooled, allowing for the head's noise in each."""
        tree = self._tree
        values = latest.values if latest else np.zeros(len(self._unknowns))
        coupling = tree_coupling(tree, self._unknowns.impedances(values))
        voltage, current, variance_a2 = self._loads.solve(coupling, self._source_v)
        on_phase = (tree.phase[:, None] == range(3)) * ROTATION
        carried = (tree.feeds * self._varying[:, None]).T[:, :, None] * on_phase[:, None]
        pseudo_variance_v2 = variance_a2 @ np.abs(coupling) ** 2
        flow_a = np.tensordot(current, carried, 1)

        own, pooled = {}, NormalEquations.empty(len(values))
        for phase in used_phases(tree):
            found = {}
            for each in np.flatnonzero(tree.phase == phase).tolist():
                rows = self._rows(each, flow_a, voltage[:, each], pseudo_variance_v2[:, each], latest)
                if rows is not None:
                    found[each] = rows
                    normal = rows.normal_equations(rows.kept / (rows.variance_v2 + rows.pseudo_variance_v2))
                    own[each] = Equations(rows.at, normal, rows.variance_v2, int(rows.kept.sum()), rows.spiky)
            if found:
                _pool(list(found.values()), pooled)
        return own, pooled

    def _rows(
        self,
        connection: int,
        flow_a: Complexes,
        voltage: Complexes,
        pseudo_variance_v2: Floats,
        latest: Fit | None,
    ) -> _Rows | None:
        residual_v = np.abs(voltage) - self._volts[:, connection]
        if (read := np.isfinite(residual_v)).sum() < meter_errors.FEWEST_TICKS:
            return None
        phase, path = self._tree.phase[connection], self._paths[connection]
        at = np.flatnonzero(np.isin(self._unknowns.line, path))
        turn = np.exp(-1j * np.angle(np.nan_to_num(voltage, nan=1))) / ROTATION[phase]
        regressors = self._on_path[connection].regressors(flow_a[:, path] * turn[:, None, None], phase)
        residual_v = np.where(read, residual_v - np.median(residual_v[read]), 0)

        kept = read
        if latest:  # a rare heavy load is no spike, so the limit allows for what the fit does not know yet
            away = regressors - regressors[read].mean(axis=0)
            unsure_v2 = ((away @ latest.covariance[np.ix_(at, at)]) * away).sum(axis=1).clip(min=0)
            scatter_v = meter_errors.MAD_TO_SIGMA * np.median(np.abs(residual_v[read]))
            limit_v = bad_data.SPIKE_SIGMAS * np.sqrt(scatter_v**2 + unsure_v2 + pseudo_variance_v2)
            kept = read & (np.abs(residual_v) <= np.maximum(limit_v, self._smallest_spike_v[connection]))
        if (spare := int(kept.sum()) - len(at) - 1) < 1 or kept.sum() < meter_errors.FEWEST_TICKS:
            return None

        rough_v2 = residual_v[kept].var() + SMALLEST_NOISE_V**2
        weight = kept / (rough_v2 + pseudo_variance_v2)
        weight /= weight.sum()
        regressors, residual_v = regressors - weight @ regressors, residual_v - weight @ residual_v
        variance = max(float(weight @ residual_v**2) * int(kept.sum()) / spare, SMALLEST_NOISE_V**2)
        drop_v = residual_v + (regressors @ latest.values[at] if latest else 0)
        spiky = bool(kept.sum() < (1 - bad_data.MOST_SPIKES) * read.sum() - 2)
        return _Rows(at, regressors, drop_v, residual_v, pseudo_variance_v2, kept, variance, spiky)


def _pool(found: list[_Rows], pooled: NormalEquations) -> None:
    """Add the connections of one phase, which share the error of the head's voltage at each tick."""
    kept = np.array([rows.kept for rows in found])
    residual_v = np.array([rows.residual_v for rows in found]) * kept
    pairs = (kept.sum(axis=0) ** 2 - kept.sum(axis=0)).sum()
    shared = (residual_v.sum(axis=0) ** 2 - (residual_v**2).sum(axis=0)).sum() / max(pairs, 1)
    shared = np.clip(shared, 0, MOST_SHARED * min(rows.variance_v2 for rows in found))

    regressors = np.zeros((kept.shape[1], len(pooled.right_side)))
    drop, total = np.zeros((2, kept.shape[1]))
    for rows in found:
        weight = rows.kept / (rows.variance_v2 - shared + rows.pseudo_variance_v2)
        pooled.add(rows.normal_equations(weight), rows.at)
        regressors[:, rows.at] += weight[:, None] * rows.regressors_a
        drop += weight * rows.drop_v
        total += weight
    shared_v2 = shared + np.mean([rows.pseudo_variance_v2 for rows in found], axis=0)
    common = regressors.T * (shared_v2 / (1 + shared_v2 * total))
    pooled.add(NormalEquations(-common @ regressors, -common @ drop), np.arange(len(pooled.right_side)))
