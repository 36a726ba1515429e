"""Each tick's powers and head voltage as states, fitted by least absolute values and then eliminated.

Once they are, a tick's other readings have a small covariance matrix, so the work grows with the ticks only
in proportion. Those readings are, in order: each connection's voltage, and the head's V, P and Q.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from feederlens.errors import FeederlensError
from feederlens.estimation.jacobian import Jacobian, OperatingPoint
from feederlens.estimation.loads import SOURCE_RANGE
from feederlens.estimation.noise import VoltmeterNoise, snapshot_variance, voltmeters
from feederlens.estimation.normal_equations import TOO_EXTREME, NormalEquations
from feederlens.estimation.observability import observable_part, steady_lines
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.tree_flow import tree_flow
from feederlens.measurements import bad_data, meter_errors
from feederlens.measurements.pseudo_measurements import complete_power
from feederlens.measurements.reactive_power import VAR_PER_W_SIGMA
from feederlens.measurements.readings import Channels, Readings, tick_seconds
from feederlens.network.arrays import Bools, Complexes, Floats, Ints
from feederlens.network.reduction import Tree, used_phases
from feederlens.powerflow.solver import PowerFlow

QUIETEST_V = 1e-3  # a quieter voltmeter is lost in the error of the powers
HUBER_THRESHOLD = 0.2  # in standard deviations: within it the loss is a parabola, so that weights are finite
EFFICIENCY = 2 / np.pi  # of least absolute values against least squares, under Gaussian noise
OFFSET_CLASSES = 3.0  # the prior on a voltmeter's offset, in its class's standard deviations: a loose one
CHUNK_VALUES = 2_000_000  # bounds the memory


class Chunk(NamedTuple):
    """Some ticks, linearised about their states."""

    ticks: slice
    voltage_v: Complexes  # (ticks, connections)
    current_a: Complexes  # (ticks, connections)
    weight: Floats  # (ticks, readings, readings), with the states eliminated
    residual: Floats  # (ticks, readings), were the powers as read
    power_step: Floats  # (ticks, 2·connections), from the powers as read
    head_step_v: Floats  # (ticks, the head's voltages that are fitted)


class StateProblem:
    """Powers are (ticks, 2·connections): every P, and then every Q."""

    def __init__(self, tree: Tree, readings: Readings, ticks: Ints, *, balanced_head: bool) -> None:
        feeder, meters, nominal_v = tree.feeder, readings.meters, tree.feeder.nominal_voltage_v
        self.tree, self._time, self._count = tree, readings.time[ticks], len(tree.phase)
        self._tick_s = tick_seconds(readings.time)
        filled, reactive_variance = complete_power(
            meters.active_power_w[:, tree.columns], meters.reactive_power_var[:, tree.columns], nominal_v
        )
        power_va, variance = filled.values[ticks], filled.variance[ticks]
        self._steady = steady_lines(tree, power_va)
        self._read_power = np.hstack([power_va.real, power_va.imag])
        self._power = self._read_power.copy()
        self._pseudo_variance = np.hstack(
            [variance, reactive_variance[ticks] + (2 * VAR_PER_W_SIGMA) ** 2 * variance]
        )
        classes_pct = [meter.power_accuracy_pct for meter, _ in tree.connections]
        self._power_variance = np.tile(meter_errors.power_variance(power_va, classes_pct), 2)

        self._on = (tree.phase[:, None] == np.arange(3)).astype(float)  # (connections, 3)
        head = np.where(self._on.any(axis=0)[:, None], readings.head.stack()[ticks], np.nan)
        self._read = np.hstack([bad_data.usable_voltages(tree, readings)[ticks], *head.transpose(2, 0, 1)])
        head_va = np.nan_to_num(head[..., 1]) + 1j * np.nan_to_num(head[..., 2])
        self._head_variance = np.tile(meter_errors.power_variance(head_va, feeder.head.power_accuracy_pct), 2)
        self._residual = np.zeros(self._read.shape)

        self._volts = slice(self._count + 3)  # the readings that are voltages
        read_v = self._read[:, self._volts]
        self._noise = noise = VoltmeterNoise(voltmeters(tree), read_v, nominal_v)
        # Absolute values seek a median, which sticks to the ties of coarse steps. A fixed dither parts them.
        coarse_v = np.where(noise.step_v > bad_data.SMALLEST_SPIKE_V, noise.step_v, 0)
        read_v += coarse_v * np.random.default_rng(0).uniform(-0.5, 0.5, read_v.shape)
        noise.variance_v2 = noise.class_v2 = noise.class_v2 + coarse_v**2 / 12
        self._offset_v = np.zeros(read_v.shape[1])
        self._snapshot_v2: Floats = np.zeros(read_v.shape)

        self._to_phases = np.ones((3, 1)) if balanced_head else np.eye(3)  # from the head's fitted voltages
        self._by_head = np.vstack([self._on, np.eye(3), np.zeros((6, 3))]) @ self._to_phases  # the Jacobian
        self._head_v = np.full((len(ticks), self._to_phases.shape[1]), nominal_v, float)

    def use(self, unknowns: Unknowns) -> None:
        """Say what the unknowns are, before the first step and whenever they change."""
        self.unknowns = unknowns
        self._jacobians = [Jacobian(self.tree, unknowns, phase) for phase in used_phases(self.tree)]
        self._flow_values: Floats | None = None

    def _flow(self, values: Floats) -> PowerFlow:
        if values is not self._flow_values:
            self._flow_values, self._latest_flow = (
                values,
                tree_flow(self.tree, self.unknowns.impedances(values)),
            )
        return self._latest_flow

    def _complex(self, power: Floats) -> Complexes:
        return power[:, : self._count] + 1j * power[:, self._count :]

    def _model(self, flow: PowerFlow, ticks: slice) -> tuple[Complexes, Floats]:
        """The voltage phasors, and the true value of each reading; NaN at a tick with no solution."""
        power_va, head_v = self._complex(self._power[ticks]), self._head_v[ticks] @ self._to_phases.T
        voltage_v = flow.phasors(power_va, head_v)
        sent_va = head_v * np.conj(flow.currents(power_va, voltage_v) @ self._on)
        return voltage_v, np.hstack([np.abs(voltage_v), head_v, sent_va.real, sent_va.imag])

    def _residuals(self, true: Floats, ticks: slice) -> Floats:
        return np.asarray(self._read[ticks] - true - np.pad(self._offset_v, (0, 6)))

    def _variance(self) -> Floats:
        return np.hstack([self._noise.variance_v2 + self._snapshot_v2, self._head_variance])

    def _spikes(self) -> Bools:
        limit = bad_data.spike_limit_v(self._variance(), np.pad(self._noise.step_v, (0, 6)))
        return np.asarray(np.abs(self._residual) > limit)

    def _chunks(self, values: Floats, *, absolute: bool) -> Iterator[Chunk]:
        """Weighted for absolute values, or else for the squares of all but the spikes.

        With a Jacobian A in the powers, their variances Σ and the readings' own R, the residuals have the
        covariance R + A·Σ·Aᵀ, whose inverse is the weight. The head's voltages go by a Schur complement.
        """
        flow, variance, power_variance = self._flow(values), self._variance(), self._power_variance
        if absolute:
            root = 1 / np.sqrt(_reweighted(self._residual, variance))
            power_variance = _reweighted(self._power - self._read_power, power_variance)
        else:
            root = ~self._spikes() / np.sqrt(variance)
        pseudo = self._pseudo_variance > 0
        power_variance = np.where(pseudo, self._power_variance + self._pseudo_variance, power_variance)
        # A silent meter's state is fitted to the voltages, so their noise would pass for its current.
        regressor_va = self._complex(np.where(pseudo, self._read_power, self._power))
        count, by_head = self._read.shape[1], self._by_head
        size = max(1, CHUNK_VALUES // (count * max(2 * count, len(values))))
        for ticks in (slice(start, start + size) for start in range(0, len(self._read), size)):
            voltage_v, true = self._model(flow, ticks)
            residual = self._residuals(true, ticks)
            scale = np.where(np.isfinite(residual), root[ticks], 0)
            head_v = self._head_v[ticks] @ self._to_phases.T
            voltage_v = np.where(np.isnan(voltage_v), head_v[:, self.tree.phase], voltage_v)
            by_power = self._by_power(flow, voltage_v, head_v)
            residual = np.nan_to_num(residual) + _times(
                by_power, self._power[ticks] - self._read_power[ticks]
            )

            scaled = by_power * scale[:, :, None] * np.sqrt(power_variance[ticks, None, :])
            weight = np.linalg.inv(np.eye(count) + scaled @ scaled.transpose(0, 2, 1))
            weight *= scale[:, :, None] * scale[:, None, :]
            weighted = weight @ by_head
            gain_matrix = by_head.T @ weighted + 1e-9 * np.eye(
                by_head.shape[1]
            )  # a phase may have no reading
            to_head = np.linalg.solve(gain_matrix, weighted.transpose(0, 2, 1))
            weight -= weighted @ to_head
            power_step = power_variance[ticks] * _times(by_power.transpose(0, 2, 1), _times(weight, residual))
            current_a = flow.currents(regressor_va[ticks], voltage_v)
            yield Chunk(ticks, voltage_v, current_a, weight, residual, power_step, _times(to_head, residual))

    def _by_power(self, flow: PowerFlow, voltage_v: Complexes, head_v: Floats) -> Floats:
        """(ticks, readings, 2·connections): the Jacobian of the readings in each P and Q.

        It is the first term of the series in `powerflow.sensitivities`, dV = −Z·conj(dS / U), as a matrix.
        """
        per_va = 1 / flow.terminals.across(voltage_v)[:, None, :]
        direction = (voltage_v / np.abs(voltage_v))[:, :, None]
        rise = flow.terminals.total(-direction * np.conj(flow.zbus.matrix) * per_va)
        sent = flow.terminals.total(self._on.T * head_v[:, :, None] * per_va)
        none = np.zeros(sent.shape)
        return np.block(
            [[rise.real, -rise.imag], [none, none], [sent.real, -sent.imag], [sent.imag, sent.real]]
        )

    def _by_unknown(self, chunk: Chunk) -> Floats:
        """(ticks, connections, unknowns): the Jacobian of the voltages in the unknowns."""
        point = OperatingPoint.of(self.tree, chunk.voltage_v, chunk.current_a)
        matrices = np.zeros((*chunk.voltage_v.shape, len(self.unknowns)))
        for each in self._jacobians:
            matrices[:, each.connections[:, None], each.at] = -each.drops(point).T[:, None] * each.feeds.T
        return matrices

    def fit_states(self, values: Floats) -> None:
        """One reweighted step of every tick's states, with the impedances held."""
        least_v, most_v = np.array(SOURCE_RANGE) * self.tree.feeder.nominal_voltage_v
        for chunk in self._chunks(values, absolute=True):
            ticks = chunk.ticks
            self._power[ticks] = self._read_power[ticks] + chunk.power_step
            self._head_v[ticks] = np.clip(self._head_v[ticks] + chunk.head_step_v, least_v, most_v)
            self._residual[ticks] = np.nan_to_num(
                self._residuals(self._model(self._flow(values), ticks)[1], ticks)
            )
        if not np.isfinite(self._power).all():
            raise FeederlensError(TOO_EXTREME)

    def fit_noise(self, values: Floats) -> None:
        """Each voltmeter's variance, from what the states leave of its readings."""
        power_va = self._complex(self._read_power)
        self._snapshot_v2 = snapshot_variance(
            self.tree, self._flow(values).zbus, power_va, self._tick_s, common_mode=True
        )
        squares, expected = np.zeros((2, len(self._offset_v)))
        for chunk in self._chunks(values, absolute=False):
            squares += (_times(chunk.weight, chunk.residual)[:, self._volts] ** 2).sum(axis=0)
            expected += np.einsum("tii->i", chunk.weight)[self._volts]
        ticks = np.isfinite(self._read[:, self._volts]).sum(axis=0)
        self._noise.update(squares, expected, ticks, len(self.unknowns), QUIETEST_V)

    def linearise(self, values: Floats, *, absolute: bool = False) -> NormalEquations:
        """The normal equations about `values`, with the states and the voltmeters' offsets eliminated.

        With `absolute` they lead to the least absolute values. Without, they say how sure that estimate is.
        """
        size, count, volts = len(values), self._count, self._volts
        gain_matrix, step_side = np.zeros((size, size)), np.zeros(size)
        cross, prior_weight = np.zeros((len(self._offset_v), size)), OFFSET_CLASSES**-2 / self._noise.class_v2
        offset_gain, offset_side = np.diag(prior_weight), -prior_weight * self._offset_v
        for chunk in self._chunks(values, absolute=absolute):
            weight = chunk.weight * (1 if absolute else EFFICIENCY)
            jacobian, weighted_residual = self._by_unknown(chunk), _times(weight, chunk.residual)
            weighted = weight[:, volts, :count] @ jacobian
            gain_matrix += jacobian.reshape(-1, size).T @ weighted[:, :count].reshape(-1, size)
            step_side += weighted_residual[:, :count].ravel() @ jacobian.reshape(-1, size)
            cross += weighted.sum(axis=0)
            offset_gain += weight[:, volts, volts].sum(axis=0)
            offset_side += weighted_residual[:, volts].sum(axis=0)
        self._offset_slope = np.linalg.solve(offset_gain, cross)
        self._offset_step_v = np.linalg.solve(offset_gain, offset_side)
        gain_matrix -= cross.T @ self._offset_slope
        step_side -= cross.T @ self._offset_step_v
        data = NormalEquations.about(values, (gain_matrix + gain_matrix.T) / 2, step_side)
        return observable_part(self.unknowns, data, values, self._steady)

    def back_substitute(self, change: Floats) -> None:
        """Move the offsets, which were eliminated, along with a step of the unknowns."""
        self._offset_v = self._offset_v + self._offset_step_v - self._offset_slope @ change

    def misfit_meters(self) -> list[str]:
        spiky = bad_data.too_many_spikes(self._spikes().sum(axis=0), np.isfinite(self._read).sum(axis=0))
        return self._noise.misfit_meters(spiky[self._volts])

    def states(self, values: Floats) -> Readings:
        """NaN where cut off, at ticks with no solution, and for the voltages of a phase with none read."""
        tree, count, true = self.tree, self._count, self._model(self._flow(values), slice(None))[1]
        seen = (np.isfinite(self._read) @ self._by_head) @ self._by_head.T > 0
        true[:, self._volts][~seen[:, self._volts]] = np.nan
        meters = np.full((len(true), len(tree.feeder.connections), 3), np.nan)
        meters[:, tree.columns] = np.stack([true[:, :count], *np.hsplit(self._power, 2)], axis=-1)
        return Readings(self._time, Channels.unstack(meters), Channels(*np.hsplit(true[:, count:], 3)))


def _reweighted(residual: Floats, variance: Floats) -> Floats:
    """Iteratively reweighted least squares: under the variance σ·|r|, a squared residual acts as |r| / σ."""
    sigma = np.sqrt(variance)
    return np.asarray(sigma * np.maximum(np.abs(residual), HUBER_THRESHOLD * sigma) / np.sqrt(EFFICIENCY))


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])
