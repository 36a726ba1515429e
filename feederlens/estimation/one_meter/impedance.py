"""A meter's impedance from the source, from the sums of its steps, with error bars that allow for bias."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.estimation.one_meter.steps import (
    FALL,
    GUESSED,
    HOURS,
    IMPEDANCES,
    ONE,
    REGRESSORS,
    RIDGE_A2,
    STEP_VAR_PER_W_SIGMA,
    TICK_S,
    StepSums,
    mutual_turns,
)
from feederlens.estimation.thresholds import IMPLAUSIBLE_PATH_OHM, LEARNT_SHARE, WEAK_DIRECTION_SHARE
from feederlens.measurements import meter_errors
from feederlens.network.arrays import Bools, Floats, Ints
from feederlens.network.feeder import Meter

SUNNY_SHARE = 0.02  # of an hour's ticks: export in more of them is no slip of the meter
TWILIGHT_HOURS = 1  # at each end of the day, a roof gives less than its home draws for about this long
NIGHT_HOURS = 12  # over a year, that is how long the nights are
NIGHT_SIGMAS = 2.5  # low for a best of 24 stretches, but a false alarm only widens the interval
FEWEST_HOURS = 4  # of the day, with steps in them: fewer say nothing of how the hours differ
LEAST_OTHERS_SHARE = 0.1  # of the sum of squares, where one hour has nearly all the steps
FACTOR_95 = 2.1  # Student's t for about as many degrees of freedom as there are hours in use

# X, Rm and Xm as multiples of R. Thin cables have an X/R of 0.1, and transformers and open wires over 1.
USUAL_RATIOS, RATIO_SIGMAS = np.array([0.5, 0.3, 0.1]), np.array([0.4, 0.2, 0.2])
PRIOR_ROUNDS = 3  # the priors' widths go by R, which hardly moves after the first
# The correlation between a home's steps and those of the source and the neighbours, as a standard deviation
# over homes. It is this for half-hour means, and goes as the square root of the tick: what all share grows
# with the tick, while an appliance's step does not.
HALF_HOUR_CORRELATION, HALF_HOUR_S = 0.04, 1800.0
MODEL_SHARE = 0.025  # of R: a conductor's changes by this much with 6 K, and lines are not quite transposed
SNAPSHOT_SHARE = 0.08  # of R: three ticks' mean currents only roughly make up for an instant's

TOO_FEW = "its current has made too few large steps so far"
NO_DARK = "it exports at nearly all hours, or its power has the wrong sign"
TOO_VAGUE = "its own load moves its voltage too little, beside what the source and the neighbours do"
WRONG_SIGN = "its voltage rises with its load, so its power may have the wrong sign"
IMPLAUSIBLE = (
    f"its readings ask for over {IMPLAUSIBLE_PATH_OHM:g} ohms, so its power may be in the wrong unit"
)


class CannotSayError(Exception):
    """The readings do not show it. The message says why, as a clause about the meter."""


@dataclass(frozen=True, eq=False)
class SourceImpedance:
    """Each margin is half of a 95 % interval."""

    self_ohm: complex  # of one phase and its return
    self_margin_ohm: complex
    x_assumed: bool
    # (phases,): the change of each voltage for an ampere at unity power factor in every phase of the meter.
    # That is R for one phase, and the positive sequence's for three.
    even_ohm: Floats
    even_margin_ohm: Floats
    dark_only: bool
    hidden_v: float  # the standard deviation of a step of the voltage that the meter's own load does not make
    tick_s: float


def source_impedance(meter: Meter, sums: StepSums) -> SourceImpedance:
    """Least squares within each hour of the day (a fixed-effects regression), under priors on the ratios.

    A correlation r between the steps of current and all else biases the slope by r·σ_e / σ_ΔI, which is the
    standard error that 1/r² steps would leave. So for N steps the covariance is

        σ_e²·G⁻¹·(k + r²·N),

    where G is the regressors' Gram matrix, and k ≥ 1 says how much more the hours' own slopes scatter than
    independent steps would make them (the cluster-robust variance of Liang and Zeger, 1986).
    """
    dark = dark_hours(sums)
    if dark.sum() < FEWEST_HOURS:
        raise CannotSayError(NO_DARK)
    used = dark & (sums.gram[:, ONE, ONE] > 1)
    grams = sums.gram[used]
    counts = grams[:, ONE, ONE]
    steps = float(counts.sum())
    if len(grams) < FEWEST_HOURS or steps - len(grams) < meter_errors.TRUSTED_TICKS:
        raise CannotSayError(TOO_FEW)
    guessed, tick_s = grams[:, ONE, [GUESSED, TICK_S]].sum(axis=0) / steps
    centred = grams - grams[:, ONE, :, None] * grams[:, ONE, None, :] / counts[:, None, None]
    hourly, sides = centred[:, :REGRESSORS, :REGRESSORS], centred[:, :REGRESSORS, FALL]
    gram, side = hourly.sum(axis=0) + RIDGE_A2 * np.eye(REGRESSORS), sides.sum(axis=0)

    free = np.linalg.solve(gram, side)
    squares_v2 = max(centred[:, FALL, FALL].sum() - free @ side, 0)
    variance = max(squares_v2 / (steps - len(grams) - REGRESSORS), meter_errors.SMALLEST_NOISE_V**2)
    scores, shares = (sides - hourly @ free)[:, 0], hourly[:, 0, 0] / gram[0, 0]
    left_out = scores / np.maximum(1 - shares, LEAST_OTHERS_SHARE)  # as a fit without that hour would have it
    clustering = max(left_out @ left_out / (variance * gram[0, 0]), 1)
    inflated = variance * (clustering + HALF_HOUR_CORRELATION**2 * tick_s / HALF_HOUR_S * steps)
    # As in `observability`, directions in which the currents vary no more than their errors are left out.
    sizes, directions = np.linalg.eigh(gram)
    shown = directions[:, sizes >= WEAK_DIRECTION_SHARE**2 * sizes[-1]]
    projection = shown @ shown.T
    gain_matrix = projection @ gram + RIDGE_A2 * np.eye(REGRESSORS)
    values, covariance, x_assumed = _with_priors(gain_matrix / inflated, projection @ side / inflated)

    covariance = covariance + _lasting_covariance(meter, values, covariance, float(guessed))
    if dark.all():
        covariance[0, 0] += _daytime_excess_ohm(np.flatnonzero(used), scores, hourly[:, 0, 0], variance) ** 2
    turns = mutual_turns(meter).sum(axis=1)
    even = np.column_stack([np.ones(len(turns)), np.zeros(len(turns)), turns.real, -turns.imag])
    margin = FACTOR_95 * np.sqrt(covariance.diagonal())
    found = SourceImpedance(
        self_ohm=complex(values[0], max(values[1], 0)),
        self_margin_ohm=complex(*margin[:2]),
        x_assumed=x_assumed,
        even_ohm=even @ values,
        even_margin_ohm=FACTOR_95 * np.sqrt((even @ covariance * even).sum(axis=1)),
        dark_only=not dark.all(),
        hidden_v=float(np.sqrt(variance)),
        tick_s=float(tick_s),
    )
    _check(found)
    return found


def dark_hours(sums: StepSums) -> Bools:
    """(hours,): those far from any in which the home exports; all of them, if it never does.

    All roofs share one sky, so by day a home's step comes with the same step at its neighbours', and would
    be credited with the rise from them all. A meter knows no sunrise, so its own export has to tell.
    """
    sunny = sums.ticks[1] > SUNNY_SHARE * sums.ticks[0]
    near = [np.roll(sunny, by) for by in range(-TWILIGHT_HOURS, TWILIGHT_HOURS + 1)]
    return np.asarray(~np.any(near, axis=0))


def _daytime_excess_ohm(hours: Ints, scores: Floats, squares_a2: Floats, variance_v2: float) -> float:
    """How far the slope of all hours is above that of the night, if that is beyond chance (Hausman's test).

    A home that uses all of its roof's output never exports, yet shares its neighbours' sky. Its night is not
    known, so each stretch of hours is tried. `scores` and `squares_a2` are each hour's Σ ΔI·e and Σ ΔI².
    """
    nights = (hours - np.arange(HOURS)[:, None]) % HOURS < NIGHT_HOURS
    night_a2 = nights @ squares_a2 + RIDGE_A2
    excess_ohm = -(nights @ scores) / night_a2
    chance_ohm2 = variance_v2 * (1 / night_a2 - 1 / (squares_a2.sum() + 2 * RIDGE_A2))
    return float(excess_ohm.max(where=excess_ohm > NIGHT_SIGMAS * np.sqrt(chance_ohm2), initial=0))


def _with_priors(gain_matrix: Floats, right_side: Floats) -> tuple[Floats, Floats, bool]:
    """The impedances, their covariance, and whether the prior and not the readings decided X."""
    ties = np.eye(REGRESSORS)[1:IMPEDANCES]
    ties[:, 0] = -USUAL_RATIOS
    size_ohm = np.hypot(right_side[0] / gain_matrix[0, 0], gain_matrix[0, 0] ** -0.5)
    for _ in range(PRIOR_ROUNDS):
        sigmas = RATIO_SIGMAS * size_ohm
        covariance = np.linalg.inv(gain_matrix + ties.T / sigmas**2 @ ties)
        values = covariance @ right_side
        size_ohm = np.hypot(values[0], np.sqrt(covariance[0, 0]))
    x_assumed = bool(ties[0] @ covariance @ ties[0] > (LEARNT_SHARE * sigmas[0]) ** 2)
    return values[:IMPEDANCES], covariance[:IMPEDANCES, :IMPEDANCES], x_assumed


def _lasting_covariance(meter: Meter, values: Floats, covariance: Floats, guessed: float) -> Floats:
    """Of the errors that leave no trace in the residuals. `guessed` is the share of steps with no var read.

    The current is a power over a voltage, so Z has the error of the power's gain, and twice the voltage's.
    A wrong guess of Q/P moves R by that error times X.
    """
    gains = meter_errors.relative_sigma([meter.power_accuracy_pct, 2 * meter.voltage_accuracy_pct])
    share2 = gains @ gains + MODEL_SHARE**2 + (meter.voltage_sampling == "snapshot") * SNAPSHOT_SHARE**2
    lasting = share2 * np.outer(values, values)
    lasting[0, 0] += (guessed * STEP_VAR_PER_W_SIGMA) ** 2 * (values[1] ** 2 + covariance[1, 1])
    return np.asarray(lasting)


def _check(found: SourceImpedance) -> None:
    if (found.even_ohm < -2 * found.even_margin_ohm).all():
        raise CannotSayError(WRONG_SIGN)
    if not (found.even_ohm > found.even_margin_ohm).all():
        raise CannotSayError(TOO_VAGUE)
    if found.self_ohm.real > IMPLAUSIBLE_PATH_OHM:
        raise CannotSayError(IMPLAUSIBLE)
