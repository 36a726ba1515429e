"""The recorded period as a loading that the power flow can solve: no gaps, and a voltage at the head."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.errors import InputError, counted, named
from feederlens.measurements.readings import Readings, check_match, time_texts
from feederlens.network.arrays import Bools, Complexes, Floats, Ints, Times, hold_last
from feederlens.planning.agreement import agreement, marks
from feederlens.planning.compliance.means import Windows
from feederlens.planning.head_voltage import DISPUTED, sight
from feederlens.planning.network import Network

WEEK = np.timedelta64(167, "h")  # from the first tick to the last, if they are up to an hour long
SPIKE = 0.02  # of nominal: about one step of a tap changer, which does not step straight back
MOSTLY_READ = 0.5  # the share of its ticks below which a connection's load is a guess


@dataclass(frozen=True, eq=False)
class Period:
    time: Times
    power_va: Complexes  # (ticks, connections), over the network's connections
    head_v: Floats  # (ticks, 3)
    head_error_v: Floats  # (ticks, 3): zero where the head was read, and not disputed

    def take(self, ticks: Ints) -> Period:
        return Period(self.time[ticks], self.power_va[ticks], self.head_v[ticks], self.head_error_v[ticks])

    def when(self, tick: int) -> str:
        return time_texts(self.time[[tick]])[0]


def recorded(network: Network, readings: Readings) -> tuple[Period, list[str], str]:
    """The period, notes on what was filled in, left out or is amiss, and what each status starts with."""
    check_match(network.model, readings)
    volts, watts, var = np.moveaxis(readings.meters.stack()[:, network.columns], -1, 0)
    power = hold_last(watts + 1j * np.nan_to_num(var), np.full(watts.shape[1], np.nan))
    known = np.isfinite(power).sum(axis=1, keepdims=True)
    power = np.where(np.isnan(power), np.nansum(power, axis=1, keepdims=True) / np.maximum(known, 1), power)
    filled = np.stack([volts, power.real, power.imag], axis=-1)
    (low_v, high_v), disputed, _, _ = sight(network, filled, readings.head.voltage_v)
    usable = np.isfinite(watts).any(axis=1) & np.isfinite(low_v + high_v).all(axis=1)
    # The spike is the head's own, or that of one or two customers who stand in for it or dispute it. Where
    # only a power leaps, the tick stays: that load may be what breaks a limit.
    inferred, size_v = (high_v > low_v).any(axis=1), SPIKE * network.model.nominal_voltage_v
    read_v = np.hstack([readings.head.voltage_v, volts])
    spikes = usable & inferred & _leaps(np.hstack([low_v, high_v]), size_v) & _leaps(read_v, size_v)
    if not (kept := usable & ~spikes).any():
        raise InputError("No tick has both a customer's power and a voltage on each phase in use.")

    time, gaps, stood_in = readings.time[kept], np.isnan(watts[kept]), inferred & kept & ~disputed
    counts = (
        ((~usable).sum(), "tick", "Left out: {} with no power, or no voltage on a phase in use."),
        (stood_in.sum(), "tick", "The customers' voltages stand in for the head's at {}."),
        ((disputed & kept).sum(), "tick", DISPUTED),
        (spikes.sum(), "tick", "Left out: {} with a spike in the head's voltage, or in one that shows it."),
        (gaps.sum(), "row", "Power is missing in {}. The last reading stands in, or else the others' mean."),
        ((np.isnan(var[kept]) & ~gaps).sum(), "row", "Reactive power is empty in {}, and taken as zero."),
    )
    notes = [text.format(counted(int(count), noun)) for count, noun, text in counts if count]
    if guessed := [network.connections[at].meter.id for at in np.flatnonzero(gaps.mean(0) > MOSTLY_READ)]:
        notes.append(f"The load of {named(guessed)} is mostly not read, so these results are unsure.")
    if time[-1] - time[0] < WEEK:
        notes.append("The record is shorter than a week, so it may well miss the hardest hours.")
    if (windows := Windows(readings)).coarse:
        notes.append(f"Readings {windows.step_ms / 60_000:g} minutes apart hide the peaks between them.")
    agreed = agreement(network, readings)
    period = Period(time, power[kept], (low_v + high_v)[kept] / 2, (high_v - low_v)[kept] / 2)
    prefix = marks(network.unsure or not agreed.model, bool(guessed) or not agreed.loads)
    return period, notes + agreed.notes, prefix


def _leaps(volts: Floats, size_v: float) -> Bools:
    """The ticks at which a column leaps away and straight back, or leaps at the first or the last."""
    if len(volts) < 3:
        return np.zeros(len(volts), bool)
    around = np.pad(volts, ((1, 1), (0, 0)), "reflect")
    rise, fall = volts - around[:-2], volts - around[2:]
    return np.asarray(((rise * fall > 0) & (np.minimum(np.abs(rise), np.abs(fall)) > size_v)).any(axis=1))
