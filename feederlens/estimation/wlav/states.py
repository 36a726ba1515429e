"""Each tick's powers and head voltage as states, fitted by least absolute values and then eliminated.

Once they are, a tick's other readings have a small covariance matrix, so the work grows with the ticks only
in proportion. Those readings are, in order: each connection's voltage, and the head's V, P and Q.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from feederlens.errors import FeederlensError
from feederlens.estimation.joint.gauss_newton import observable_part, tree_coupling
from feederlens.estimation.joint.phase_fit import QUIETEST, SOURCE_RANGE, TRUSTED_TICKS
from feederlens.estimation.loads import Loads
from feederlens.estimation.normal_equations import NormalEquations
from feederlens.estimation.parameters import Unknowns
from feederlens.measurements import bad_data, meter_errors
from feederlens.measurements.pseudo_measurements import VAR_PER_W_SIGMA, complete_power
from feederlens.measurements.readings import Channels, Readings
from feederlens.network.arrays import Bools, Complexes, Floats, Ints
from feederlens.network.feeder import Head, Meter
from feederlens.network.phases import ROTATION
from feederlens.network.reduction import Tree, used_phases
from feederlens.powerflow.solver import PowerFlow
from feederlens.powerflow.zbus import Dense

POWER_SIGMA, POWER_FLOOR_VA = 0.01 / 3, 2.0  # class 1 as three standard deviations, and a meter's last digit
QUIETEST_V = 1e-3  # a quieter voltmeter is lost in the error of the powers
HUBER_THRESHOLD = (
    0.2  # in standard deviations: within it the absolute value is a parabola, so that weights are finite
)
EFFICIENCY = 2 / np.pi  # of least absolute values against least squares, under Gaussian noise
CHUNK_VALUES = 2_000_000


class Chunk(NamedTuple):
    """Some ticks, linearised about their states."""

    ticks: slice
    voltage: Complexes  # (ticks, connections)
    weight: Floats  # (ticks, readings, readings), with the states eliminated
    error: Floats  # (ticks, readings), were the powers as read
    power_step: Floats  # (ticks, 2·connections), from the powers as read
    source_step: Floats  # (ticks, sources)


class StateProblem:
    def __init__(self, tree: Tree, readings: Readings, ticks: Ints, *, balanced_head: bool) -> None:
        feeder, meters, count = tree.feeder, readings.meters, len(tree.phase)
        self.tree, self._time, self._count = tree, readings.time[ticks], count
        self._steady = Loads(tree, readings[ticks]).steady_lines
        (power, doubt, *_), guessed = complete_power(
            meters.active_power_w[:, tree.columns],
            meters.reactive_power_var[:, tree.columns],
            feeder.nominal_voltage_v,
        )
        power, doubt = power[ticks], doubt[ticks]
        self._read_power = np.hstack([power.real, power.imag])
        self._power_doubt = np.hstack([doubt, guessed[ticks] + (2 * VAR_PER_W_SIGMA) ** 2 * doubt])
        self._power_sigma = np.tile(_power_sigma(power), 2)
        self._power = self._read_power.copy()

        self._on = (tree.phase[:, None] == np.arange(3)).astype(float)  # (connections, 3)
        head = np.where(self._on.any(axis=0)[:, None], readings.head.stack()[ticks], np.nan)
        self._read = np.hstack([bad_data.usable_voltages(tree, readings)[ticks], *head.transpose(2, 0, 1)])
        self._head_sigma = np.tile(
            _power_sigma(np.nan_to_num(head[..., 1]) + 1j * np.nan_to_num(head[..., 2])), 2
        )
        voltmeters: list[Meter | Head] = [*(meter for meter, _ in tree.connections), *[feeder.head] * 3]
        self._ids = [*(meter.id for meter, _ in tree.connections), *[feeder.head.meter] * 3]
        self._volts = slice(len(voltmeters))
        self._allowed = np.array(
            [
                meter_errors.voltage_variance(each.voltage_accuracy_pct, feeder.nominal_voltage_v)
                for each in voltmeters
            ]
        )
        self._step_v = meter_errors.rounding_steps_v(self._read[:, self._volts])
        # Absolute values seek a median, which sticks to the ties of coarse steps. A fixed dither parts them.
        coarse_v = np.where(self._step_v > bad_data.SMALLEST_SPIKE_V, self._step_v, 0)
        self._read[:, self._volts] += coarse_v * np.random.default_rng(0).uniform(
            -0.5, 0.5, (len(ticks), len(coarse_v))
        )
        self._allowed += (self._step_v**2 + coarse_v**2) / 12
        self._variance, self._offset_v = self._allowed, np.zeros(len(voltmeters))
        self._residual = np.zeros(self._read.shape)

        self._phases = np.ones((3, 1)) if balanced_head else np.eye(3)  # (3, sources)
        self._by_source = np.vstack([self._on, np.eye(3), np.zeros((6, 3))]) @ self._phases
        self._source_v = np.full((len(ticks), self._phases.shape[1]), feeder.nominal_voltage_v, float)

    def use(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns

    def _complex(self, power: Floats) -> Complexes:
        return power[:, : self._count] + 1j * power[:, self._count :]

    def _model(self, coupling: Complexes, ticks: slice) -> tuple[Complexes, Floats]:
        """The voltage phasors, and the true value of each reading; NaN at a tick with no solution."""
        power, head_v = self._complex(self._power[ticks]), self._source_v[ticks] @ self._phases.T
        source = head_v[:, self.tree.phase]
        voltage = PowerFlow(Dense(coupling.T), self.tree.phase).phasors(power, head_v)
        with np.errstate(invalid="ignore"):
            sent = (power * source / voltage) @ self._on
        return voltage, np.hstack([np.abs(voltage), head_v, sent.real, sent.imag])

    def _error(self, true: Floats, ticks: slice) -> Floats:
        return np.asarray(self._read[ticks] - true - np.pad(self._offset_v, (0, 6)))

    def _sigma(self) -> Floats:
        return np.hstack([np.tile(np.sqrt(self._variance), (len(self._read), 1)), self._head_sigma])

    def _sound(self) -> Bools:
        limit = bad_data.SPIKE_SIGMAS * self._sigma()
        return np.asarray(np.abs(self._residual) <= np.maximum(limit, bad_data.SMALLEST_SPIKE_V))

    def _chunks(self, values: Floats, *, absolute: bool) -> Iterator[Chunk]:
        """Weighted for absolute values, or else for the squares of all but the spikes."""
        coupling = tree_coupling(self.tree, self.unknowns.impedances(values))
        sigma, spread = self._sigma(), self._power_sigma**2
        if absolute:
            root = 1 / np.sqrt(_reweighted(self._residual, sigma))
            spread = _reweighted(self._power - self._read_power, self._power_sigma)
        else:
            root = self._sound() / sigma
        spread = np.where(self._power_doubt > 0, self._power_sigma**2 + self._power_doubt, spread)
        count, by_source = self._read.shape[1], self._by_source
        size = max(1, CHUNK_VALUES // (count * max(2 * count, len(values))))
        for start in range(0, len(self._read), size):
            ticks = slice(start, start + size)
            voltage, true = self._model(coupling, ticks)
            error = self._error(true, ticks)
            scale = np.where(np.isfinite(error), root[ticks], 0)
            source = (self._source_v[ticks] @ self._phases.T)[:, self.tree.phase]
            voltage = np.where(np.isnan(voltage), source, voltage)
            slope = self._by_power(coupling, voltage, source)
            error = np.nan_to_num(error) + _times(slope, self._power[ticks] - self._read_power[ticks])

            scaled = slope * scale[:, :, None] * np.sqrt(spread[ticks, None, :])
            weight = np.linalg.inv(np.eye(count) + scaled @ scaled.transpose(0, 2, 1))
            weight *= scale[:, :, None] * scale[:, None, :]
            pull = weight @ by_source
            firmness = by_source.T @ pull + 1e-9 * np.eye(by_source.shape[1])  # a phase may have no reading
            to_source = np.linalg.solve(firmness, pull.transpose(0, 2, 1))
            weight -= pull @ to_source
            power_step = spread[ticks] * _times(slope.transpose(0, 2, 1), _times(weight, error))
            yield Chunk(ticks, voltage, weight, error, power_step, _times(to_source, error))

    def _by_power(self, coupling: Complexes, voltage: Complexes, source_v: Floats) -> Floats:
        """(ticks, readings, 2·connections): each reading's slope in each P and Q, to first order."""
        fall = np.conj(voltage / np.abs(voltage))[:, :, None] * coupling.T / np.conj(voltage)[:, None, :]
        sent = self._on.T * (source_v / voltage)[:, None, :]
        none = np.zeros(sent.shape)
        return np.block(
            [[-fall.real, -fall.imag], [none, none], [sent.real, -sent.imag], [sent.imag, sent.real]]
        )

    def _by_unknown(self, chunk: Chunk) -> Floats:
        """(ticks, connections, unknowns): each voltage's slope in each unknown, to first order."""
        tree = self.tree
        # A silent meter's state is fitted to the voltages, so their noise would pass for its current.
        power = np.where(
            self._power_doubt[chunk.ticks] > 0, self._read_power[chunk.ticks], self._power[chunk.ticks]
        )
        current = np.conj(self._complex(power) / chunk.voltage) * ROTATION[tree.phase]
        line_a = np.stack([current @ (tree.feeds * on).T for on in self._on.T], axis=-1)
        slope = np.empty((*current.shape, len(self.unknowns)))
        for phase in used_phases(tree):
            on = tree.phase == phase
            turn = np.exp(-1j * np.angle(chunk.voltage[:, on] @ tree.feeds[:, on].T * ROTATION[phase]))
            drops = self.unknowns.regressors(line_a * turn[:, :, None], phase)
            slope[:, on] = -drops[:, None, :] * tree.feeds[self.unknowns.line][:, on].T
        return slope

    def fit_states(self, values: Floats) -> None:
        """One reweighted step of every tick's states, with the impedances held."""
        coupling = tree_coupling(self.tree, self.unknowns.impedances(values))
        least_v, most_v = np.array(SOURCE_RANGE) * self.tree.feeder.nominal_voltage_v
        for chunk in self._chunks(values, absolute=True):
            ticks = chunk.ticks
            self._power[ticks] = self._read_power[ticks] + chunk.power_step
            self._source_v[ticks] = np.clip(self._source_v[ticks] + chunk.source_step, least_v, most_v)
            self._residual[ticks] = np.nan_to_num(self._error(self._model(coupling, ticks)[1], ticks))
        if not np.isfinite(self._power).all():
            raise FeederlensError("The readings hold values so extreme that nothing can be fitted.")

    def fit_noise(self, values: Floats) -> None:
        """Each voltmeter's variance, from what the states leave of its readings."""
        found, expected = np.zeros((2, len(self._ids)))
        for chunk in self._chunks(values, absolute=False):
            found += (_times(chunk.weight, chunk.error)[:, self._volts] ** 2).sum(0)
            expected += np.einsum("tii->i", chunk.weight)[self._volts]
        freedom = expected * self._variance
        if not (seen := freedom > 1e-3).any():
            return
        fitted = min(0.5, (len(self.unknowns) / 3 + len(self._ids)) / freedom.sum())
        variance = self._variance * np.where(seen, found / np.where(seen, expected, 1) / (1 - fitted), 1)
        variance = np.maximum(variance, max(QUIETEST * np.median(variance[seen]), QUIETEST_V**2))
        variance = np.maximum(variance, self._step_v**2 / 12)
        trusted = seen & (np.isfinite(self._read[:, self._volts]).sum(0) >= TRUSTED_TICKS)
        self._variance = np.where(trusted, variance, np.maximum(variance, self._allowed))

    def linearise(self, values: Floats, *, absolute: bool = False) -> NormalEquations:
        """Normal equations about `values`, without the states and the voltmeters' offsets.

        With `absolute` they lead to the least absolute values. Without, they say how sure that estimate is.
        """
        size, count, volts = len(values), self._count, self._volts
        matrix, gradient = np.zeros((size, size)), np.zeros(size)
        cross = np.zeros((len(self._ids), size))
        firmness = 1 / (9 * self._allowed)  # an offset is expected within the meter's class, loosely
        offsets, offset_gradient = np.diag(firmness), -firmness * self._offset_v
        for chunk in self._chunks(values, absolute=absolute):
            weight = chunk.weight * (1 if absolute else EFFICIENCY)
            slope, pull = self._by_unknown(chunk), _times(weight, chunk.error)
            weighted = weight[:, volts, :count] @ slope
            matrix += slope.reshape(-1, size).T @ weighted[:, :count].reshape(-1, size)
            gradient += pull[:, :count].ravel() @ slope.reshape(-1, size)
            cross += weighted.sum(0)
            offsets += weight[:, volts, volts].sum(0)
            offset_gradient += pull[:, volts].sum(0)
        self._offset_slope = np.linalg.solve(offsets, cross)
        self._offset_step_v = np.linalg.solve(offsets, offset_gradient)
        matrix -= cross.T @ self._offset_slope
        matrix = (matrix + matrix.T) / 2
        gradient -= cross.T @ self._offset_step_v
        return observable_part(
            self.unknowns, NormalEquations(matrix, gradient + matrix @ values), values, self._steady
        )

    def follow(self, change: Floats) -> None:
        """Move the offsets along with a change in the unknowns."""
        self._offset_v = self._offset_v + self._offset_step_v - self._offset_slope @ change

    def misfit_meters(self) -> list[str]:
        spikes = (~self._sound()).sum(0) / (np.isfinite(self._read).sum(0) + 1)
        poor = bad_data.misfits(self._variance, self._allowed) | (spikes[self._volts] > bad_data.MOST_SPIKES)
        return [meter for meter, is_poor in zip(self._ids, poor, strict=True) if is_poor]

    def states(self, values: Floats) -> Readings:
        """NaN where cut off, at ticks with no solution, and for the voltages of a phase with none read."""
        tree, count = self.tree, self._count
        true = self._model(tree_coupling(tree, self.unknowns.impedances(values)), slice(None))[1]
        seen = (np.isfinite(self._read) @ self._by_source) @ self._by_source.T > 0
        true[:, self._volts][~seen[:, self._volts]] = np.nan
        meters = np.full((len(true), len(tree.feeder.connections), 3), np.nan)
        meters[:, tree.columns] = np.stack([true[:, :count], *np.hsplit(self._power, 2)], axis=-1)
        return Readings(self._time, Channels.unstack(meters), Channels(*np.hsplit(true[:, count:], 3)))


def _power_sigma(power_va: Complexes) -> Floats:
    return np.asarray(np.hypot(POWER_SIGMA * np.abs(power_va), POWER_FLOOR_VA))


def _reweighted(residual: Floats, sigma: Floats) -> Floats:
    """The variance under which a squared residual pulls as its absolute value does."""
    return np.asarray(sigma * np.maximum(np.abs(residual), HUBER_THRESHOLD * sigma) / np.sqrt(EFFICIENCY))


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])
