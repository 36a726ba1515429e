"""The errors of sound readings: their variances, their hard bounds, and how far they may be from a model.

An accuracy is in per cent. It may be one number, or an array with one for each column of the readings.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from feederlens.network.arrays import Complexes, Floats, median, squared_size
from feederlens.network.feeder import Feeder
from feederlens.network.sensors import Sensor

CLASS_SIGMAS = 3.0  # an accuracy class is read as this many standard deviations
SMALLEST_NOISE_V = 1e-4  # no meter is better, and it keeps perfect data from swamping the arithmetic
SMALLEST_NOISE_VA = 2.0  # about a meter's last digit of power
COARSEST_STEP_V = 1.0  # no meter rounds more coarsely, so values further apart are only few
MODEL_ERROR_V = 0.5  # more than a sound model's own error, with readings that are not of quite one instant
MAD_TO_SIGMA = 1.4826  # a normal distribution's standard deviation over its median absolute deviation

FEWEST_TICKS = 12  # with fewer, noise cannot be told from signal, and a meter is not used
TRUSTED_TICKS = 50  # with fewer, a fit hides much of the noise, so the meter's class speaks for it
QUIETEST_SHARE = 0.05  # of the median variance: a meter that seemed quieter would outvote all the others

APPLIANCE_VA = 2000.0  # the loads that switch most, such as kettles, hobs and water heaters, are about this
SWITCHING_S = 450.0  # a tick this long holds half of a load's variance, if appliances run for five minutes
SOURCE_SWING = 0.002  # of nominal: a standard deviation of the voltage above the feeder, within a long tick

BLOCKS = 28  # in a week each is six hours, longer than most loads last
PERSISTENT = 2.0  # independent ticks pass this variance inflation about once in a thousand series


def relative_sigma(accuracy_pct: ArrayLike) -> Floats:
    """The standard deviation that a class stands for, as a share of the value: σ = class / 3."""
    return np.asarray(np.asarray(accuracy_pct, float) / (100 * CLASS_SIGMAS))


def voltage_variance(accuracy_pct: ArrayLike, nominal_voltage_v: float, step_v: ArrayLike = 0.0) -> Floats:
    """In V²: (σ·V)² for the class, and q²/12 for rounding to steps of q, which is uniform."""
    class_v = np.maximum(relative_sigma(accuracy_pct) * nominal_voltage_v, SMALLEST_NOISE_V)
    return np.asarray(class_v**2 + np.square(step_v) / 12)


def voltage_bounds(read_v: Floats, accuracy_pct: ArrayLike, step_v: ArrayLike = 0.0) -> tuple[Floats, Floats]:
    """The lowest and the highest true voltage: (read ∓ q/2) / (1 ± class), as a class is a share of that."""
    share, half_v = np.asarray(accuracy_pct) / 100, np.asarray(step_v) / 2
    return (read_v - half_v) / (1 + share), (read_v + half_v) / (1 - share)


def power_variance(power_va: Complexes, accuracy_pct: ArrayLike) -> Floats:
    """In VA², of the active and of the reactive power each: (σ·|S|)², and the meter's last digit.

    Most of that is a constant error of gain, of size `relative_sigma`, which no length of record averages
    out. It passes straight into an impedance that is learnt from the meter.
    """
    return np.asarray(relative_sigma(accuracy_pct) ** 2 * squared_size(power_va) + SMALLEST_NOISE_VA**2)


def rounding_steps_v(voltage_v: Floats) -> Floats:
    """(columns,): the step in which each column is read, which is the least distance between its values.

    It is next to nothing where the values are not rounded, and zero where they never change.
    """
    rises = np.diff(np.sort(voltage_v, axis=0), axis=0)
    least_v = rises.min(axis=0, where=rises > 0, initial=np.inf)
    return np.where(np.isfinite(least_v), np.minimum(least_v, COARSEST_STEP_V), 0)


def snapshot_variance(
    sensors: Sequence[Sensor],
    coupling_ohm: Complexes,
    power_va: Complexes,
    nominal_voltage_v: float,
    tick_s: float = math.inf,
    *,
    common_mode: bool = True,
) -> Floats:
    """(ticks, sensors) in V²: how far a voltage at one instant is from its mean over the tick.

    Add it to `voltage_variance` wherever that gives a weight or the limit of a misfit, and pass it to
    `tolerance_v`. It is zero if all the sensors read means.

    `power_va` is (ticks, loads), the means, and `coupling_ohm` is (loads, sensors), the drop at each sensor
    for an ampere of each load. A sensor at a stiff head has a column of zeros.

    A load is taken as a sum of appliances of size A that switch independently. Its variance is then A·|S|,
    in proportion to its mean (Campbell's theorem, which also underlies Velander's formula). Of that, about
    the share T / (T + T₀) lies within a tick of length T; with no `tick_s`, all of it is allowed for. So

        variance = T / (T + T₀) · (Σ |Z|²·A·|S| / V² + the source's own).

    Snapshots share much of their swing, and a fit takes that `common_mode` for the source's doing. A sensor
    that reads means among them then differs by their average swing, whose variance is at most the mean of
    theirs. Where the source's mean voltage is known, pass False, and such a sensor gets zero.
    """
    snapshots = np.array([sensor.voltage_sampling == "snapshot" for sensor in sensors], bool)
    if not snapshots.any():
        return np.zeros((len(power_va), len(sensors)))
    swing_a2 = APPLIANCE_VA * np.nan_to_num(np.abs(power_va), nan=APPLIANCE_VA) / nominal_voltage_v**2
    variance = swing_a2 @ squared_size(coupling_ohm) + (SOURCE_SWING * nominal_voltage_v) ** 2
    shared = variance[:, snapshots].mean(axis=1, keepdims=True) if common_mode else 0
    return np.asarray(np.where(snapshots, variance, shared) / (1 + SWITCHING_S / tick_s))


def tolerance_v(feeder: Feeder, variance_v2: ArrayLike = 0.0) -> Floats:
    """How far each connection's sound reading may be from a sound model that starts from the head's reading.

    That is both meters' classes and the model's own error, and three standard deviations of any further
    `variance_v2`, (..., connections), such as that of snapshots or of pseudo-measurements.
    """
    classes_pct = np.array([meter.voltage_accuracy_pct for meter, _ in feeder.connections])
    classes_v = (classes_pct + feeder.head.voltage_accuracy_pct) / 100 * feeder.nominal_voltage_v
    return np.asarray(classes_v + MODEL_ERROR_V + CLASS_SIGMAS * np.sqrt(variance_v2))


def robust_sigma(residual: Floats) -> Floats:
    """Each column's standard deviation about zero, from its median absolute deviation, which ignores spikes.

    NaN is skipped, and a column of nothing else gives zero.
    """
    return MAD_TO_SIGMA * median(np.abs(residual), axis=0)


def noise_variance(found_v2: Floats, ticks: ArrayLike, class_v2: Floats, step_v: ArrayLike = 0.0) -> Floats:
    """(voltmeters,) in V²: the variance to weigh by, given the one found in a fit's residuals.

    Most of a class is a constant offset, so the noise found is usually far less than `class_v2`, which is
    the `voltage_variance`. It is believed where it rests on enough `ticks`, but never below the rounding or
    far below the other meters'. Give NaN where the fit shows nothing of a meter's noise.
    """
    least_v2 = max(QUIETEST_SHARE * float(median(np.atleast_1d(found_v2), axis=0)), SMALLEST_NOISE_V**2)
    variance = np.fmax(found_v2, np.maximum(least_v2, np.square(step_v) / 12))
    trusted = np.isfinite(found_v2) & (np.asarray(ticks) >= TRUSTED_TICKS)
    return np.where(trusted, variance, np.maximum(variance, class_v2))


def persistence(scores: Floats, blocks: int = BLOCKS) -> float:
    """The variance inflation of a sum over ticks whose errors last, by the method of batch means; at least 1.

    It is Σ (each block's sum)² / Σ score², which is near 1 for independent ticks. `scores` is
    (ticks, series), each a residual times what multiplies it in the fit.
    """
    length = len(scores) // blocks
    series = scores[: length * blocks].T
    if length < 2 or not (alone := float((series**2).sum())):
        return 1.0
    together = float((series.reshape(-1, blocks, length).sum(axis=2) ** 2).sum())
    return together / alone if together > PERSISTENT * alone else 1.0
