"""The trunk: lines above every voltmeter. They carry the supply's current, so only the sum of the two shows.

Unless a nameplate or a given impedance tells the two apart, that sum is kept as one impedance, the supply's.
The trunk's lines then stay in the model, with none of their own.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from feederlens.estimation.thresholds import LEAST_TRUNK_SHARE
from feederlens.measurements.bad_data import usable_voltages
from feederlens.measurements.meter_errors import FEWEST_TICKS
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools
from feederlens.network.lines import Line, without_impedance
from feederlens.network.phases import as_matrix
from feederlens.network.reduction import Tree, used_phases


def shared_trunk(tree: Tree, readings: Readings) -> Bools:
    """(lines,) among those to be learnt. There are none with a voltmeter at the head."""
    at_head = np.isfinite(readings.head.voltage_v[:, used_phases(tree)]).sum(axis=0) >= FEWEST_TICKS
    if at_head.any():
        return np.zeros(len(tree.lines), bool)
    reads = np.isfinite(usable_voltages(tree, readings)).any(axis=0)
    unknown = np.array([not line.known for line in tree.lines], bool)
    shared = tree.feeds[:, reads].all(axis=1) & (tree.feeds.mean(axis=1) >= LEAST_TRUNK_SHARE)
    return np.asarray(shared & unknown)


def without_trunk(tree: Tree, trunk: Bools) -> Tree:
    lines, members = list(tree.lines), list(tree.members)
    for at in np.flatnonzero(trunk):
        lines[at] = in_supply(lines[at])
        members[at] = (lines[at],)
    return replace(tree, lines=tuple(lines), members=tuple(members))


def in_supply(line: Line) -> Line:
    nothing = as_matrix(np.zeros((len(line.phases), len(line.phases)), complex))
    return replace(without_impedance(line), impedance_ohm=nothing, sigma_ohm=nothing, origin="learnt")
