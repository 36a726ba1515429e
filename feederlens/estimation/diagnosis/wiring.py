"""A meter that is on another phase than its file says, or whose power has the wrong sign.

Both show when its voltage is regressed on its nearest neighbours' and on its own power.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from feederlens.estimation import noise
from feederlens.estimation.diagnosis.examination import FINEST_V, Examination
from feederlens.estimation.diagnosis.findings import Finding, Suspect
from feederlens.estimation.diagnosis.remedies import Flip, Move, Period
from feederlens.grid.feeder import PHASES

NEIGHBOURS = 4
CLOSER = 0.8  # another phase is suspect if it leaves less than this of the scatter that the declared one does
RISE_SIGMAS = 2.0  # a low bar, as the refit judges
MOST_SUSPECTS = 3


class _Likeness(NamedTuple):
    scatter_v: float
    volts_per_kw: float  # of its own import
    sigma_per_kw: float


def miswired(seen: Examination) -> Iterator[Suspect]:
    tree, start = seen.tree, seen.readings.time[0]
    feeds = np.pad(tree.feeds, ((0, 0), (0, 3))).astype(float)
    apart = feeds.sum(0)[:, None] + feeds.sum(0) - 2 * feeds.T @ feeds
    usable = np.isfinite(seen.values[..., 0]).mean(axis=0) > 0.5
    moved, turned = [], []
    for own, (meter, phase) in enumerate(tree.connections):
        by_phase = {}
        for other, name in enumerate(PHASES):
            near = np.flatnonzero((seen.phase == other) & usable & (np.array(seen.meters) != meter.id))
            if likeness := _regress(
                seen, own, near[np.argsort(apart[own, near], kind="stable")[:NEIGHBOURS]]
            ):
                by_phase[name] = likeness
        if not (declared := by_phase.get(phase)):
            continue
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
            yield Suspect(finding, Move(meter.id, Period(), phases))

    for _, own, volts_per_kw in sorted(turned, reverse=True)[:MOST_SUSPECTS]:
        meter, phase = tree.connections[own]
        for phases in dict.fromkeys((phase, meter.phases)):  # one current transformer, or the whole meter
            detail = (
                f"Its power has the wrong sign on {phases}: its voltage rises by {volts_per_kw:.2f} V for "
                "each kW that it reports importing."
            )
            finding = Finding("fault", "reversed", meter.id, start, detail)
            yield Suspect(finding, Flip(meter.id, Period(), phases))


def _regress(seen: Examination, own: int, neighbours: np.ndarray) -> _Likeness | None:
    values = seen.values
    houses = neighbours[neighbours < len(seen.tree.phase)]  # the head's power is no more than the sum of all
    watts = np.nan_to_num(values[:, houses, 1])
    columns = np.column_stack([values[:, own, 1] / 1000, values[:, neighbours, 0], watts / 1000])
    known = np.isfinite(columns).all(axis=1) & np.isfinite(values[:, own, 0])
    if not len(neighbours) or known.sum() < 5 * columns.shape[1] or not noise.varies(columns[known])[0]:
        return None
    columns = np.column_stack([columns[known] - columns[known].mean(axis=0), np.ones(known.sum())])
    volts = values[known, own, 0]
    # Spikes, the neighbours' too, would steer the first fit. They stand out against the neighbours' level.
    rough = np.column_stack([volts, columns[:, 1 : 1 + len(neighbours)]])
    rough -= np.median(rough, axis=0)
    apart = np.abs(rough - np.median(rough, axis=1, keepdims=True)).max(axis=1)
    sound = apart <= np.quantile(apart, 0.97)
    inverse = np.linalg.pinv(columns[sound].T @ columns[sound], hermitian=True)
    slopes = inverse @ columns[sound].T @ volts[sound]
    scatter_v = max(float(np.std((volts - columns @ slopes)[sound])), FINEST_V)
    return _Likeness(scatter_v, float(slopes[0]), scatter_v * float(np.sqrt(inverse[0, 0])))
