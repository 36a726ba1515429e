"""Gauss-Newton on the exact power flow of the whole feeder.

Besides the impedances, it fits a constant offset for each voltmeter and the head's true voltage at each
tick. Both are eliminated from the normal equations, so their number costs little.
"""

from __future__ import annotations

import numpy as np

from feederlens.estimation.fit import ROUNDS, Fit, fit
from feederlens.estimation.loads import Loads
from feederlens.estimation.normal import Normal
from feederlens.estimation.phase_fit import PhaseFit
from feederlens.estimation.unknowns import Unknowns
from feederlens.grid.arrays import Bools, Complexes, Floats
from feederlens.grid.feeder import ROTATION
from feederlens.grid.readings import Readings
from feederlens.grid.tree import Tree, used_phases

MOST_STEPS = 15  # each gains a factor of 20 or more, so perfect data need about six
FEWEST_STEPS = 3  # one to get near, one to find the spikes, one to find the noise
SETTLED = 1.0  # a step's squared length, in standard deviations of the estimate
FAINT = 0.02  # of a line's clearest mix of unknowns: several times a meter's error in power


class JointProblem:
    def __init__(self, tree: Tree, readings: Readings, voltage_v: Floats) -> None:
        self.tree = tree
        self.phases = [PhaseFit(tree, p, voltage_v, readings.head.voltage_v[:, p]) for p in used_phases(tree)]
        self.loads = Loads(tree, readings)
        self._shape = voltage_v.shape
        self._steps = 0

    def use(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        for each in self.phases:
            each.use(unknowns)

    def evaluate(self, values: Floats, hidden: Bools | None = None) -> Complexes:
        """Find the currents, residuals and weights, and give the voltages. `hidden` ticks get no weight."""
        coupling = tree_coupling(self.tree, self.unknowns.impedances(values))
        source = np.empty(self._shape)
        for each in self.phases:
            source[:, each.connections] = each.source_v[:, None]
        voltage, current, doubt_a2 = self.loads.solve(coupling, source)
        self.current_a = current
        doubt_v2 = doubt_a2 @ np.abs(coupling) ** 2
        for each in self.phases:
            each.weigh(np.abs(voltage), doubt_v2, self._steps, hidden)
        return voltage

    def linearise(self, values: Floats, hidden: Bools | None = None) -> Normal:
        voltage, data = self.evaluate(values, hidden), Normal.empty(len(values))
        for each in self.phases:
            data.add(*each.linearise(voltage, self.current_a * ROTATION[self.tree.phase], values))
        self._steps += 1
        return without_faint_mixes(self.unknowns, data, values, self.loads.steady_lines)

    def follow(self, change: Floats) -> None:
        for each in self.phases:
            each.follow(change)

    def settle(self, values: Floats, fitted: Fit | None = None) -> Fit:
        for _ in range(MOST_STEPS):
            data = self.linearise(values)
            warm = self._steps >= FEWEST_STEPS  # until the noise is known, the priors start afresh
            fitted = fit(self.unknowns, data, fitted if warm else None, rounds=2 if warm else ROUNDS)
            change, values = fitted.values - values, fitted.values
            self.follow(change)
            if warm and change @ data.matrix @ change < SETTLED:
                break
        assert fitted is not None
        return fitted


def without_faint_mixes(unknowns: Unknowns, data: Normal, values: Floats, steady: Bools) -> Normal:
    """The equations without any mix of one line's unknowns that its current hardly shows.

    At a constant power factor, more X and less R give almost the same voltages. The slight difference is no
    larger than what the meters' gain errors leave, and enough readings of it would pass for knowledge.
    """
    matrix, gradient = data.matrix.copy(), data.vector - data.matrix @ values
    starts = np.flatnonzero(np.diff(unknowns.line, prepend=-1, append=-1))
    for own in map(slice, starts[:-1], starts[1:]):
        sizes, directions = np.linalg.eigh(data.matrix[own, own])
        if (faint := (sizes < FAINT**2 * sizes[-1]) | steady[unknowns.line[own.start]]).any():
            keep = directions[:, ~faint] @ directions[:, ~faint].T
            matrix[own], gradient[own] = keep @ matrix[own], keep @ gradient[own]
            matrix[:, own] = matrix[:, own] @ keep
    return Normal(matrix, gradient + matrix @ values)


def tree_coupling(tree: Tree, impedance_ohm: Complexes) -> Complexes:
    """(connections, connections), as `phasors` takes it."""
    matrix = np.zeros((len(tree.phase),) * 2, complex)
    for phase in used_phases(tree):
        drops = impedance_ohm[:, tree.phase, phase] * tree.feeds * ROTATION[phase] / ROTATION[tree.phase]
        matrix[tree.phase == phase] = tree.feeds[:, tree.phase == phase].T @ drops
    return matrix
