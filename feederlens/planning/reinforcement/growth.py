"""How far demand can grow before some voltage of the recorded period falls to the limit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederlens.network.arrays import Complexes, Floats
from feederlens.planning.period import Period
from feederlens.powerflow.solver import PowerFlow

HARDEST = 8  # ticks that are solved in full
MOST_ROOM = 1000.0  # times today's demand: a limit further off than this is never reached
PRECISION = 1e-4


class Room(NamedTuple):
    factor: float  # times today's demand; below 1 if the limit is already passed
    tick: int
    connection: int  # whose voltage is then the lowest


def grown(power_va: Complexes, factor: float) -> Complexes:
    """Only what is imported grows."""
    return np.where(power_va.real > 0, factor * power_va, power_va)


def linear_room(flow: PowerFlow, period: Period, min_voltage_v: float) -> Floats:
    """(ticks,): the factor by a linear drop, which serves to rank ticks and wirings."""
    source_v = period.source_v[:, flow.phase]
    imports = period.power_va.real > 0
    amps = (flow.currents(period.power_va * part, source_v + 0j) for part in (imports, ~imports))
    growing_v, fixed_v = (flow.zbus.drops(each).real for each in amps)
    allowed_v = source_v - fixed_v - min_voltage_v
    return np.asarray((allowed_v / np.maximum(growing_v, 1e-9)).min(axis=1))


def exact_room(flow: PowerFlow, period: Period, min_voltage_v: Floats | float) -> Room:
    """By exact power flow: found on the hardest ticks, and checked on all. A limit may be (connections,)."""
    ticks = np.argsort(linear_room(flow, period, float(np.max(min_voltage_v))))[:HARDEST]

    def spare_v(factor: float) -> Floats:
        volts = np.abs(flow.phasors(grown(period.power_va[ticks], factor), period.source_v[ticks]))
        return np.asarray(np.nan_to_num(volts) - min_voltage_v)

    while True:
        low, high = 0.0, 1.0
        while spare_v(high).min() >= 0:
            if high > MOST_ROOM:
                return Room(np.inf, 0, 0)
            low, high = high, 2 * high
        while high - low > PRECISION * max(low, 1):
            middle = (low + high) / 2
            low, high = (middle, high) if spare_v(middle).min() >= 0 else (low, middle)
        spare = (np.nan_to_num(voltages(flow, period, low)) - min_voltage_v).min(axis=1)
        harder = np.setdiff1d(np.argsort(spare)[: min(HARDEST, (spare < 0).sum())], ticks)
        if not len(harder) or low == 0:
            row, connection = np.unravel_index(spare_v(low).argmin(), (len(ticks), len(flow.phase)))
            return Room(low, int(ticks[row]), int(connection))
        ticks = np.union1d(ticks, harder)


def voltages(flow: PowerFlow, period: Period, factor: float) -> Floats:
    power = grown(period.power_va, factor)
    return flow.magnitudes(power, period.source_v)
