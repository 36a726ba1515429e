"""A meter that is on another phase than its file says, or whose power has the wrong sign.

Both show when its voltage is regressed on those of its nearest neighbours n on a phase, and on the powers:

    V = c + Σ aₙ·Vₙ + Σ bₙ·Pₙ + b·P + noise.

The right phase leaves the least noise. With the right sign b is negative, as import lowers a voltage.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from feederlens.diagnosis import thresholds
from feederlens.diagnosis.corrections import Flip, Move, Period, Reorder
from feederlens.diagnosis.detectors.unmetered import likeliest_causes
from feederlens.diagnosis.hypotheses import Hypothesis
from feederlens.diagnosis.residuals import Residuals, unit_steps
from feederlens.measurements.bad_data import series_spikes
from feederlens.measurements.findings import Finding
from feederlens.measurements.power_balance import phase_sums
from feederlens.network.arrays import Floats, Ints, finite, hold_last
from feederlens.network.phases import PHASES


class _Regression(NamedTuple):
    scatter_v: float
    volts_per_kw: float  # of its own import
    sigma_per_kw: float


def _regressions(
    residuals: Residuals, *, others: bool
) -> Iterator[tuple[int, _Regression, dict[str, _Regression]]]:
    """Each connection that can be compared, regressed on its declared phase and on any `others`."""
    tree = residuals.tree
    feeds = np.pad(tree.feeds, ((0, 0), (0, 3))).astype(float)
    apart = feeds.sum(0)[:, None] + feeds.sum(0) - 2 * feeds.T @ feeds
    # By voltmeter and quantity, so that each series is in one piece.
    sample = slice(None, None, -(-len(residuals.values) // thresholds.NEIGHBOUR_TICKS))
    values = residuals.values[sample].transpose(1, 2, 0).copy()
    # Spikes would steer the fit. The model may be wrong here, so it cannot be asked which they are.
    spikes = series_spikes(residuals.values[..., 0])
    values[:, 0] = np.where(spikes[sample], np.nan, residuals.above_usual_v[sample]).T
    values[:, 1] /= 1000
    values[:, 2] = finite(values[:, 1])
    usable = np.isnan(values[:, 0]).mean(axis=1) < thresholds.UNREAD_SHARE
    meters = np.array(residuals.meters)
    for own, (meter, phase) in enumerate(tree.connections):
        by_phase = {}
        for name in PHASES if others else phase:
            near = np.flatnonzero((residuals.phase == PHASES.index(name)) & usable & (meters != meter.id))
            nearest = near[np.argsort(apart[own, near], kind="stable")[: thresholds.NEIGHBOURS]]
            if regression := _regress(values, own, nearest):
                by_phase[name] = regression
        if declared := by_phase.get(phase):
            yield own, declared, by_phase


def backwards(residuals: Residuals) -> Finding | None:
    """Most meters with the wrong sign are one mistake in the table, and no fault of each."""
    rising = [
        each.volts_per_kw > thresholds.RISE_SIGMAS * each.sigma_per_kw
        for _, each, _ in _regressions(residuals, others=False)
    ]
    if sum(rising) <= max(thresholds.MOST_HYPOTHESES, len(rising) / 2):
        return None
    detail = (
        f"At {sum(rising)} of {len(rising)} connections the voltage rises with the power reported as import. "
        "The table seems to count export as positive: turn its signs, as with a scale of -1."
    )
    return Finding("fault", "wrong-ratio", residuals.feeder.head.meter, residuals.readings.time[0], detail)


def miswired(residuals: Residuals) -> Iterator[Hypothesis]:
    """The head's phases in another order, meters on other phases, and meters with the wrong sign."""
    yield from _head_out_of_order(residuals)
    tree, start = residuals.tree, residuals.readings.time[0]
    moved, turned = [], []
    for own, declared, by_phase in _regressions(residuals, others=True):
        best = min(by_phase, key=lambda name: by_phase[name].scatter_v)
        if by_phase[best].scatter_v < thresholds.CLOSER_SHARE * declared.scatter_v:
            moved.append((by_phase[best].scatter_v / declared.scatter_v, own, best, declared.scatter_v))
        if declared.volts_per_kw > thresholds.RISE_SIGMAS * declared.sigma_per_kw:
            turned.append((declared.volts_per_kw / declared.sigma_per_kw, own, declared.volts_per_kw))

    for ratio, own, best, scatter_v in sorted(moved)[: thresholds.MOST_HYPOTHESES]:
        meter, phase = tree.connections[own]
        truly = {
            tree.connections[each].phase: to for _, each, to, _ in moved if residuals.meters[each] == meter.id
        }
        phases = "".join(truly.get(each, each) for each in meter.phases)
        detail = (
            f"It is on {phases}, not {meter.phases}: its voltage on {phase} follows its neighbours on {best} "
            f"to within {ratio * scatter_v:.2f} V, and those on {phase} to within {scatter_v:.2f} V."
        )
        if len(set(phases)) == len(phases):
            finding = Finding("fault", "wrong-phase", meter.id, start, detail)
            yield Hypothesis(finding, Move(meter.id, Period(), phases))

    evidence = dict(_by_balance(residuals)) | {
        own: f"its voltage rises by {volts_per_kw:.2f} V for each kW that it reports importing"
        for _, own, volts_per_kw in sorted(turned, reverse=True)[: thresholds.MOST_HYPOTHESES]
    }
    for own, why in evidence.items():
        meter, phase = tree.connections[own]
        also = {tree.connections[each].phase for each in evidence if residuals.meters[each] == meter.id}
        # One current transformer, all that have evidence against them, or the whole meter.
        for phases in dict.fromkeys((phase, "".join(e for e in meter.phases if e in also), meter.phases)):
            detail = f"Its power has the wrong sign on {phases}: {why}."
            finding = Finding("fault", "reversed", meter.id, start, detail)
            yield Hypothesis(finding, Flip(meter.id, Period(), phases, meter.phases))


def _head_out_of_order(residuals: Residuals) -> Iterator[Hypothesis]:
    """Each of the head's phases should change its power with the meters on the same."""
    watts = residuals.values[..., 1]
    # Held through its gaps, a meter's power makes no step there.
    held_w = hold_last(watts[:, :-3], np.zeros(len(residuals.tree.phase)))
    taken = np.array([unit_steps(each) for each in phase_sums(held_w, residuals.tree.phase).T])
    match = np.array([unit_steps(each) for each in watts[:, -3:].T]) @ taken.T
    best = max(permutations(range(3)), key=lambda order: match[range(3), order].sum())
    if (ordered := match[range(3), best].mean()) > match.trace() / 3 + thresholds.BETTER_ORDER:
        meter, phases = residuals.feeder.head.meter, "".join(PHASES[each] for each in best)
        detail = (
            f"It is on {phases}, not abc: the changes in its power correlate with the meters' by "
            f"{ordered:.2f} in that order, and by {match.trace() / 3:.2f} as named."
        )
        finding = Finding("fault", "wrong-phase", meter, residuals.readings.time[0], detail)
        yield Hypothesis(finding, Reorder(meter, Period(), phases))


def _by_balance(residuals: Residuals) -> Iterator[tuple[int, str]]:
    """A meter with no line of its own shows nothing against its neighbours."""
    for own, phase in likeliest_causes(residuals):
        excess_w, read_w = np.nan_to_num([residuals.excess_va[:, phase].real, residuals.values[:, own, 1]])
        read_w *= excess_w != 0
        turned_w, ignored_w = np.linalg.norm([excess_w + 2 * read_w, excess_w + read_w], axis=1)
        if turned_w < thresholds.CLOSER_SHARE * ignored_w:
            yield own, "the head's balance is out by about twice what it reports"


def _regress(values: Floats, own: int, neighbours: Ints) -> _Regression | None:
    """`values` are (voltmeters, 3, ticks): volts above the usual, kW, and kW with zero for no reading."""
    houses = neighbours[neighbours < len(values) - 3]  # the head's power is no more than the sum of all
    volts, own_kw = values[[own, *neighbours], 0], values[own, 1]
    sound = np.flatnonzero(np.isfinite(volts.sum(axis=0) + own_kw))
    fewest = thresholds.TICKS_PER_REGRESSOR * (len(volts) + len(houses))
    if not len(neighbours) or len(sound) < fewest or not np.ptp(own_kw[sound]):
        return None
    rows = np.concatenate([volts[1:], own_kw[None], values[houses, 2], volts[:1]]).take(sound, axis=1)
    rows -= rows.mean(axis=1, keepdims=True)
    gram = rows @ rows.T
    inverse = np.linalg.inv(gram[:-1, :-1] + np.diag(1e-9 * gram.diagonal()[:-1] + 1e-12))
    slopes, at = inverse @ gram[-1, :-1], len(neighbours)
    variance = (gram[-1, -1] - slopes @ gram[-1, :-1]) / len(sound)
    scatter_v = float(np.sqrt(max(variance, thresholds.SMALLEST_SIGMA_V**2)))
    return _Regression(scatter_v, float(slopes[at]), scatter_v * float(np.sqrt(inverse[at, at])))
