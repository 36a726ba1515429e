"""Gauss-Newton on the exact power flow of the whole feeder.

Besides the impedances, it fits a constant offset for each voltmeter and the head's true voltage at each
tick. Both are eliminated from the normal equations, so their number costs little.
"""

from __future__ import annotations

import numpy as np

from feederlens.estimation.joint.phase_fit import Eliminated, PhaseFit
from feederlens.estimation.loads import Loads
from feederlens.estimation.normal_equations import NormalEquations
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.priors import ROUNDS, Fit, fit
from feederlens.estimation.selection import held_out_ticks
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools, Complexes, Floats, finite, squared_size
from feederlens.network.phases import ROTATION
from feederlens.network.reduction import Tree, used_phases

MOST_STEPS = 15  # each gains a factor of 20 or more, so perfect data need about six
FEWEST_STEPS = 3  # one to get near, one to find the spikes, one to find the noise
SETTLED = 1.0  # a step's squared length, in standard deviations of the estimate
NEAR = 20.0  # the same for each unknown, while ticks are sampled
SAMPLED_TICKS = 2048
FLOW_STEP = 0.02  # of the quietest voltmeter's noise: the power flow's last step
FAINT = 0.02  # of a line's clearest mix of unknowns: several times a meter's error in power


class JointProblem:
    def __init__(self, tree: Tree, readings: Readings, voltage_v: Floats) -> None:
        self.tree = tree
        self.phases = [PhaseFit(tree, p, voltage_v, readings.head.voltage_v[:, p]) for p in used_phases(tree)]
        self.loads = Loads(tree, readings)
        self._shape = voltage_v.shape
        self._steps = 0
        self._evaluated_ohm: Complexes = np.empty(0, complex)  # until anything moves
        count, rng = len(voltage_v), np.random.default_rng(0)
        self._sample = np.sort(
            rng.permutation(count)[: SAMPLED_TICKS if count > 2 * SAMPLED_TICKS else count]
        )

    def use(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        for each in self.phases:
            each.use(unknowns)

    def evaluate(self, values: Floats) -> None:
        """Find the voltages, currents, residuals and weights."""
        impedance_ohm = self.unknowns.impedances(values)
        if np.array_equal(impedance_ohm, self._evaluated_ohm):
            return
        self._evaluated_ohm, coupling = impedance_ohm, tree_coupling(self.tree, impedance_ohm)
        source = np.empty(self._shape, order="F")
        for each in self.phases:
            source[:, each.connections] = each.source_v[:, None]
        self._voltage = self.current_a = np.empty(0, complex)  # the old ones need not take room meanwhile
        step_v = FLOW_STEP * min(each.least_noise_v for each in self.phases)
        self._voltage, self.current_a, variance_a2 = self.loads.solve(coupling, source, step_v)
        for each in self.phases:
            on = each.connections
            size_v, pseudo_variance_v2 = (
                np.sqrt(squared_size(self._voltage[:, on])),
                squared_size(coupling[:, on]).T @ variance_a2.T,
            )
            each.weigh(size_v, pseudo_variance_v2.T, self._steps)

    def linearise(self, values: Floats, *, sampled: bool = False) -> NormalEquations:
        """From all ticks, or from a sample of them that is enough to get near the solution."""
        self.evaluate(values)
        self._steps += 1
        ticks, held_out = np.arange(self._shape[0]), held_out_ticks(self._shape[0])
        parts = [self._sample] if sampled else [ticks[~held_out], ticks[held_out]]
        self._equations = [each.equations(self._voltage, self.current_a, parts) for each in self.phases]
        self._eliminated = [each.eliminated(values, len(parts)) for each in self._equations]
        return self._normal(self.unknowns, self._eliminated, values)

    def _normal(self, unknowns: Unknowns, eliminated: list[Eliminated], values: Floats) -> NormalEquations:
        data = NormalEquations.empty(len(values))
        for each in eliminated:
            data.add(each.normal, each.at)
        return observable_part(unknowns, data, values, self.loads.steady_lines)

    def follow(self, change: Floats) -> None:
        """Move the offsets and the head's voltages along with a change in the unknowns."""
        self._evaluated_ohm = np.empty(0, complex)
        coupling = tree_coupling(self.tree, self.unknowns.impedances(change) - self.unknowns.known_ohm)
        coupling, current = coupling.astype(np.complex64), self.current_a.astype(np.complex64, copy=False)
        for each, eliminated in zip(self.phases, self._eliminated, strict=True):
            volts = self._voltage[:, each.connections].astype(np.complex64, copy=False)
            drop = (coupling[:, each.connections].T @ current.T).T
            with np.errstate(all="ignore"):
                fall_v = finite(
                    (drop.real * volts.real + drop.imag * volts.imag) / np.sqrt(squared_size(volts))
                )
            each.follow(eliminated.offsets_moved(change), fall_v)

    def solve(self, values: Floats, fitted: Fit | None = None) -> Fit:
        sampled = near = len(self._sample) < self._shape[0]
        for step in range(MOST_STEPS):
            data = self.linearise(values, sampled=sampled and step < MOST_STEPS - 1)
            warm = self._steps >= FEWEST_STEPS  # until the noise is known, the priors start afresh
            fitted = fit(self.unknowns, data, fitted if warm else None, rounds=2 if warm else ROUNDS)
            self._last = self.unknowns, self._equations, values
            change, values = fitted.values - values, fitted.values
            self.follow(change)
            # The step from a sample's solution is its noise, and leaves a twentieth of that at most.
            limit = NEAR * len(values) if near else SETTLED
            if warm and change @ data.gain_matrix @ change < limit:
                if not sampled:
                    break
                sampled = False
            elif not sampled:
                near = False
        assert fitted is not None
        return fitted

    def unseen(self) -> Floats:
        """The values that the last `solve` would have found without the voltages of the `held_out_ticks`.

        So near the solution the problem is linear, and its last step's sums are all that this needs.
        """
        unknowns, equations, values = self._last
        data = self._normal(unknowns, [each.eliminated(values, 1) for each in equations], values)
        return fit(unknowns, data).values


def observable_part(
    unknowns: Unknowns, data: NormalEquations, values: Floats, steady: Bools
) -> NormalEquations:
    """The equations without any mix of one line's unknowns that its current hardly shows.

    At a constant power factor, more X and less R give almost the same voltages. The slight difference is no
    larger than what the meters' gain errors leave, and enough readings of it would pass for knowledge.
    """
    matrix, gradient = data.gain_matrix.copy(), data.right_side - data.gain_matrix @ values
    starts = np.flatnonzero(np.diff(unknowns.line, prepend=-1, append=-1))
    for own in map(slice, starts[:-1], starts[1:]):
        sizes, directions = np.linalg.eigh(data.gain_matrix[own, own])
        if (faint := (sizes < FAINT**2 * sizes[-1]) | steady[unknowns.line[own.start]]).any():
            keep = directions[:, ~faint] @ directions[:, ~faint].T
            matrix[own], gradient[own] = keep @ matrix[own], keep @ gradient[own]
            matrix[:, own] = matrix[:, own] @ keep
    return NormalEquations(matrix, gradient + matrix @ values)


def tree_coupling(tree: Tree, impedance_ohm: Complexes) -> Complexes:
    """(connections, connections), as `phasors` takes it."""
    matrix = np.zeros((len(tree.phase),) * 2, complex)
    for phase in used_phases(tree):
        drops = impedance_ohm[:, tree.phase, phase] * tree.feeds * ROTATION[phase] / ROTATION[tree.phase]
        matrix[tree.phase == phase] = tree.feeds[:, tree.phase == phase].T @ drops
    return matrix
