"""The recorded period as a loading that the power flow can solve: no gaps, and a voltage at the source."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.errors import InputError, counted, named
from feederlens.measurements.bad_data import plausible_voltages, series_spikes
from feederlens.measurements.pseudo_measurements import complete_power
from feederlens.measurements.readings import Channels, Readings, check_match, time_texts
from feederlens.network.arrays import Complexes, Floats, Ints, Times
from feederlens.planning.agreement import DISPUTED, agreement, marks
from feederlens.planning.compliance.means import Windows
from feederlens.planning.network import Network

WEEK = np.timedelta64(167, "h")  # from the first tick to the last, if they are up to an hour long
MOSTLY_READ = 0.5  # the share of its ticks below which a connection's load is a guess


@dataclass(frozen=True, eq=False)
class Period:
    time: Times
    power_va: Complexes  # (ticks, connections), over the network's connections
    source_v: Floats  # (ticks, 3)
    source_error_v: Floats  # (ticks, 3): zero where the head read means, and is not disputed

    def take(self, ticks: Ints) -> Period:
        return Period(
            self.time[ticks], self.power_va[ticks], self.source_v[ticks], self.source_error_v[ticks]
        )

    def when(self, tick: int) -> str:
        return time_texts(self.time[[tick]])[0]


def recorded(network: Network, readings: Readings) -> tuple[Period, list[str], str]:
    """The period, notes on what was filled in, left out or is amiss, and what each status starts with."""
    check_match(network.model, readings)
    nominal_v = network.model.nominal_voltage_v
    volts, watts, var = vars(network.supplied_channels(readings.meters)).values()
    power = complete_power(watts, var, nominal_v)[0].values
    found = network.source_range(Channels(volts, power.real, power.imag), readings.head)
    (low_v, high_v), disputed = found.range_v, found.disputed
    usable = np.isfinite(watts).any(axis=1) & np.isfinite(low_v + high_v).all(axis=1)
    # The spike is the head's own, or that of one or two customers who stand in for it or dispute it. Where
    # only a power leaps, the tick stays: that load may be what breaks a limit.
    head_v = plausible_voltages(readings.head.voltage_v, nominal_v)
    inferred = disputed | np.isnan(head_v[:, network.phases_in_use]).any(axis=1)
    spikes = usable & inferred
    if spikes.any():
        for series_v in (np.hstack([low_v, high_v]), np.hstack([head_v, volts])):
            spikes &= series_spikes(series_v).any(axis=1)
    if not (kept := usable & ~spikes).any():
        raise InputError("No tick has both a customer's power and a voltage on each phase in use.")

    time, gaps, stood_in = readings.time[kept], np.isnan(watts[kept]), inferred & kept & ~disputed
    counts = (
        ((~usable).sum(), "tick", "Left out: {} with no power, or no voltage on a phase in use."),
        (stood_in.sum(), "tick", "The customers' voltages stand in for the head's at {}."),
        ((disputed & kept).sum(), "tick", DISPUTED),
        (spikes.sum(), "tick", "Left out: {} with a spike in the head's voltage, or in one that shows it."),
        (gaps.sum(), "row", "Power is missing in {}. The last reading or the usual power stands in."),
        (
            (np.isnan(var[kept]) & ~gaps).sum(),
            "row",
            "Reactive power is empty in {}, and a usual one stands in.",
        ),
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
