"""One phase's voltmeters in the joint estimate: residuals, weights, offsets, and the head's voltage."""

from __future__ import annotations

import numpy as np

from feederlens.estimation.loads import SOURCE_RANGE, Solution
from feederlens.estimation.noise import VoltmeterNoise, voltmeters
from feederlens.measurements import bad_data, meter_errors
from feederlens.network.arrays import Bools, Floats, by_column, finite, median, squared_size
from feederlens.network.reduction import Tree

NOISE_ROUNDS = 3  # in each step: the weights and the variances depend on each other, and soon agree
LARGEST_RESIDUAL_V = 1e6  # absurd readings must not overflow single precision


class PhaseVoltmeters:
    """Arrays are (ticks, voltmeters), `by_column`: the phase's connections, and then the head.

    Residuals and weights are in single precision, which is ample for them and halves their memory.
    """

    weight: Floats
    residual_v: Floats  # the model less the reading, once the head's voltage is at its best

    def __init__(self, tree: Tree, phase: int, voltage_v: Floats, head_voltage_v: Floats) -> None:
        nominal_v = tree.feeder.nominal_voltage_v
        self.phase, self.connections = phase, np.flatnonzero(tree.phase == phase)
        self._columns = np.append(self.connections, len(tree.phase) + phase)
        self._read_v = by_column(voltage_v[:, self.connections], head_voltage_v)
        sensors = voltmeters(tree)
        self.noise = VoltmeterNoise([sensors[at] for at in self._columns], self._read_v, nominal_v)
        self._offset_v = np.zeros(len(self._columns))
        # Offsets are from the middle voltmeter, which has an error of its own.
        self._most_gain = 2 * np.array([sensors[at].voltage_accuracy_pct for at in self._columns]) / 100
        self._head_range_v = np.array(SOURCE_RANGE) * nominal_v
        level_v = median(self._read_v, axis=1)  # with no impedance yet, the head is at the meters' voltage
        self.head_v: Floats = np.where(level_v > 0, level_v, nominal_v)
        self.inflation = 1.0  # of the variance of a sum over ticks, by errors that last

    def weigh(self, solution: Solution, steps_taken: int, unknowns: int) -> None:
        """Set each reading's residual and weight. `unknowns` is the number of those on this phase."""
        model_v = by_column(np.sqrt(squared_size(solution.voltage_v[:, self.connections])), self.head_v)
        # Within its class, an offset is an error of gain, and so scales the voltage's changes too.
        level_v = float(np.mean(self.head_v))
        gain = np.clip(self._offset_v / level_v, -self._most_gain, self._most_gain)
        error_v = model_v * (1 + gain) + (self._offset_v - gain * level_v) - self._read_v
        error_v = error_v.clip(-LARGEST_RESIDUAL_V, LARGEST_RESIDUAL_V)
        self._error_v = error_v = error_v.astype(np.float32)
        self._extra_v2 = solution.extra_variance_v2[:, self._columns]
        kept = read = np.isfinite(error_v)
        if steps_taken:  # until then the residuals hold the model's error, and not the meters'
            kept = read & ~bad_data.residual_spikes(
                error_v, self.noise.step_v, self._extra_v2, common_mode=True
            )
        counts = kept.sum(axis=0)
        self._spiky = bad_data.too_many_spikes(read.sum(axis=0) - counts, read.sum(axis=0))
        error_v = np.where(kept, error_v, 0)
        for _ in range(NOISE_ROUNDS if steps_taken else 0):
            share = self._eliminate_head(error_v, kept)
            squares = np.square(self.weight * self.residual_v).sum(axis=0, dtype=float)
            expected = (self.weight * (1 - share)).sum(axis=0, dtype=float)
            self.noise.update(squares, expected, counts, unknowns)
        share = self._eliminate_head(error_v, kept)
        if steps_taken > 1:
            drop_v = finite(self.head_v[:, None] - model_v)
            drop_v -= np.einsum("tm,tm->t", share, drop_v)[:, None]
            drop_v -= drop_v.mean(axis=0)
            self.inflation = meter_errors.persistence(drop_v * self.weight * self.residual_v)

    def _eliminate_head(self, error_v: Floats, kept: Bools) -> Floats:
        """Take out each tick's weighted mean, which is the head voltage's error, and return the shares."""
        self.weight = kept / (self.noise.variance_v2.astype(np.float32) + self._extra_v2)
        share = self.shares()
        self._common_v = np.einsum("tm,tm->t", share, error_v)
        self.residual_v = error_v - self._common_v[:, None]
        return share

    def shares(self) -> Floats:
        """Each reading's share of its tick's weight."""
        total = self.weight.sum(axis=1, keepdims=True)
        return np.asarray(self.weight / np.where(total > 0, total, 1))

    def back_substitute(self, offset_change_v: Floats, fall_v: Floats) -> None:
        """Move the offsets and the head's voltage with a step that lowers the connections by `fall_v`."""
        share = self.shares()
        head_v = self.head_v - self._common_v - share @ offset_change_v
        head_v += np.einsum("tm,tm->t", share[:, :-1], fall_v)
        offset_v, used = self._offset_v + offset_change_v, self.weight.any(axis=0)
        level_v = np.median(offset_v[used]) if used.any() else 0  # the middle voltmeter is taken to be right
        self._offset_v = (offset_v - level_v) * used
        self.head_v = np.clip(head_v + level_v, *self._head_range_v)

    def shown_head_v(self) -> Floats:
        """(ticks,): the head's voltage that fits best; NaN at a tick with no reading."""
        return np.where(self.weight.any(axis=1), self.head_v - self._common_v, np.nan)

    def residuals(self) -> tuple[Floats, Floats, Floats]:
        """How far each reading is below the model, spikes included, and its variance; and the offsets."""
        return (
            self._error_v - self._common_v[:, None],
            self.noise.variance_v2 + self._extra_v2,
            self._offset_v,
        )

    def misfit_meters(self) -> list[str]:
        """Beside a home with no meter, that home's charger looks like a run of spikes, and is no misfit."""
        # The head's fitted voltage passes what one voltmeter sees of it on to all the others.
        unread_v2 = float(median(self._extra_v2[:, self.weight.any(axis=0)], axis=0).max(initial=0))
        return self.noise.misfit_meters(self._spiky & (unread_v2 < self.noise.variance_v2), unread_v2)
