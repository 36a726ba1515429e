"""One phase's part in the joint estimate: its voltmeters' offsets, noise, spikes and normal equations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feederlens.estimation.joint.phase_sums import PhaseSums, Sums, Weighed
from feederlens.estimation.normal_equations import NormalEquations
from feederlens.estimation.parameters import Unknowns
from feederlens.measurements import bad_data, meter_errors
from feederlens.measurements.meter_errors import SMALLEST_NOISE_V
from feederlens.network.arrays import Bools, Complexes, Floats, Ints, by_column, finite, median
from feederlens.network.reduction import Tree

QUIETEST = 0.05  # of the median variance: a meter that seems quieter would soon outvote all the others
TRUSTED_TICKS = 50  # with fewer, the fit hides much of the noise, so the meter's class speaks for it
SOURCE_RANGE = (0.1, 10.0)  # of nominal: absurd readings must not lead to an overflow


class Eliminated(NamedTuple):
    normal: NormalEquations
    at: Ints  # the unknowns that it concerns
    offset_slope: Floats  # (voltmeters, those unknowns)
    offset_error_v: Floats

    def offsets_moved(self, change: Floats) -> Floats:
        return np.asarray(self.offset_slope @ change[self.at] - self.offset_error_v)


class Equations(NamedTuple):
    parts: list[Sums]
    at: Ints
    worth: float  # of a reading, beside one whose error does not last

    def eliminated(self, values: Floats, parts: int) -> Eliminated:
        """Normal equations about `values` from the first few parts, without the offsets."""
        sums = sum(self.parts[1:parts], self.parts[0])
        sizes, directions = np.linalg.eigh(sums.offsets)
        observable = sizes > 1e-10 * max(sizes[-1], 1)  # an offset common to all voltmeters is not
        inverse = (directions[:, observable] / sizes[observable]) @ directions[:, observable].T
        slope, error_v = inverse @ sums.cross, inverse @ sums.offset_gradient
        matrix = self.worth * (sums.gain_matrix - sums.cross.T @ slope)
        gradient = self.worth * (sums.gradient - sums.cross.T @ error_v)
        return Eliminated(
            NormalEquations(matrix, gradient + matrix @ values[self.at]), self.at, slope, error_v
        )


class PhaseFit:
    """Arrays of voltages are (ticks, voltmeters), `by_column`: the phase's connections, then the head."""

    def __init__(self, tree: Tree, phase: int, voltage_v: Floats, head_voltage_v: Floats) -> None:
        feeder = tree.feeder
        self.connections = np.flatnonzero(tree.phase == phase)
        self._tree = tree
        self._phase = phase

        meters = [tree.connections[index].meter for index in self.connections]
        self._ids = [*(meter.id for meter in meters), feeder.head.meter]
        accuracies = [*(meter.voltage_accuracy_pct for meter in meters), feeder.head.voltage_accuracy_pct]
        self._allowed = np.array(
            [meter_errors.voltage_variance(a, feeder.nominal_voltage_v) for a in accuracies]
        )
        self._read_v = by_column(voltage_v[:, self.connections], head_voltage_v)
        self._step_v = meter_errors.rounding_steps_v(self._read_v)
        self._variance = self._allowed = self._allowed + self._step_v**2 / 12
        self._offset_v = np.zeros(len(self._ids))
        self._spike_share = np.zeros(len(self._ids))
        self._source_range_v = np.array(SOURCE_RANGE) * feeder.nominal_voltage_v
        level = median(self._read_v, axis=1)
        self.source_v: Floats = np.where(level > 0, level, feeder.nominal_voltage_v)

    @property
    def least_noise_v(self) -> float:
        return float(np.sqrt(self._variance.min()))

    def use(self, unknowns: Unknowns) -> None:
        """Say what the whole tree's unknowns are, before the first step and whenever they change."""
        self._sums = PhaseSums(self._tree, self._phase, unknowns)

    def weigh(self, voltage_v: Floats, pseudo_variance_v2: Floats, step: int) -> None:
        """Set each reading's residual and weight, given its connections' model voltages and their doubt."""
        model = by_column(voltage_v, self.source_v)
        doubt = by_column(pseudo_variance_v2, np.zeros(len(model)))
        error = model + self._offset_v - self._read_v
        sound = read = np.isfinite(error)
        self._warm = step > 1
        if step:  # the first step's residuals hold the model's error, not the meters'
            sound = read & ~self._spikes(error, doubt)
            self._spike_share = 1 - (sound.sum(0) + 1) / (read.sum(0) + 1)
        self._raw_error_v, self._pseudo_variance_v2, self._drop_v = (
            error,
            doubt,
            self.source_v[:, None] - model,
        )
        error = np.where(sound, error, 0)
        counts = sound.sum(0)
        for _ in range(3 if step else 0):
            self._project(error, sound, doubt)
            self._update_variance(counts)
        self._project(error, sound, doubt)

    def _spikes(self, error: Floats, doubt: Floats) -> Bools:
        apart = error - median(error, axis=0)
        apart = np.abs(apart - median(apart, axis=1)[:, None])
        ticks, shared = np.flatnonzero(doubt.any(axis=1)), np.zeros(len(doubt))
        shared[ticks] = median(doubt[ticks], axis=1)  # the tick's median errs with the stand-ins too
        # A reading that is its tick's median shows none of its noise.
        sigma = meter_errors.MAD_TO_SIGMA * median(np.where(apart > 0, apart, np.nan), axis=0)
        spikes: Bools = apart > np.maximum(
            bad_data.SPIKE_SIGMAS * sigma, bad_data.spike_limit_v(0, self._step_v)
        )
        meter, tick = np.nonzero(spikes.T)
        variance = sigma[meter] ** 2 + doubt[tick, meter] + shared[tick]
        spikes[tick, meter] = apart[tick, meter] > bad_data.SPIKE_SIGMAS * np.sqrt(variance)
        return spikes

    def _project(self, error: Floats, sound: Bools, doubt: Floats) -> None:
        """Take out of each tick what all voltmeters share: that is the error in the head's voltage."""
        self._weight = sound / (self._variance + doubt)
        total = self._weight.sum(1, keepdims=True)
        self._share = self._weight * (1 / np.where(total > 0, total, 1))
        self._common_v = np.einsum("tm,tm->t", self._share, error)
        self._error_v = error - self._common_v[:, None]

    def _update_variance(self, counts: Ints) -> None:
        """`counts` are of the sound readings. Each is trusted as far as its variance is its meter's own."""
        weight, pull = self._weight, self._weight * self._error_v
        freedom = self._variance * (weight.sum(0) - np.einsum("tm,tm->m", weight, self._share))
        seen = freedom > 1e-6
        if not seen.any():
            return
        fitted = min(0.5, (len(self._sums.at) / 3 + len(self._ids)) / counts.sum())
        found = (
            self._variance**2 * np.einsum("tm,tm->m", pull, pull) / np.maximum(freedom, 1e-6) / (1 - fitted)
        )
        found = np.maximum(found, max(QUIETEST * np.median(found[seen]), SMALLEST_NOISE_V**2))
        found = np.maximum(found, self._step_v**2 / 12)
        trusted = seen & (counts >= TRUSTED_TICKS)
        self._variance = np.where(trusted, found, np.maximum(found, self._allowed))

    def equations(self, voltage: Complexes, current_a: Complexes, parts: Sequence[Ints]) -> Equations:
        """The sums over each of some sets of ticks, with the weights as they are now."""
        data = Weighed(voltage[:, self.connections], current_a, self._weight, self._error_v)
        worth = 1 / self.persistence() if self._warm else 1
        return Equations([self._sums.over(ticks, data) for ticks in parts], self._sums.at, worth)

    def follow(self, moved: Floats, fall_v: Floats) -> None:
        """Move the offsets, and the head's voltages along with them and with the connections' own fall."""
        source = self.source_v - self._common_v - self._share @ moved
        source += np.einsum("tm,tm->t", self._share[:, :-1], fall_v)
        offset = self._offset_v + moved
        used = self._weight.any(axis=0)
        level = np.median(offset[used]) if used.any() else 0  # the middle voltmeter is taken to be right
        self._offset_v, self.source_v = (
            (offset - level) * used,
            np.clip(source + level, *self._source_range_v),
        )

    def residuals(self) -> tuple[Floats, Floats, Floats]:
        """Each reading's shortfall from the model, spikes included, and its variance; and the offsets."""
        return (
            self._raw_error_v - self._common_v[:, None],
            self._variance + self._pseudo_variance_v2,
            self._offset_v,
        )

    def persistence(self) -> float:
        """Errors that last, as those of a load that nobody reads, average out more slowly than noise."""
        drop_v = finite(self._drop_v)
        drop_v = drop_v - np.einsum("tm,tm->t", self._share, drop_v)[:, None]
        return meter_errors.persistence(self._weight * self._error_v * (drop_v - drop_v.mean(axis=0)))

    def misfit_meters(self) -> list[str]:
        poor = bad_data.misfits(self._variance, self._allowed) | (self._spike_share > bad_data.MOST_SPIKES)
        return [meter for meter, is_poor in zip(self._ids, poor, strict=True) if is_poor]
