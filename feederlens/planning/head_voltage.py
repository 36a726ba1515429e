"""The head's voltage: as read, as the customers' readings show it, and as it has been lately."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from feederlens.network.arrays import Bools, Floats
from feederlens.planning.network import Network
from feederlens.voltage.sectors import LOWEST_VOLTAGE, SIGMAS

WITNESSES = 3  # the meters that know it best; their median outvotes one spike
DEFAULT_POWER_FACTOR = 0.9  # where reactive power is neither read nor limited
DEFAULT_RATIO = float(np.tan(np.arccos(DEFAULT_POWER_FACTOR)))
TURN_RAD = 0.1  # the most that a voltage turns from its phase's at the head
SLACK_V = 0.5  # beyond the meters' classes, for readings that are not of the same instant
REMEMBERED_TICKS = 1440  # for the fallback: a day of minutes
DRIFT = 0.02  # of nominal, beyond the voltages remembered: about one step of a tap changer
DISPUTED = "The customers' voltages contradict the head's at {}, so there both are allowed for."


class Sighting(NamedTuple):
    range_v: Floats  # (2, ticks, 3): the lowest and the highest; NaN where nobody on a phase read a voltage
    disputed: Bools  # (ticks,): the customers contradict the head's reading, and the range covers both
    apart: Bools  # (ticks, connections): the voltage read is not the model's
    sent_w: Floats  # (ticks, 3): what the head sends by the model, for the powers that were read


def sight(network: Network, meters: Floats, head_v: Floats) -> Sighting:
    """`meters` is (ticks, connections, 3): voltage, active and reactive power. `head_v` is (ticks, 3)."""
    read_v = network.plausible(head_v)
    seen_v, width_v, active_a = _witnesses(network, meters)
    shown_v = np.stack([np.nan_to_num(read_v, nan=network.model.nominal_voltage_v)] * 2)
    for phase in np.unique(network.phase):
        columns = np.flatnonzero(network.phase == phase)
        best = columns[np.argsort(width_v[:, columns], axis=1)[:, :WITNESSES]]
        middle, half = (np.take_along_axis(each, best, 1) for each in (seen_v, width_v))
        lows, highs = np.sort(middle - half), -np.sort(-middle - half)
        # Of two witnesses neither can outvote the other, so the range covers both.
        at = (np.maximum(np.isfinite(middle).sum(axis=1) - 1, 0) // 2)[:, None]
        shown_v[..., phase] = [np.take_along_axis(each, at, 1)[:, 0] for each in (lows, highs)]
    shown_v[:, np.isnan(network.plausible(shown_v)).any(axis=0)] = np.nan

    allowed_v = SLACK_V + np.nan_to_num(read_v) * network.model.head.voltage_accuracy_pct / 100
    disputed = (read_v < shown_v[0] - allowed_v) | (read_v > shown_v[1] + allowed_v)
    low_v, high_v = taken_v = np.where(np.isnan(read_v), shown_v, read_v)
    apart = (seen_v + width_v < (low_v - allowed_v)[:, network.phase]) | (
        seen_v - width_v > (high_v + allowed_v)[:, network.phase]
    )
    both_v = [np.minimum(read_v, shown_v[0]), np.maximum(read_v, shown_v[1])]
    sent_w = active_a @ np.eye(3)[network.phase] * taken_v.mean(axis=0)
    return Sighting(np.where(disputed, both_v, taken_v), disputed.any(axis=1), apart, sent_w)


def _witnesses(network: Network, meters: Floats) -> tuple[Floats, Floats, Floats]:
    """The head's voltage by each connection's word, how far off that may be, and its active current."""
    nominal_v, coupling_ohm = network.model.nominal_voltage_v, network.coupling_ohm
    volts, watts, var = np.moveaxis(meters, -1, 0)
    volts = network.plausible(volts)
    power, size_v = np.nan_to_num(watts) + 1j * np.nan_to_num(var), np.nan_to_num(volts, nan=nominal_v)
    turn = np.ones(volts.shape, complex)  # each voltage's direction, from its phase's at the head
    for _ in range(3):
        amps = np.conj(power) * turn / size_v
        drop_v = amps @ coupling_ohm
        sine = np.clip(drop_v.imag / size_v, -1, 1)
        turn = np.sqrt(1 - sine**2) - 1j * sine

    accuracy = np.array([meter.voltage_accuracy_pct / 100 for meter, _ in network.connections])
    unread_a = np.isnan(watts) * network.fuse_a.max(axis=0)
    reactive_a = np.isnan(var) * DEFAULT_RATIO * np.abs(power) / (LOWEST_VOLTAGE * nominal_v)
    width_v = (
        volts * accuracy / (1 - accuracy)
        + unread_a @ np.abs(coupling_ohm)
        + reactive_a @ (np.abs(coupling_ohm.imag) + TURN_RAD * np.abs(coupling_ohm.real))
        + SIGMAS * np.abs(amps) @ network.sigma_ohm
    )
    return (volts * turn + drop_v).real, width_v, amps.real


def usual_range(seen_v: deque[Floats], nominal_v: float) -> Floats:
    """(2, 3), from some ticks' ranges; NaN if there are none."""
    if not seen_v:
        return np.full((2, 3), np.nan)
    low_v, high_v = np.array(seen_v).swapaxes(0, 1)
    return np.array([low_v.min(axis=0) - DRIFT * nominal_v, high_v.max(axis=0) + DRIFT * nominal_v])
