"""A line whose resistance stepped, as when a joint corrodes: the drop below it changes with its current."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from feederlens.diagnosis import thresholds
from feederlens.diagnosis.corrections import Restart
from feederlens.diagnosis.hypotheses import Hypothesis
from feederlens.diagnosis.residuals import Residuals
from feederlens.errors import named
from feederlens.measurements import meter_errors
from feederlens.measurements.findings import Finding
from feederlens.network.arrays import Floats, Times, finite
from feederlens.network.lines import user_ids
from feederlens.network.phases import PHASES
from feederlens.network.reduction import used_phases


def impedance_changes(residuals: Residuals) -> Iterator[Hypothesis]:
    """The lines with the most significant step, each at its likeliest tick."""
    tree, found = residuals.tree, []
    if len(residuals.readings) <= 2 * thresholds.STEP_EDGE_TICKS:
        return
    # A change in the habits of a customer who is not read would pass for one in the lines above.
    watched = ~tree.feeds[:, residuals.unread].any(axis=1)
    for phase in used_phases(tree):
        lines = np.flatnonzero(np.array([PHASES[phase] in line.phases for line in tree.lines]) & watched)
        on = np.flatnonzero(tree.phase == phase)
        below, own = tree.feeds[lines][:, on].astype(float), residuals.weight[:, on]
        amps, weight, score = (
            (below @ each.T).T
            for each in (residuals.current_a.real[:, on], own, own * finite(residuals.shortfall_v[:, on]))
        )
        total = residuals.weight[:, residuals.phase == phase].sum(axis=1, keepdims=True)
        # What all voltmeters of a phase share was taken for the head's doing, so only the rest can tell.
        precision = weight * (1 - weight / np.maximum(total, 1e-12))
        ohms, sigmas = _steps(amps, score, precision)
        for at, (line, tick) in enumerate(zip(lines, sigmas.argmax(axis=0), strict=True)):
            least_ohm = thresholds.SMALLEST_STEP_SHARE * residuals.impedance_ohm[line, phase, phase].real
            large = abs(ohms[tick, at]) > max(least_ohm, thresholds.SMALLEST_OHM)
            if (
                large
                and sigmas[tick, at] > thresholds.STEP_SIGMAS
                and _beyond_a_passing_error(residuals.readings.time, amps[:, at] * ohms[tick, at], tick)
            ):
                series = amps[:, at], score[:, at], precision[:, at]
                sigma = min(sigmas[tick, at], _without_influential_ticks(*series, tick))
                if (sigma := sigma / np.sqrt(_persistence(*series, tick))) > thresholds.STEP_SIGMAS:
                    found.append((sigma, line, phase, tick, ohms[tick, at]))

    ranked = list(dict.fromkeys(each[1] for each in sorted(found, reverse=True)))
    for line in ranked[: thresholds.MOST_HYPOTHESES]:
        steps = sorted((each for each in found if each[1] == line), reverse=True)
        sigma, _, _, tick, step_ohm = steps[0]
        rise_v = np.zeros(residuals.current_a[tick:].shape)
        for _, _, phase, _, own_ohm in steps:
            fed = tree.feeds[line] & (tree.phase == phase)
            rise_v[:, fed] = own_ohm * residuals.current_a[tick:, fed].real.sum(axis=1, keepdims=True)
        ids, phases = user_ids([tree.lines[line]]), "".join(sorted(PHASES[each[2]] for each in steps))
        detail = (
            f"Its resistance on {phases} {'rose' if step_ohm > 0 else 'fell'} by about {abs(step_ohm):.3f} "
            f"ohm: the drop below it has followed its current differently since, by {sigma:.0f} standard "
            "deviations."
        )
        if len(ids) > 1:
            detail += f" The readings cannot tell it from the lines in series with it: {named(ids[-2::-1])}."
        yield Hypothesis(
            Finding("fault", "impedance-change", ids[-1], residuals.readings.time[tick], detail),
            Restart(tree.columns[tree.feeds[line]], int(tick), rise_v[:, tree.feeds[line]]),
        )


def _beyond_a_passing_error(time: Times, step_v: Floats, tick: int) -> bool:
    """A sound model errs a little for hours on end, as under one evening's unbalance.

    So a step must have a day on each side, or else move the voltage by more than such an error.
    """
    shorter = slice(tick) if 2 * tick < len(time) else slice(tick, None)
    lasts = np.ptp(time[shorter]) >= np.timedelta64(1, "D")
    return bool(lasts or np.abs(step_v[shorter]).max() > meter_errors.MODEL_ERROR_V)


def _without_influential_ticks(amps: Floats, score: Floats, precision: Floats, tick: int) -> float:
    """A step's significance without the ticks that weigh most.

    One silent meter's wrong stand-in shows at all the voltmeters near it, and passes for many witnesses.
    """
    kept = np.ones(len(amps))
    kept[np.abs(score * amps).argsort()[-thresholds.INFLUENTIAL_TICKS :]] = 0
    return float(_steps(amps[:, None], (score * kept)[:, None], (precision * kept)[:, None])[1][tick, 0])


def _persistence(amps: Floats, score: Floats, precision: Floats, tick: int) -> float:
    """The variance inflation of what a step leaves. A load that nobody reads lasts, and mimics steps."""
    regressors = np.column_stack([np.ones(len(amps)), amps, amps * (np.arange(len(amps)) >= tick)])
    inverse = np.linalg.pinv(regressors.T @ (precision[:, None] * regressors))
    left = score - precision * (regressors @ inverse @ regressors.T.dot(score))
    return meter_errors.persistence((left * (regressors @ inverse[2]))[:, None])


def _steps(amps: Floats, score: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """The score test for a step at each tick τ of each line: its size, and its significance.

    All arrays are (ticks, lines). The step's regressor is the line's current from τ on, and zero before.
    The fit has already taken out a constant and a slope with the current, so x is that regressor cleared of
    both. With the weights w in `precision`, and the weighted residuals w·r in `score`,

        ΔR = Σ w·r·x / Σ w·x²,   z = |Σ w·r·x| / √(Σ w·x²).
    """

    def later(values: Floats) -> Floats:
        return np.cumsum(values[::-1], axis=0)[::-1]

    total = np.maximum(precision.sum(axis=0), 1e-12)
    weighted = precision * amps
    with_constant, with_itself, match = later(weighted), later(weighted * amps), later(score * amps)
    mean, total_score = with_constant[0] / total, score.sum(axis=0)
    with_slope = with_itself - mean * with_constant
    spread = np.maximum(np.einsum("tl,tl->l", precision, (amps - mean) ** 2), 1e-12)
    size = with_itself - with_constant**2 / total - with_slope**2 / spread
    slope = (match[0] - mean * total_score) / spread
    match = match - with_constant * (total_score / total) - with_slope * slope
    size = np.maximum(size, 1.0)  # with less, a step of an ohm would not show
    sigmas = np.abs(match) / np.sqrt(size)
    sigmas[: thresholds.STEP_EDGE_TICKS] = sigmas[-thresholds.STEP_EDGE_TICKS :] = 0
    return match / size, sigmas
