"""Reactive power with the wrong sign. The voltages hardly show it, yet it moves resistances by a tenth."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from feederlens.diagnosis.residuals import Examination
from feederlens.errors import named
from feederlens.measurements.findings import Finding
from feederlens.network.reduction import used_phases

FEWEST_TICKS = 50
LEAST_VAR = 50.0  # the balance must vary by this much: less moves no impedance
LEFT = 0.5  # of that variation, at the most, once the sign is turned


def reactive_signs(seen: Examination) -> Iterator[Finding]:
    """The meters whose reactive power the head's balance wants the other way round."""
    real = np.array([meter.metered for meter, _ in seen.tree.connections])
    head, suspects = seen.feeder.head.meter, list[str]()
    for phase in used_phases(seen.tree):
        on = np.flatnonzero(real & (seen.tree.phase == phase))
        read_var, excess_var = seen.values[:, on, 2], seen.unmetered_va[:, phase].imag
        known = np.isfinite(excess_var + read_var.sum(axis=1))
        if known.sum() < FEWEST_TICKS or (before := excess_var[known].std()) < LEAST_VAR:
            continue
        turned = np.column_stack([read_var[known], read_var[known].sum(axis=1)])  # each, and then all
        after = (excess_var[known, None] + 2 * turned).std(axis=0)
        if after.min() < LEFT * before:
            suspects.append([*(seen.meters[each] for each in on), head][after.argmin()])
    if suspects:
        where = "the head or at all the meters" if head in suspects else named(suspects)
        detail = (
            f"Reactive power seems to have the wrong sign at {where}: the head's balance is out by twice it. "
            "Lagging is positive."
        )
        yield Finding(
            "fault", "wrong-ratio", head if head in suspects else suspects[0], seen.readings.time[0], detail
        )
