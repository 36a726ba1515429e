"""Operating envelopes at each tick of a record, and what the record shows to be amiss."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import numpy as np

from feederlens.errors import counted, named, warn
from feederlens.measurements.pseudo_measurements import DEFAULT_POWER_FACTOR
from feederlens.measurements.readings import Readings, check_match
from feederlens.measurements.results import CUT_OFF, NO_METER, Results
from feederlens.network.feeder import Feeder
from feederlens.planning.agreement import DISPUTED, agreement, marks
from feederlens.planning.envelopes.limits import (
    BLIND,
    FALLBACK,
    IN_DISPUTE,
    NOT_FLEXIBLE,
    SHARES,
    Envelopes,
    Limits,
)
from feederlens.planning.network import UNSURE, Network

__all__ = ["BLIND", "FALLBACK", "NOT_FLEXIBLE", "SHARES", "Envelopes", "Limits", "envelopes"]


def envelopes(
    model: Feeder,
    readings: Readings,
    min_voltage_v: float,
    max_voltage_v: float,
    *,
    share: str = "proportional",
    head_margin_v: float = 0.0,
    head_range_v: tuple[float, float] | None = None,
    progress: Callable[[int], None] = lambda _: None,
) -> Results:
    """`export_limit_w` and `import_limit_w` at each tick, with what binds them as the status."""
    check_match(model, readings)
    engine = Envelopes(
        model,
        min_voltage_v,
        max_voltage_v,
        share=share,
        head_margin_v=head_margin_v,
        head_range_v=head_range_v,
    )
    limits_w = np.empty((2, len(readings), len(model.connections)))
    status = np.empty(limits_w.shape[1:], dtype=object)
    network = Network(model)
    agreed = agreement(network, readings)
    texts = {text: text for text in (NOT_FLEXIBLE, NO_METER, CUT_OFF)}  # each is held only once
    causes: list[str] = []
    counts: Counter[str] = Counter()
    for tick in range(len(readings)):
        found = engine.at(readings.meters[tick : tick + 1], readings.head[tick : tick + 1])
        limits_w[:, tick] = found.export_limit_w, found.import_limit_w
        for text in set(found.status) - texts.keys():
            rest = text.removeprefix(marks(True, False))
            texts[text] = marks(rest != text or not agreed.model, not agreed.loads) + rest
        status[tick] = [texts[text] for text in found.status]
        counts.update(mark for mark in (BLIND, IN_DISPUTE) if any(mark in text for text in found.status))
        counts.update(stale=int(found.fallback), unsure=int(any(t.startswith(UNSURE) for t in found.status)))
        causes += [found.broken] * bool(found.broken)
        progress(1)

    for note in (*engine.notes, *agreed.notes, *_reading_notes(model, readings)):
        warn(note)
    if counts["unsure"] and agreed.model and not network.unsure:
        ticks = counted(counts["unsure"], "tick")
        warn(f"For a while the model does not give the voltages read, so the limits of {ticks} are unsure.")
    volts = network.supplied_channels(readings.meters).voltage_v
    outside = ((volts < min_voltage_v) | (volts > max_voltage_v)) & ~agreed.apart
    if count := int(outside.any(axis=1).sum()):
        warn(f"A voltage read is already outside the band at {counted(count, 'tick')}.")
    if counts[IN_DISPUTE]:
        warn(DISPUTED.format(counted(counts[IN_DISPUTE], "tick")))
    if counts["stale"]:
        warn(
            f"No voltage shows the head's at {counted(counts['stale'], 'tick')}, so the limits fall back."
            + f" At {counts[BLIND]:,} they are zero: give the head's range." * bool(counts[BLIND])
        )
    if causes:
        warn(
            f"No limit is safe at {counted(len(causes), 'tick')} of {len(readings):,}: the band or a rating "
            f"is already broken with all flexible customers idle. First cause: {causes[0]}."
        )
    return Results(readings.time, {"export_limit_w": limits_w[0], "import_limit_w": limits_w[1]}, status)


def _reading_notes(model: Feeder, readings: Readings) -> list[str]:
    meters = [meter for meter, _ in model.connections]
    no_watts, no_var = (
        np.isnan(each).sum(axis=0) * [meter.metered for meter in meters]
        for each in (readings.meters.active_power_w, readings.meters.reactive_power_var)
    )
    notes = []
    if ids := [m.id for m, gap in zip(meters, no_watts, strict=True) if gap and not m.flexible]:
        notes.append(f"Where {named(ids)}, not flexible, read no power, room is kept for the whole fuse.")
    if ids := [m.id for m, gap in zip(meters, no_var, strict=True) if gap and m.min_power_factor is None]:
        notes.append(
            f"Where {named(ids)} read no reactive power, the limits hold for power factors down to "
            f"{DEFAULT_POWER_FACTOR:g}. Give min_power_factor to change that."
        )
    return notes
