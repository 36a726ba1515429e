"""How far readings are from what a tree's impedances predict for their loads."""

from __future__ import annotations

import numpy as np

from feederlens.estimation.tree_flow import tree_flow
from feederlens.measurements.pseudo_measurements import complete_power
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools, Complexes, Floats, median
from feederlens.network.reduction import Tree, used_phases


def voltage_errors(tree: Tree, impedance_ohm: Complexes | None, readings: Readings, known: Bools) -> Floats:
    """(ticks, connections): each voltage read, less the one predicted without it. NaN where there is none.

    The prediction starts from the head's voltage, or where that was not read from the mean of the phase's
    other voltmeters. Each voltmeter's constant offset is taken from the `known` ticks. With no impedances,
    there are no drops.
    """
    meters, nominal_v = readings.meters, tree.feeder.nominal_voltage_v
    volts, head_v = meters.voltage_v[:, tree.columns], readings.head.voltage_v.copy()
    unread = np.isnan(head_v)
    for phase in range(3):
        level = median(volts[unread[:, phase]][:, tree.phase == phase], axis=1) if phase in tree.phase else 0
        head_v[unread[:, phase], phase] = np.where(level > 0, level, nominal_v)
    if impedance_ohm is None:
        error = volts - head_v[:, tree.phase]
    else:
        (power, *_), _ = complete_power(
            meters.active_power_w[:, tree.columns], meters.reactive_power_var[:, tree.columns], nominal_v
        )
        error = volts - tree_flow(tree, impedance_ohm).magnitudes(power, head_v)
    for phase in used_phases(tree):
        on, headless = tree.phase == phase, unread[:, phase]
        own = error[:, on]
        for ticks, between_meters in ((~headless, False), (headless, True)):
            if between_meters and (ticks & known).any():
                own[ticks] -= median(own[ticks], axis=1)[:, None]
            if not (ticks & known).any():
                own[ticks] = np.nan
                continue
            own[ticks] -= median(own[ticks & known], axis=0)
            if between_meters:
                own[ticks] = _less_the_others(own[ticks])
        error[:, on] = own
    return error


def _less_the_others(error_v: Floats) -> Floats:
    others = np.isfinite(error_v).sum(axis=1, keepdims=True) - 1
    theirs_v = np.nansum(error_v, axis=1, keepdims=True) - error_v
    return np.asarray(error_v - theirs_v / np.where(others > 0, others, np.nan))
