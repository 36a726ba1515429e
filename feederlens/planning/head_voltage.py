"""The head's voltage: as read, or else as the customers' readings show it."""

from __future__ import annotations

import numpy as np

from feederlens.grid.arrays import Floats
from feederlens.planning.network import Network
from feederlens.voltage.sectors import LOWEST_VOLTAGE, SIGMAS

WITNESSES = 3  # the meters that know it best; their median outvotes one spike
DEFAULT_POWER_FACTOR = 0.9  # where reactive power is neither read nor limited
DEFAULT_RATIO = float(np.tan(np.arccos(DEFAULT_POWER_FACTOR)))


def head_range(network: Network, meters: Floats, head_v: Floats) -> Floats:
    """(2, ticks, 3): the lowest and the highest. NaN where nobody on a phase in use read a voltage.

    `meters` is (ticks, connections, 3): voltage, active and reactive power. `head_v` is (ticks, 3).
    """
    nominal_v = network.model.nominal_voltage_v
    head_v = network.plausible(head_v)
    head_v[np.isnan(head_v) & ~np.isin(range(3), network.phase)] = nominal_v
    found = np.stack([head_v, head_v])
    ticks = np.flatnonzero(np.isnan(head_v).any(axis=1))
    if not len(ticks):
        return found
    volts, watts, var = np.moveaxis(meters[ticks], -1, 0)
    volts = network.plausible(volts)
    power = np.nan_to_num(watts) + 1j * np.nan_to_num(var)
    unknown_va = np.where(np.isnan(var), DEFAULT_RATIO * np.abs(power), 0)
    unknown_a = np.where(
        np.isnan(watts), network.fuse_a.max(axis=0), unknown_va / (LOWEST_VOLTAGE * nominal_v)
    )

    turn = np.ones(volts.shape, complex)  # each voltage's direction, from its phase's at the head
    for _ in range(3):
        amps = np.conj(power / (np.nan_to_num(volts, nan=nominal_v) * turn))
        drop = amps @ network.coupling_ohm
        turn = np.exp(-1j * np.arcsin(np.clip(drop.imag / np.nan_to_num(volts, nan=nominal_v), -1, 1)))
    seen = (volts * turn + drop).real
    accuracy = np.array([meter.voltage_accuracy_pct / 100 for meter, _ in network.connections])
    width = volts * accuracy / (1 - accuracy) + unknown_a @ np.abs(network.coupling_ohm)
    if network.errors_ohm is not None:
        width += SIGMAS * np.abs(amps) @ np.sqrt(np.square(np.abs(network.errors_ohm)).mean(axis=1)).T

    for phase in np.unique(network.phase):
        columns = np.flatnonzero(network.phase == phase)
        best = columns[np.argsort(width[:, columns], axis=1)[:, :WITNESSES]]
        middle, half = (np.take_along_axis(each, best, 1) for each in (seen, width))
        lows, highs = np.sort(middle - half), -np.sort(-middle - half)
        # Of two witnesses neither can outvote the other, so the range covers both.
        at = (np.maximum(np.isfinite(middle).sum(axis=1) - 1, 0) // 2)[:, None]
        ends = np.stack([np.take_along_axis(each, at, 1)[:, 0] for each in (lows, highs)])
        read = head_v[ticks, phase]
        found[:, ticks, phase] = np.where(np.isnan(read), network.plausible(ends), read)
    return found
