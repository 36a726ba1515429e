"""Whether a record bears the model out. Limits from a model that it contradicts would only look right."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederlens.errors import counted, named
from feederlens.measurements.bad_data import lasting_misfits
from feederlens.measurements.load_correction import Corrected
from feederlens.measurements.power_balance import imbalances, phase_sums
from feederlens.measurements.pseudo_measurements import SHORT_GAP_TICKS, complete_power
from feederlens.measurements.readings import Channels, Readings
from feederlens.network.arrays import Bools, Floats
from feederlens.network.phases import PHASES
from feederlens.planning.network import UNSURE, Network

UNSURE_LOADS = "unsure loads"
DISPUTED = "The customers' voltages contradict the head's at {}, so there both are allowed for."
CHUNK_VALUES = 500_000


class Agreement(NamedTuple):
    model: bool  # whether the voltages read are the model's
    loads: bool  # whether the head's power is the customers'
    notes: list[str]
    apart: Bools  # (ticks, connections): where a voltage read is not the model's


def marks(unsure_model: bool, unsure_loads: bool) -> str:
    """What each status starts with."""
    return f"{UNSURE}; " * unsure_model + f"{UNSURE_LOADS}; " * unsure_loads


def agreement(network: Network, readings: Readings, loads: Corrected | None = None) -> Agreement:
    """A caller that has corrected the record's `loads` already may pass them."""
    volts, watts, var = vars(network.supplied_channels(readings.meters)).values()
    # A power stands in only through a short gap. After that it may be anything within the fuse.
    power = complete_power(watts, var, network.model.nominal_voltage_v, network.connections)[0]
    held = (power.age > 0) & (power.age <= SHORT_GAP_TICKS) & ~power.unseen
    meters = Channels(
        volts,
        np.where(held, power.values.real, watts),
        np.where(held & np.isfinite(var).any(axis=0), power.values.imag, var),
    )
    loads = loads or network.corrected(power, volts, readings.head)
    meters = network.with_likely_loads(meters, loads)
    apart, sent_w = np.zeros(volts.shape, bool), np.zeros((len(volts), 3))
    size = max(1, CHUNK_VALUES // len(network.phase))
    for ticks in (slice(start, start + size) for start in range(0, len(volts), size)):
        found = network.source_range(meters[ticks], readings.head[ticks], loads.voltage_variance_v2[ticks])
        apart[ticks], sent_w[ticks] = found.apart, found.sent_w
    misfit = _misfit_notes(network, apart, np.isfinite(volts))
    unmetered = _unmetered_notes(network, meters.active_power_w, readings.head.active_power_w - sent_w)
    return Agreement(not misfit, not unmetered, misfit + unmetered, apart)


def _misfit_notes(network: Network, apart: Bools, read: Bools) -> list[str]:
    count, wrong = apart.sum(axis=0), lasting_misfits(apart, read)
    ids = list(dict.fromkeys(network.connections[at].meter.id for at in np.argsort(-count) if wrong[at]))
    text = (
        f"The model does not give the voltages read at {counted(len(ids), 'meter')}: {named(ids)}. A line, a "
        "meter or a load with no meter is at fault, so these results are unsure. See `feederlens diagnose`."
    )
    return [text] * bool(ids)


def _unmetered_notes(network: Network, watts: Floats, excess_w: Floats) -> list[str]:
    excess_w = np.where(np.isnan(phase_sums(watts, network.phase)), np.nan, excess_w)
    accuracy_pct = [meter.power_accuracy_pct for meter, _ in network.connections]
    head_pct = network.model.head.power_accuracy_pct
    gaps = [
        f"{abs(mean_w) / 1000:,.1f} kW {'more' if mean_w > 0 else 'less'} on phase {PHASES[phase]}"
        for phase, mean_w, _ in imbalances(
            excess_w, watts, network.phase, accuracy_pct, head_pct, fewest_ticks=1
        )
    ]
    text = (
        f"The head's power is not the customers': on average it is {', '.join(gaps)}. A load has no meter, "
        "or a meter is wired wrongly, so these results are unsure. See `feederlens diagnose`."
    )
    return [text] * bool(gaps)
