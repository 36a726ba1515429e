"""A line whose resistance stepped, as when a joint corrodes: the drop below it changes with its current."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from feederlens.diagnosis.corrections import Restart
from feederlens.diagnosis.hypotheses import Hypothesis
from feederlens.diagnosis.residuals import Examination
from feederlens.errors import named
from feederlens.measurements import meter_errors
from feederlens.measurements.findings import Finding
from feederlens.network.arrays import Floats, finite
from feederlens.network.lines import user_ids
from feederlens.network.phases import PHASES
from feederlens.network.reduction import used_phases

SIGMAS = 7.0  # every tick of every line is tried, and chance alone reaches about 4.5
# A cable's resistance follows its temperature by a tenth or so, which is no fault.
LEAST_OHM, LEAST_SHARE = 0.003, 0.15
EDGE_TICKS = 30  # needed on each side of a step
LOUDEST = 2  # ticks, on which no finding may rest
MOST_SUSPECTS = 3


def impedance_changes(seen: Examination) -> Iterator[Hypothesis]:
    tree, found = seen.tree, []
    if len(seen.readings) <= 2 * EDGE_TICKS:
        return
    # A change in the habits of a customer who is not read would pass for one in the lines above.
    watched = ~tree.feeds[:, seen.unread].any(axis=1)
    for phase in used_phases(tree):
        lines = np.flatnonzero(np.array([PHASES[phase] in line.phases for line in tree.lines]) & watched)
        on = np.flatnonzero(tree.phase == phase)
        below, own = tree.feeds[lines][:, on].astype(float), seen.weight[:, on]
        amps, weight, pull = (
            (below @ each.T).T
            for each in (seen.current_a.real[:, on], own, own * finite(seen.error_v[:, on]))
        )
        total = seen.weight[:, seen.phase == phase].sum(axis=1, keepdims=True)
        # What all voltmeters of a phase share was taken for the head's doing, so only the rest can tell.
        trust = weight * (1 - weight / np.maximum(total, 1e-12))
        ohms, sigmas = _steps(amps, pull, trust)
        for at, (line, tick) in enumerate(zip(lines, sigmas.argmax(axis=0), strict=True)):
            least = max(LEAST_OHM, LEAST_SHARE * seen.impedance_ohm[line, phase, phase].real)
            if sigmas[tick, at] > SIGMAS and abs(ohms[tick, at]) > least:
                lasting = _persistence(amps[:, at], pull[:, at], trust[:, at], tick)
                sigma = min(
                    sigmas[tick, at], _without_the_loudest(amps[:, at], pull[:, at], trust[:, at], tick)
                )
                if (sigma := sigma / np.sqrt(lasting)) > SIGMAS:
                    found.append((sigma, line, phase, tick, ohms[tick, at]))

    for line in list(dict.fromkeys(each[1] for each in sorted(found, reverse=True)))[:MOST_SUSPECTS]:
        steps = sorted((each for each in found if each[1] == line), reverse=True)
        sigma, _, _, tick, step_ohm = steps[0]
        rise_v = np.zeros(seen.current_a[tick:].shape)
        for _, _, phase, _, own_ohm in steps:
            fed = tree.feeds[line] & (tree.phase == phase)
            rise_v[:, fed] = own_ohm * seen.current_a[tick:, fed].real.sum(axis=1, keepdims=True)
        ids, phases = user_ids([tree.lines[line]]), "".join(sorted(PHASES[each[2]] for each in steps))
        detail = (
            f"Its resistance on {phases} {'rose' if step_ohm > 0 else 'fell'} by about {abs(step_ohm):.3f} "
            f"ohm: the drop below it has followed its current differently since, by {sigma:.0f} standard "
            "deviations."
        )
        if len(ids) > 1:
            detail += f" The readings cannot tell it from the lines in series with it: {named(ids[-2::-1])}."
        yield Hypothesis(
            Finding("fault", "impedance-change", ids[-1], seen.readings.time[tick], detail),
            Restart(tree.columns[tree.feeds[line]], int(tick), rise_v[:, tree.feeds[line]]),
        )


def _without_the_loudest(amps: Floats, pull: Floats, trust: Floats, tick: int) -> float:
    """A step's significance without the ticks that weigh most.

    One silent meter's wrong stand-in shows at all the voltmeters near it, and passes for many witnesses.
    """
    kept = np.ones(len(amps))
    kept[np.abs(pull * amps).argsort()[-LOUDEST:]] = 0
    return float(_steps(amps[:, None], (pull * kept)[:, None], (trust * kept)[:, None])[1][tick, 0])


def _persistence(amps: Floats, pull: Floats, trust: Floats, tick: int) -> float:
    """That of what a step leaves. A load that nobody reads comes and goes for hours, and mimics steps."""
    regressors = np.column_stack([np.ones(len(amps)), amps, amps * (np.arange(len(amps)) >= tick)])
    inverse = np.linalg.pinv(regressors.T @ (trust[:, None] * regressors))
    left = pull - trust * (regressors @ inverse @ regressors.T.dot(pull))
    return meter_errors.persistence((left * (regressors @ inverse[2]))[:, None])


def _steps(amps: Floats, pull: Floats, trust: Floats) -> tuple[Floats, Floats]:
    """For a step at each tick of each line, its size and its significance. All are (ticks, lines).

    `pull` is the residual times its weight. The fit has already taken out a constant and a slope with the
    current, so the step's regressor is cleared of both.
    """

    def later(values: Floats) -> Floats:
        return np.cumsum(values[::-1], axis=0)[::-1]

    total = np.maximum(trust.sum(axis=0), 1e-12)
    weighted = trust * amps
    with_constant, with_itself, match = later(weighted), later(weighted * amps), later(pull * amps)
    mean, pulled = with_constant[0] / total, pull.sum(axis=0)
    with_slope = with_itself - mean * with_constant
    spread = np.maximum(np.einsum("tl,tl->l", trust, (amps - mean) ** 2), 1e-12)
    size = with_itself - with_constant**2 / total - with_slope**2 / spread
    match = match - with_constant * (pulled / total) - with_slope * ((match[0] - mean * pulled) / spread)
    size = np.maximum(size, 1.0)  # with less, a step of an ohm would not show
    sigmas = np.abs(match) / np.sqrt(size)
    sigmas[:EDGE_TICKS] = sigmas[-EDGE_TICKS:] = 0
    return match / size, sigmas
