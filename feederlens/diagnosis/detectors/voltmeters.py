"""A meter that is stuck, or whose voltage is off by more than its class."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from feederlens.diagnosis.corrections import Offset, Period, Silence
from feederlens.diagnosis.hypotheses import Hypothesis
from feederlens.diagnosis.residuals import Examination
from feederlens.measurements.findings import Finding

STUCK_READINGS = 24
STUCK_STEPS, STUCK_V = 3, 1.5  # the others must move by this many of its steps meanwhile, and by this much


def stuck_meter(seen: Examination) -> Hypothesis | None:
    """The first meter whose voltage stays the same while the others on its phase move."""
    for own, meter in enumerate(seen.meters):
        ticks = np.flatnonzero(np.isfinite(seen.values[:, own, 0]))
        volts = seen.values[ticks, own, 0]
        edges = np.flatnonzero(np.diff(volts, prepend=np.nan, append=np.nan))
        runs = [ticks[edges[at] : edges[at + 1]] for at in np.flatnonzero(np.diff(edges) >= STUCK_READINGS)]
        others = np.flatnonzero((seen.phase == seen.phase[own]) & (np.array(seen.meters) != meter))
        if not runs or not len(others):
            continue
        steps = np.diff(np.unique(volts))
        enough_v = max(STUCK_V, STUCK_STEPS * min(steps.min(initial=np.inf), 1.0) if len(steps) else 0)
        level = seen.level_v(others)
        moves = [np.ptp(np.quantile(level[run], [0.1, 0.9])) for run in runs]
        # Everything moves against a head that is truly steady, as a simulated one may be.
        runs = [run for run, move in zip(runs, moves, strict=True) if move > enough_v]
        if not runs or (meter == seen.feeder.head.meter and meter not in seen.misfit_meters):
            continue
        time_ms = seen.readings.time_ms
        periods = [
            Period(time_ms[run[0]], math.inf if run[-1] == ticks[-1] else time_ms[run[-1]] + 1)
            for run in runs
        ]
        period = Period(periods[0].start_ms, periods[-1].end_ms)
        until = None if period.ongoing else seen.readings.time[runs[-1][-1] + 1]
        detail = (
            f"Its voltage stayed at {seen.values[runs[0][0], own, 0]:g} V for {len(runs[0]):,} readings, "
            f"while the others on its phase moved by {max(moves):.1f} V."
        )
        finding = Finding("fault", "stuck", meter, seen.readings.time[runs[0][0]], detail, until)
        return Hypothesis(finding, Silence(meter, period, tuple(periods)))
    return None


def offsets(seen: Examination) -> Iterator[Hypothesis]:
    """Offsets are relative to the middle voltmeter of a phase, which may itself be off by its own class."""
    feeder = seen.feeder
    classes = [meter.voltage_accuracy_pct for meter, _ in seen.tree.connections]
    allowed_v = np.append(classes, [feeder.head.voltage_accuracy_pct] * 3) / 100 * feeder.nominal_voltage_v
    used = np.isfinite(seen.error_v).any(axis=0)
    told = set()
    for own in np.flatnonzero(used):
        peers = used & (seen.phase == seen.phase[own])
        offset_v, meter = seen.offset_v[own], seen.meters[own]
        if (
            peers.sum() > 2
            and abs(offset_v) > allowed_v[own] + np.median(allowed_v[peers])
            and meter not in told
        ):
            told.add(meter)
            detail = (
                f"Its voltage reads {abs(offset_v):.1f} V {'high' if offset_v > 0 else 'low'} at any load, "
                f"against the others on its phase. Its class allows {allowed_v[own]:.1f} V."
            )
            finding = Finding("fault", "voltage-offset", meter, seen.readings.time[0], detail)
            yield Hypothesis(finding, Offset(meter, Period()))
