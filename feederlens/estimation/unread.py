"""What a record does not read of the loads, which decides how a fit must guard itself."""

from __future__ import annotations

import numpy as np

from feederlens.estimation import thresholds
from feederlens.estimation.noise import voltmeters
from feederlens.measurements.meter_errors import BLOCKS
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools, Ints
from feederlens.network.reduction import Tree, used_phases


class Unread:
    def __init__(self, tree: Tree, readings: Readings) -> None:
        meters, head, ticks = readings.meters, readings.head, max(len(readings), 1)
        self._tree, self._head_reads = tree, np.isfinite(head.active_power_w)
        self._gaps = np.isnan(meters.active_power_w[:, tree.columns])
        self.absent: Bools = np.asarray(self._gaps.all(axis=0))  # (connections,): homes with no meter
        # Whether the head's power balance shows what was not read.
        self.balanced = bool(
            (self._head_reads[:, used_phases(tree)].sum(axis=0) > thresholds.MOSTLY * ticks).all()
        )
        no_var = np.isnan(meters.reactive_power_var[:, tree.columns]).sum(axis=0) > thresholds.MOSTLY * ticks
        # (connections,): those whose reactive power is a guess that nothing corrects.
        self.guessed: Bools = no_var & np.isnan(head.reactive_power_var).all()

        # No weight describes an error that many voltmeters share. These are sure to leave one.
        snapshots = any(sensor.voltage_sampling == "snapshot" for sensor in voltmeters(tree))
        self.shared_errors = bool(
            snapshots or self.guessed.any() or (self.absent.any() and not self.balanced)
        )
        # And these may, so that the error bars need the scores of so many blocks.
        maybe = self.shared_errors or no_var.any() or not self.balanced
        self.blocks = BLOCKS if maybe and ticks >= thresholds.SANDWICH_TICKS else 0

    def guessed_lines(self, tree: Tree) -> Bools:
        """(lines,): those on which all reactive power is a guess."""
        return np.asarray(~tree.feeds[:, ~self.guessed].any(axis=1))

    def blind_ticks(self, connections: Ints) -> Bools:
        """(ticks,): where so many of one phase's meters are silent that its current is not known."""
        gaps = self._gaps[:, connections[~self.absent[connections]]]
        many = gaps.sum(axis=1) > thresholds.MOST_UNREAD_SHARE * gaps.shape[1]
        return np.asarray(many & ~self._head_reads[:, self._tree.phase[connections[0]]])
