"""The peaks that the readings hide: within a long mean, and at homes with no meter."""

from __future__ import annotations

import numpy as np

from feederlens.measurements.meter_errors import APPLIANCE_VA, SOURCE_SWING, SWITCHING_S
from feederlens.network.arrays import Floats
from feederlens.planning.compliance.means import WINDOW_MS
from feederlens.planning.network import Network
from feederlens.planning.period import Period

WINDOW_S = WINDOW_MS / 1000  # the voltage band is for means of this length
# The standard deviations that are kept. Only a few ticks are near the worst, so fewer suffice than for an
# error that all ticks share. A load can leap much further than it can fall, so a dip needs more than a rise.
RISE_SIGMAS, DIP_SIGMAS = 1.5, 2.0
USUAL_WINDOWS = 3  # in a tick of half an hour, which those two are for
MOST_DEEPENING = 2.0  # a band that asks for more is near the feeder's collapse, where no slope holds


def peak_margins_v(network: Network, period: Period, tick_s: float, lowest_v: float) -> Floats:
    """(2, ticks, connections): what to keep below the band's top, and above its bottom, `lowest_v`.

    A load of constant power draws more as its voltage falls. From V·(E − V) = R·P, a watt then costs
    R / (2·V − E), and not R / V_nominal, which deepens a dip at the bottom of the band.
    """
    sigma_v = np.sqrt(_hidden_variance_v2(network, period, tick_s) + period.loads_sigma_v**2)
    slope = (2 * lowest_v - period.source_v[:, network.phase]) / network.model.nominal_voltage_v
    return np.stack([RISE_SIGMAS * sigma_v, DIP_SIGMAS * sigma_v / slope.clip(1 / MOST_DEEPENING, 1)])


def _hidden_variance_v2(network: Network, period: Period, tick_s: float) -> Floats:
    """(ticks, connections): of a voltage's worst ten-minute mean, about its mean over a longer tick.

    The loads switch as in `meter_errors.snapshot_variance`, so that a time T holds the share
    s(T) = T / (T + T₀) of their variance. What lies within the tick, but not within ten minutes, is

        variance = (s(T) − s(600 s)) · (Σ Re(Z)²·A·|S| / V² + the source's own).

    The largest of m normal values grows about as √ln(1 + m), so that is scaled for the tick's m windows. It
    is zero for ticks of ten minutes or less, and for a lone tick, whose length is not known.
    """
    if not WINDOW_S < tick_s < np.inf:
        return np.zeros(period.power_va.shape)
    share = tick_s / (tick_s + SWITCHING_S) - WINDOW_S / (WINDOW_S + SWITCHING_S)
    nominal_v = network.model.nominal_voltage_v
    swing_a2 = APPLIANCE_VA * np.abs(period.power_va) / nominal_v**2
    whole_v2 = swing_a2 @ np.square(network.flow.zbus.matrix.real).T + (SOURCE_SWING * nominal_v) ** 2
    return np.asarray(share * whole_v2 * np.log1p(tick_s / WINDOW_S) / np.log1p(USUAL_WINDOWS))
