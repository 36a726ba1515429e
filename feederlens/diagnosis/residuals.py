"""What the joint fit leaves unexplained, and the likelihood ratio of two such fits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from feederlens.diagnosis import thresholds
from feederlens.diagnosis.corrections import Case
from feederlens.estimation.joint.solution import JointFit, fit_jointly
from feederlens.estimation.parameters import Unknowns
from feederlens.measurements import bad_data, meter_errors
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools, Complexes, Floats, Ints, finite, median
from feederlens.network.feeder import Feeder
from feederlens.network.reduction import Tree, reduce, used_phases


@dataclass(frozen=True, eq=False)
class Residuals:
    """A joint fit with its residuals. The voltmeters are the tree's connections, then the head's phases."""

    tree: Tree
    readings: Readings
    impedance_ohm: Complexes  # (lines, 3, 3)
    current_a: Complexes  # (ticks, connections)
    excess_va: Complexes  # (ticks, 3): what the head sent beyond the meters and the losses
    shortfall_v: Floats  # (ticks, voltmeters): how far each reading is below the model
    variance_v2: Floats  # (ticks, voltmeters): of that, for a sound reading
    offset_v: Floats  # (voltmeters,)
    misfit_meters: list[str]
    fit: JointFit

    def __getitem__(self, ticks: slice) -> Residuals:
        """Some ticks, under the fit of all."""
        names = ("readings", "current_a", "excess_va", "shortfall_v", "variance_v2")
        return replace(self, **{name: getattr(self, name)[ticks] for name in names})

    @property
    def case(self) -> Case:
        return Case(self.feeder, self.readings)

    @property
    def feeder(self) -> Feeder:
        return self.tree.feeder

    @cached_property
    def phase(self) -> Ints:
        return np.append(self.tree.phase, range(3))

    @cached_property
    def meters(self) -> list[str]:
        return [meter.id for meter, _ in self.tree.connections] + [self.feeder.head.meter] * 3

    @cached_property
    def values(self) -> Floats:
        """(ticks, voltmeters, 3) as read, with each series in one piece."""
        values = np.empty((len(self.readings), len(self.phase), 3), order="F")
        for at, (name, head) in enumerate(vars(self.readings.head).items()):
            values[:, :-3, at], values[:, -3:, at] = (
                getattr(self.readings.meters, name)[:, self.tree.columns],
                head,
            )
        return values

    @cached_property
    def weight(self) -> Floats:
        """(ticks, voltmeters): one over each variance; zero for a gap, or a spike too large for a fault."""
        variance = np.maximum(self.variance_v2, thresholds.SMALLEST_SIGMA_V**2)
        limit_v = np.maximum(bad_data.spike_limit_v(variance), thresholds.FAULT_SIZED_V)
        return np.where(np.abs(self.shortfall_v) < limit_v, 1 / variance, 0)

    @cached_property
    def above_usual_v(self) -> Floats:
        """(ticks, voltmeters): each reading less its voltmeter's median."""
        return self.values[..., 0] - median(self.values[..., 0], axis=0)

    @cached_property
    def unread(self) -> Bools:
        """The connections whose load is not known. The head's balance makes up for one on each phase."""
        absent = np.isnan(self.values[..., 1]).mean(axis=0) > thresholds.UNREAD_SHARE
        return np.asarray(absent & (np.bincount(self.phase, absent)[self.phase] > 1))[:-3]

    def level_v(self, voltmeters: Ints) -> Floats:
        """(ticks,) how far these voltmeters are together above their usual readings."""
        return median(self.above_usual_v[:, voltmeters], axis=1)


def log_likelihood_ratio(alternative: Residuals, null: Residuals) -> float:
    """log Λ = Σ [L(r₀ / σ) − L(r₁ / σ)], over the voltages that both fits have.

    The alternative may have more connections, after the null's.
    """
    own_v = np.hstack([alternative.shortfall_v[:, : len(null.tree.phase)], alternative.shortfall_v[:, -3:]])
    both = np.isfinite(own_v + null.shortfall_v)
    if not both.any():
        return 0.0
    before_v, after_v = null.shortfall_v[both], own_v[both]
    sigma_v = max(float(meter_errors.robust_sigma(before_v)), thresholds.SMALLEST_SIGMA_V)
    log_ratio = negative_log_likelihood(before_v / sigma_v) - negative_log_likelihood(after_v / sigma_v)
    # A load that nobody reads leaves errors that last, and a wrong correction may happen to fit some.
    return float(log_ratio.sum() / (1 + null.unread.sum()))


def negative_log_likelihood(normalised: Floats) -> Floats:
    """L(z) = (n + 1) / 2 · log(1 + z² / n): that of Student's t, less its constant."""
    freedom = thresholds.STUDENT_FREEDOM
    return np.asarray((freedom + 1) / 2 * np.log1p(normalised**2 / freedom))


def unit_steps(values: Floats) -> Floats:
    """A series' first differences, winsorised and of unit length. The product of two is their correlation."""
    steps = finite(np.diff(values))
    sizes = np.sort(np.abs(steps))
    limit = np.interp(thresholds.CLIPPED_QUANTILE * (len(sizes) - 1), np.arange(len(sizes)), sizes)
    steps = np.clip(steps, -limit, limit)
    return np.asarray(steps / (np.linalg.norm(steps) or 1))


def fit_residuals(case: Case) -> Residuals:
    """Fit every line of the case's feeder jointly, as transposed."""
    tree, readings = reduce(case.feeder), case.readings
    unknowns = Unknowns(tree.lines)
    problem, fitted = fit = fit_jointly(tree, readings, unknowns)
    problem.evaluate(fitted.values)
    count = len(tree.phase)
    error, variance = (np.full((len(readings), count + 3), np.nan, order="F") for _ in range(2))
    offset = np.zeros(count + 3)
    for phase, each in zip(used_phases(tree), problem.phases, strict=True):
        at = np.append(each.connections, count + phase)
        error[:, at], variance[:, at], offset[at] = each.residuals()
    misfits = [meter for each in problem.phases for meter in each.misfit_meters()]
    impedance, unmetered = unknowns.impedances(fitted.values), problem.loads.unmetered_va
    return Residuals(
        tree,
        readings,
        impedance,
        problem.current_a.astype(complex),
        unmetered,
        error,
        variance,
        offset,
        misfits,
        fit,
    )
