"""The peaks that a long mean hides. The voltage band is for means of ten minutes."""

from __future__ import annotations

import numpy as np

from feederlens.measurements.meter_errors import APPLIANCE_VA, SOURCE_SWING, SWITCHING_S
from feederlens.network.arrays import Complexes, Floats
from feederlens.planning.compliance.means import WINDOW_MS
from feederlens.powerflow.zbus import ZBus


def hidden_variance_v2(zbus: ZBus, power_va: Complexes, nominal_v: float, tick_s: float) -> Floats:
    """(ticks, connections): how far a voltage's ten-minute mean is from its mean over a longer tick.

    The loads switch as in `meter_errors.snapshot_variance`, so that a time T holds the share
    s(T) = T / (T + T₀) of their variance. What lies within the tick, but not within ten minutes, is

        variance = (s(T) − s(600 s)) · (Σ Re(Z)²·A·|S| / V² + the source's own).

    It is zero for ticks of ten minutes or less, and for a lone tick, whose length is not known.
    """
    within_tick, within_window = (1 / (1 + SWITCHING_S / each) for each in (tick_s, WINDOW_MS / 1000))
    if within_tick <= within_window or np.isinf(tick_s):
        return np.zeros(power_va.shape)
    swing_a2 = APPLIANCE_VA * np.abs(power_va) / nominal_v**2
    whole_v2 = swing_a2 @ np.square(zbus.matrix.real).T + (SOURCE_SWING * nominal_v) ** 2
    return np.asarray((within_tick - within_window) * whole_v2)
