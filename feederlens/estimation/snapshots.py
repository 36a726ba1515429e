"""Voltages that are snapshots, beside powers that are means.

A snapshot at the end of a tick owes as much to the next tick's power as to its own. A fit to its own alone
makes every impedance too small, by about a tenth for quarter hours. Averaging k ticks of both leaves that
mismatch only at their two ends, whenever in a tick the snapshot is taken, so it falls as 1 / k.
"""

from __future__ import annotations

import numpy as np

from feederlens.estimation import thresholds
from feederlens.estimation.noise import voltmeters
from feederlens.measurements.bad_data import series_spikes
from feederlens.measurements.readings import Channels, Readings, tick_seconds
from feederlens.network.arrays import Floats
from feederlens.network.reduction import Tree


def ticks_to_average(tree: Tree, readings: Readings) -> int:
    """1 where most voltmeters read means, or where the record is too short to spare any ticks."""
    snapshots = [sensor.voltage_sampling == "snapshot" for sensor in voltmeters(tree)[:-3]]
    if 2 * sum(snapshots) <= len(snapshots):
        return 1
    most = min(
        thresholds.LONGEST_MEAN_S // tick_seconds(readings.time), len(readings) // thresholds.FEWEST_MEANS
    )
    return int(np.clip(most, 1, thresholds.SNAPSHOTS_AVERAGED))


def averaged(readings: Readings, count: int) -> Readings:
    """The means of each `count` ticks. One that lacks over a quarter of its values is missing."""
    whole = len(readings) // count * count

    def means(values: Floats) -> Floats:
        runs = values[:whole].reshape(-1, count, values.shape[1])
        read = np.isfinite(runs).sum(axis=1)
        return np.asarray(np.nansum(runs, axis=1) / np.where(4 * read >= 3 * count, read, np.nan))

    def channels(read: Channels) -> Channels:
        voltage_v = np.where(series_spikes(read.voltage_v), np.nan, read.voltage_v)
        return Channels(means(voltage_v), means(read.active_power_w), means(read.reactive_power_var))

    return Readings(readings.time[:whole:count], channels(readings.meters), channels(readings.head))
