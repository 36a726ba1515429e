"""The sums of products of a meter's steps. Each hour of the day has its own.

That lets the solution leave out the hours of sunshine, however late it finds that the home exports. It also
lets it take out each hour's mean step, which is the daily round that a home shares with the whole town.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from feederlens.measurements import bad_data, meter_errors
from feederlens.measurements.pseudo_measurements import fuses_a
from feederlens.network.arrays import Bools, Complexes, Floats, median
from feederlens.network.feeder import Meter
from feederlens.network.phases import ROTATION, phase_indices

HOURS, HOUR_MS = 24, 3_600_000
# A row's columns. The first four multiply R, X, Rm and Xm. With snapshots, two more let the voltage lead or
# lag the current, which leaves R as the sum of a distributed lag.
IMPEDANCES, REGRESSORS = 4, 6
ONE, FALL, GUESSED, TICK_S = range(REGRESSORS, REGRESSORS + 4)
COLUMNS = TICK_S + 1
OVERLAP_TICKS = 3  # a row needs four ticks, so a batch must start with this many of the one before

LEAST_STEP_A = 0.3  # less than a fridge's, which is all that many homes switch by night
LEAST_STEP_SHARE = 0.05  # of the current: a load follows its voltage, so a tap change alone moves it by less
FUSE_OVERLOAD = 2.0  # no fuse carries this many times its rating for a tick, so more is an error code
EXPORT_W = 50.0  # less may be a meter's error at no load
TICK_JITTER = 1.5  # readings further apart than this many usual ticks have a gap between them
# The large loads that switch are heaters, with no reactive power, and some motors, with about 0.4 var a watt.
STEP_VAR_PER_W, STEP_VAR_PER_W_SIGMA = 0.15, 0.15
OWN_STEP_SHARE = 0.1  # of a step's own drop: the rough fit's error, which must not make an outlier of it
ROUGH_STEP_A = 10.0  # a kettle's. In the rough fit no step counts for more, so a false power cannot rule it
ROUGH_STEPS = 12  # it judges others once it has this many
RIDGE_A2 = LEAST_STEP_A**2  # so that a regressor that never moves leaves no matrix singular


@dataclass(frozen=True, eq=False)
class StepSums:
    gram: Floats  # (hours, columns, columns): Σ row·rowᵀ, by the hour in UTC
    ticks: Floats  # (2, hours): those with a power, and those of them with export
    rough: Floats  # (columns, columns): the same sum over all hours, in which outliers only count for less

    @classmethod
    def empty(cls) -> StepSums:
        return cls(np.zeros((HOURS, COLUMNS, COLUMNS)), np.zeros((2, HOURS)), np.zeros((COLUMNS, COLUMNS)))

    def faded(self, forgetting: float) -> StepSums:
        return StepSums(self.gram * forgetting, self.ticks * forgetting, self.rough * forgetting)

    def added(
        self,
        meter: Meter,
        time_ms: NDArray[np.int64],
        voltage_v: Floats,
        active_w: Floats,
        reactive_var: Floats,
    ) -> StepSums:
        """With a batch of (ticks, phases) readings, in which NaN is a value that was not read."""
        hour = time_ms // HOUR_MS % HOURS
        flags = np.stack([np.isfinite(active_w), active_w < -EXPORT_W])[:, OVERLAP_TICKS:].any(axis=2)
        ticks = flags @ np.eye(HOURS)[hour[OVERLAP_TICKS:]]

        rows, large = _rows(meter, time_ms, voltage_v, active_w, reactive_var)
        hour, known = np.repeat(hour[2:-1], len(meter.phases)), np.isfinite(rows).all(axis=1)
        rows, large, hour = rows[known], large[known], hour[known]
        step_v = float(meter_errors.rounding_steps_v(voltage_v).max())
        score = _outlier_scores(self.rough, rows, step_v)
        used = large & (score <= 1) & (self.rough[ONE, ONE] >= ROUGH_STEPS)
        gram = self.gram.copy()
        np.add.at(gram, hour[used], rows[used, :, None] * rows[used, None, :])
        size = (rows[:, :IMPEDANCES] ** 2).sum(axis=1) / ROUGH_STEP_A**2
        weight = large / np.maximum(score, 1) / np.maximum(size, 1)
        return StepSums(gram, self.ticks + ticks, self.rough + (rows.T * weight) @ rows)


def mutual_turns(meter: Meter) -> Complexes:
    """(phases, phases): what turns each other phase's current into the frame of a row's phase."""
    rotation = ROTATION[phase_indices(meter.phases)]
    return np.asarray(rotation / rotation[:, None] * (1 - np.eye(len(rotation))))


def _rows(
    meter: Meter, time_ms: NDArray[np.int64], voltage_v: Floats, active_w: Floats, reactive_var: Floats
) -> tuple[Floats, Bools]:
    """A row for each phase of each step but the first and the last, and whether its current's is large."""
    guessed = np.isnan(reactive_var)
    active_a, reactive_a = active_w / voltage_v, np.nan_to_num(reactive_var) / voltage_v
    size_a = np.hypot(active_a, reactive_a)
    active_a[size_a > FUSE_OVERLOAD * max(fuses_a([meter]).max(), LEAST_STEP_A)] = np.nan
    tick_s = np.diff(time_ms)[:, None] / 1000
    unbroken = (tick_s > 0) & (tick_s < TICK_JITTER * median(tick_s, axis=0))
    active, guessed = np.where(unbroken, np.diff(active_a, axis=0), np.nan), guessed[1:] | guessed[:-1]
    own = active - 1j * np.where(guessed, STEP_VAR_PER_W * active, np.diff(reactive_a, axis=0))
    others, now = own @ mutual_turns(meter).T, slice(1, -1)

    rows = np.zeros((*active[now].shape, COLUMNS))
    rows[..., :IMPEDANCES] = np.stack([own.real, -own.imag, others.real, -others.imag], axis=-1)[now]
    moved_a = np.abs(own[now])
    if meter.voltage_sampling == "snapshot":
        around = np.stack([active[:-2], active[2:]], axis=-1)
        rows[..., IMPEDANCES:REGRESSORS] = around - active[now, :, None]
        moved_a = np.maximum(moved_a, np.abs(around).max(axis=-1))
    rows[..., ONE], rows[..., FALL] = 1, -np.diff(voltage_v, axis=0)[now]
    rows[..., GUESSED], rows[..., TICK_S] = guessed[now], tick_s[now]
    large = moved_a > np.maximum(LEAST_STEP_A, LEAST_STEP_SHARE * size_a[2:-1])
    return rows.reshape(-1, COLUMNS), large.ravel()


def _outlier_scores(rough: Floats, rows: Floats, step_v: float) -> Floats:
    """Each row's residual from the rough fit, over the limit for a spike. Tap changes pass that too.

    The rough fit is a generalised M-estimate, with Huber's weights on the residual and Mallows's on the
    step's size. It rejects nothing, so a bad start cannot make it go on rejecting the sound steps.
    """
    if not len(rows):
        return np.zeros(0)
    own = slice(REGRESSORS)
    drop_v = rows[:, own] @ np.linalg.solve(rough[own, own] + RIDGE_A2 * np.eye(REGRESSORS), rough[own, FALL])
    residual_v = np.abs(rows[:, FALL] - drop_v)
    variance = meter_errors.robust_sigma(residual_v) ** 2 + (OWN_STEP_SHARE * drop_v) ** 2
    return np.asarray(residual_v / bad_data.spike_limit_v(variance, step_v))
