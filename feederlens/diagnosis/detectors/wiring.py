"""A meter that is on another phase than its file says, or whose power has the wrong sign.

Both show when its voltage is regressed on its nearest neighbours' and on its own power.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from feederlens.diagnosis.corrections import Flip, Move, Period, Reorder
from feederlens.diagnosis.detectors.unmetered import culprits
from feederlens.diagnosis.hypotheses import Hypothesis
from feederlens.diagnosis.residuals import FINEST_V, Examination, changes
from feederlens.measurements.findings import Finding
from feederlens.network.arrays import Floats, Ints, finite, hold_last, median
from feederlens.network.phases import PHASES

NEIGHBOURS = 4
CLOSER = 0.8  # another phase is suspect if it leaves less than this of the scatter that the declared one does
RISE_SIGMAS = 2.0  # a low bar, as the refit judges
BETTER_ORDER = 0.2  # in the mean correlation of three phases; one that matches anew gives up to a third
MOST_SUSPECTS = 3
SOUND_SHARE = 0.97  # of the ticks: the rest may hold a spike
MOST_TICKS = 2100  # are plenty to raise a suspicion


class _Likeness(NamedTuple):
    scatter_v: float
    volts_per_kw: float  # of its own import
    sigma_per_kw: float


def _likenesses(seen: Examination, *, others: bool) -> Iterator[tuple[int, _Likeness, dict[str, _Likeness]]]:
    """Each connection that can be compared, with its likeness to its declared phase and to any `others`."""
    tree = seen.tree
    feeds = np.pad(tree.feeds, ((0, 0), (0, 3))).astype(float)
    apart = feeds.sum(0)[:, None] + feeds.sum(0) - 2 * feeds.T @ feeds
    # By voltmeter and quantity, so that each series is in one piece.
    values = seen.values[:: -(-len(seen.values) // MOST_TICKS)].transpose(1, 2, 0).copy()
    values[:, 0] -= median(values[:, 0], axis=1)[:, None]
    values[:, 1] /= 1000
    values[:, 2] = finite(values[:, 1])
    usable, meters = np.isfinite(values[:, 0]).mean(axis=1) > 0.5, np.array(seen.meters)
    for own, (meter, phase) in enumerate(tree.connections):
        by_phase = {}
        for name in PHASES if others else phase:
            near = np.flatnonzero((seen.phase == PHASES.index(name)) & usable & (meters != meter.id))
            if likeness := _regress(
                values, own, near[np.argsort(apart[own, near], kind="stable")[:NEIGHBOURS]]
            ):
                by_phase[name] = likeness
        if declared := by_phase.get(phase):
            yield own, declared, by_phase


def backwards(seen: Examination) -> Finding | None:
    """Most meters with the wrong sign are one mistake in the table, and no fault of each."""
    rising = [
        each.volts_per_kw > RISE_SIGMAS * each.sigma_per_kw for _, each, _ in _likenesses(seen, others=False)
    ]
    if sum(rising) <= max(MOST_SUSPECTS, len(rising) / 2):
        return None
    detail = (
        f"At {sum(rising)} of {len(rising)} connections the voltage rises with the power reported as import. "
        "The table seems to count export as positive: turn its signs, as with a scale of -1."
    )
    return Finding("fault", "wrong-ratio", seen.feeder.head.meter, seen.readings.time[0], detail)


def miswired(seen: Examination) -> Iterator[Hypothesis]:
    yield from _head_out_of_order(seen)
    tree, start = seen.tree, seen.readings.time[0]
    moved, turned = [], []
    for own, declared, by_phase in _likenesses(seen, others=True):
        best = min(by_phase, key=lambda name: by_phase[name].scatter_v)
        if by_phase[best].scatter_v < CLOSER * declared.scatter_v:
            moved.append((by_phase[best].scatter_v / declared.scatter_v, own, best, declared.scatter_v))
        if declared.volts_per_kw > RISE_SIGMAS * declared.sigma_per_kw:
            turned.append((declared.volts_per_kw / declared.sigma_per_kw, own, declared.volts_per_kw))

    for ratio, own, best, scatter_v in sorted(moved)[:MOST_SUSPECTS]:
        meter, phase = tree.connections[own]
        truly = {
            tree.connections[each].phase: to for _, each, to, _ in moved if seen.meters[each] == meter.id
        }
        phases = "".join(truly.get(each, each) for each in meter.phases)
        detail = (
            f"It is on {phases}, not {meter.phases}: its voltage on {phase} follows its neighbours on {best} "
            f"to within {ratio * scatter_v:.2f} V, and those on {phase} to within {scatter_v:.2f} V."
        )
        if len(set(phases)) == len(phases):
            finding = Finding("fault", "wrong-phase", meter.id, start, detail)
            yield Hypothesis(finding, Move(meter.id, Period(), phases))

    evidence = dict(_by_balance(seen)) | {
        own: f"its voltage rises by {volts_per_kw:.2f} V for each kW that it reports importing"
        for _, own, volts_per_kw in sorted(turned, reverse=True)[:MOST_SUSPECTS]
    }
    for own, why in evidence.items():
        meter, phase = tree.connections[own]
        also = {tree.connections[each].phase for each in evidence if seen.meters[each] == meter.id}
        # One current transformer, all that are suspect, or the whole meter.
        for phases in dict.fromkeys((phase, "".join(e for e in meter.phases if e in also), meter.phases)):
            detail = f"Its power has the wrong sign on {phases}: {why}."
            finding = Finding("fault", "reversed", meter.id, start, detail)
            yield Hypothesis(finding, Flip(meter.id, Period(), phases, meter.phases))


def _head_out_of_order(seen: Examination) -> Iterator[Hypothesis]:
    """Each of the head's phases should change its power with the meters on the same."""
    watts = seen.values[..., 1]
    bridged = np.nan_to_num(hold_last(watts[:, :-3], np.zeros(len(seen.tree.phase))))
    taken = np.array([changes(bridged[:, seen.tree.phase == phase].sum(axis=1)) for phase in range(3)])
    match = np.array([changes(each) for each in watts[:, -3:].T]) @ taken.T
    best = max(permutations(range(3)), key=lambda order: match[range(3), order].sum())
    if (ordered := match[range(3), best].mean()) > match.trace() / 3 + BETTER_ORDER:
        meter, phases = seen.feeder.head.meter, "".join(PHASES[each] for each in best)
        detail = (
            f"It is on {phases}, not abc: the changes in its power correlate with the meters' by "
            f"{ordered:.2f} in that order, and by {match.trace() / 3:.2f} as named."
        )
        finding = Finding("fault", "wrong-phase", meter, seen.readings.time[0], detail)
        yield Hypothesis(finding, Reorder(meter, Period(), phases))


def _by_balance(seen: Examination) -> Iterator[tuple[int, str]]:
    """A meter with no line of its own shows nothing against its neighbours."""
    for own, phase in culprits(seen):
        excess_w, read_w = np.nan_to_num([seen.unmetered_va[:, phase].real, seen.values[:, own, 1]])
        read_w *= excess_w != 0
        if np.linalg.norm(excess_w + 2 * read_w) < CLOSER * np.linalg.norm(excess_w + read_w):
            yield own, "the head's balance is out by about twice what it reports"


def _regress(values: Floats, own: int, neighbours: Ints) -> _Likeness | None:
    """`values` are (voltmeters, 3, ticks): volts above the usual, kW, and kW with zero for no reading."""
    houses = neighbours[neighbours < len(values) - 3]  # the head's power is no more than the sum of all
    volts, own_kw = values[[own, *neighbours], 0], values[own, 1]
    apart = np.ptp(volts, axis=0)
    known = np.flatnonzero(np.isfinite(apart + own_kw))
    if not len(neighbours) or len(known) < 5 * (len(volts) + len(houses)) or not np.ptp(own_kw[known]):
        return None
    # Spikes, the neighbours' too, would steer the fit. They stand out against the others.
    apart, most = apart[known], int(SOUND_SHARE * len(known))
    sound = known[apart <= np.partition(apart, most)[most]]
    rows = np.concatenate([volts[1:], own_kw[None], values[houses, 2], volts[:1]]).take(sound, axis=1)
    rows -= rows.mean(axis=1, keepdims=True)
    gram = rows @ rows.T
    inverse = np.linalg.inv(gram[:-1, :-1] + np.diag(1e-9 * gram.diagonal()[:-1] + 1e-12))
    slopes, at = inverse @ gram[-1, :-1], len(neighbours)
    scatter_v = max(float(np.sqrt(max(gram[-1, -1] - slopes @ gram[-1, :-1], 0) / len(sound))), FINEST_V)
    return _Likeness(scatter_v, float(slopes[at]), scatter_v * float(np.sqrt(inverse[at, at])))
