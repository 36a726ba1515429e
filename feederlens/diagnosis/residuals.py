"""What the joint fit leaves unexplained."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from feederlens.diagnosis.corrections import Case
from feederlens.estimation.joint.solution import JointFit, fit_jointly
from feederlens.estimation.parameters import Unknowns
from feederlens.measurements import meter_errors
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools, Complexes, Floats, Ints, finite, median
from feederlens.network.feeder import Feeder
from feederlens.network.reduction import Tree, reduce, used_phases

SPIKE_V = 4.0  # a smaller residual may be a fault's doing, and must not be left out as the fit leaves it
FINEST_V = 0.02  # no real meter shows less, and a model's own small errors must not count as evidence
PROOF = 30.0  # the log of the odds that a correction must gain; chance gives a few
TAIL_FREEDOM = 4.0  # fits are compared by Student's t, so that spikes hardly count


@dataclass(frozen=True, eq=False)
class Examination:
    """The voltmeters are the tree's connections, then the head's three phases."""

    tree: Tree
    readings: Readings
    impedance_ohm: Complexes  # (lines, 3, 3)
    current_a: Complexes  # (ticks, connections)
    unmetered_va: Complexes  # (ticks, 3)
    error_v: Floats  # (ticks, voltmeters): how far each reading is below the model
    variance_v2: Floats  # (ticks, voltmeters)
    offset_v: Floats  # (voltmeters,)
    misfit_meters: list[str]
    fit: JointFit

    def __getitem__(self, ticks: slice) -> Examination:
        """Some ticks, under the fit of all."""
        names = ("readings", "current_a", "unmetered_va", "error_v", "variance_v2")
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
        return np.where(np.abs(self.error_v) < SPIKE_V, 1 / np.maximum(self.variance_v2, FINEST_V**2), 0)

    @cached_property
    def above_usual_v(self) -> Floats:
        return self.values[..., 0] - median(self.values[..., 0], axis=0)

    @cached_property
    def unread(self) -> Bools:
        """The connections whose load is not known. The head's balance makes up for one on each phase."""
        absent = np.isnan(self.values[..., 1]).mean(axis=0) > 0.5
        return np.asarray(absent & (np.bincount(self.phase, absent)[self.phase] > 1))[:-3]

    def gain_over(self, other: Examination) -> float:
        """How much better this fit is, as a log of odds. It may have more connections, after the other's."""
        ours = np.hstack([self.error_v[:, : len(other.tree.phase)], self.error_v[:, -3:]])
        both = np.isfinite(ours + other.error_v)
        if not both.any():
            return 0.0
        sigma = max(meter_errors.MAD_TO_SIGMA * float(np.median(np.abs(other.error_v[both]))), FINEST_V)
        gain = (surprise(other.error_v[both] / sigma) - surprise(ours[both] / sigma)).sum()
        # A load that nobody reads leaves errors that last, and a wrong correction may happen to fit some.
        return float(gain / (1 + other.unread.sum()))

    def level_v(self, voltmeters: Ints) -> Floats:
        """(ticks,) how far these voltmeters are together above their usual readings."""
        return median(self.above_usual_v[:, voltmeters], axis=1)


def changes(values: Floats) -> Floats:
    """From tick to tick, with the largest clipped so that spikes do not decide, and scaled to unit length."""
    steps = finite(np.diff(values))
    sizes = np.sort(np.abs(steps))
    limit = np.interp(0.95 * (len(sizes) - 1), np.arange(len(sizes)), sizes)
    steps = np.clip(steps, -limit, limit)
    return np.asarray(steps / (np.linalg.norm(steps) or 1))


def surprise(sigmas: Floats) -> Floats:
    """Minus the log of how likely an error is."""
    return np.asarray((TAIL_FREEDOM + 1) / 2 * np.log1p(sigmas**2 / TAIL_FREEDOM))


def examine(case: Case) -> Examination:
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
    return Examination(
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
