"""Reactive power with the wrong sign. The voltages hardly show it, yet it moves resistances by a tenth."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from feederlens.diagnosis import thresholds
from feederlens.diagnosis.residuals import Residuals
from feederlens.errors import named
from feederlens.measurements.findings import Finding
from feederlens.network.reduction import used_phases


def reactive_signs(residuals: Residuals) -> Iterator[Finding]:
    """The meters whose reactive power the head's balance wants the other way round.

    A meter that reports Q where it draws −Q leaves an excess of −2·Q, so adding 2·Q would make it steady.
    """
    real = np.array([meter.metered for meter, _ in residuals.tree.connections])
    head, found = residuals.feeder.head.meter, list[str]()
    for phase in used_phases(residuals.tree):
        on = np.flatnonzero(real & (residuals.tree.phase == phase))
        read_var, excess_var = residuals.values[:, on, 2], residuals.excess_va[:, phase].imag
        known = np.isfinite(excess_var + read_var.sum(axis=1))
        before = excess_var[known].std() if known.sum() >= thresholds.REACTIVE_TICKS else 0
        if before < thresholds.REACTIVE_SPREAD_VAR:
            continue
        turned = np.column_stack([read_var[known], read_var[known].sum(axis=1)])  # each, and then all
        after = (excess_var[known, None] + 2 * turned).std(axis=0)
        if after.min() < thresholds.REACTIVE_LEFT_SHARE * before:
            found.append([*(residuals.meters[each] for each in on), head][after.argmin()])
    if found:
        where = "the head or at all the meters" if head in found else named(found)
        detail = (
            f"Reactive power seems to have the wrong sign at {where}: the head's balance is out by twice it. "
            "Lagging is positive."
        )
        yield Finding(
            "fault", "wrong-ratio", head if head in found else found[0], residuals.readings.time[0], detail
        )
