"""Whether a record bears the model out. Limits from a model that it contradicts would only look right."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederlens.errors import counted, named
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools, Floats, hold_last
from feederlens.network.phases import PHASES
from feederlens.planning.head_voltage import sight
from feederlens.planning.network import UNSURE, Network

UNSURE_LOADS = "unsure loads"
HELD_TICKS = 5  # for which a power stands in here; after that it may be anything within the fuse
RUN_TICKS = 3  # spikes do not come so many in a row
LASTING = 0.005  # the share of a connection's ticks in such runs that shows more than a passing event
OFTEN, SEVERAL = 0.05, 4  # the share, and the number, of its ticks that are too many for spikes
UNMETERED = 0.1  # of a phase's load: more than the meters' classes and some street lamps explain
LEAST_UNMETERED_W = 200.0  # on a phase: less moves no voltage
CHUNK_VALUES = 500_000


class Agreement(NamedTuple):
    model: bool  # whether the voltages read are the model's
    loads: bool  # whether the head's power is the customers'
    notes: list[str]
    apart: Bools  # (ticks, connections): where a voltage read is not the model's


def marks(unsure_model: bool, unsure_loads: bool) -> str:
    """What each status starts with."""
    return f"{UNSURE}; " * unsure_model + f"{UNSURE_LOADS}; " * unsure_loads


def agreement(network: Network, readings: Readings) -> Agreement:
    meters = readings.meters.stack()[:, network.columns]
    meters[..., 1:] = _briefly_held(meters[..., 1], meters[..., 2])
    apart, sent_w = np.zeros(meters.shape[:2], bool), np.zeros((len(meters), 3))
    size = max(1, CHUNK_VALUES // len(network.phase))
    for ticks in (slice(start, start + size) for start in range(0, len(meters), size)):
        _, _, apart[ticks], sent_w[ticks] = sight(network, meters[ticks], readings.head.voltage_v[ticks])
    misfit = _misfit_notes(network, apart, np.isfinite(meters[..., 0]))
    unmetered = _unmetered_notes(network, meters[..., 1], readings.head.active_power_w - sent_w)
    return Agreement(not misfit, not unmetered, misfit + unmetered, apart)


def _briefly_held(watts: Floats, var: Floats) -> Floats:
    unread, tick = np.full(watts.shape[1], np.nan), np.arange(len(watts))[:, None]
    last = hold_last(np.where(np.isnan(watts), np.nan, tick), unread)
    rows = np.where(tick - last <= HELD_TICKS, last, tick).astype(np.intp)
    return np.stack([np.take_along_axis(each, rows, 0) for each in (watts, var)], axis=-1)


def _misfit_notes(network: Network, apart: Bools, read: Bools) -> list[str]:
    starts = max(len(apart) - RUN_TICKS + 1, 0)
    runs = np.all([apart[ahead : ahead + starts] for ahead in range(RUN_TICKS)], axis=0).sum(axis=0)
    count, ticks = apart.sum(axis=0), read.sum(axis=0)
    often = (count > OFTEN * ticks) & (count >= SEVERAL)
    # A record too short to tell a spike by is taken at its word.
    wrong = (runs > LASTING * ticks) | often | (2 * count > ticks)
    ids = list(dict.fromkeys(network.connections[at].meter.id for at in np.argsort(-count) if wrong[at]))
    text = (
        f"The model does not give the voltages read at {counted(len(ids), 'meter')}: {named(ids)}. A line, a "
        "meter or a load with no meter is at fault, so these results are unsure. See `feederlens diagnose`."
    )
    return [text] * bool(ids)


def _unmetered_notes(network: Network, watts: Floats, gap_w: Floats) -> list[str]:
    gaps = []
    for phase in np.unique(network.phase):
        load_w = np.abs(watts[:, network.phase == phase]).sum(axis=1)
        if (known := np.isfinite(load_w + gap_w[:, phase])).any():
            mean_w = gap_w[known, phase].mean()
            if abs(mean_w) > max(UNMETERED * load_w[known].mean(), LEAST_UNMETERED_W):
                way = "more" if mean_w > 0 else "less"
                gaps.append(f"{abs(mean_w) / 1000:,.1f} kW {way} on phase {PHASES[phase]}")
    text = (
        f"The head's power is not the customers': on average it is {', '.join(gaps)}. A load has no meter, "
        "or a meter is wired wrongly, so these results are unsure. See `feederlens diagnose`."
    )
    return [text] * bool(gaps)
