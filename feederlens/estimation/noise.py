"""Each voltmeter's noise, as a fit finds it in its residuals. The rules are those of `measurements`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from feederlens.estimation.tree_flow import tree_flow
from feederlens.measurements import bad_data, meter_errors
from feederlens.network.arrays import Bools, Complexes, Floats, Ints
from feederlens.network.reduction import Tree
from feederlens.network.sensors import Sensor
from feederlens.powerflow.zbus import ZBus

LEAST_REDUNDANCY = 1e-3  # of one reading: with less, a voltmeter has no other to be compared with
RESTLESS_HOME = 9.0  # times a usual home's variance: one with a car and a heat pump swings thrice as far
MOST_FITTED_SHARE = 0.5  # of the readings: the correction for the unknowns at most doubles a variance


def voltmeters(tree: Tree) -> list[Sensor]:
    """The sensor of each connection, and then the head's for each of the three phases."""
    return [*(meter for meter, _ in tree.connections), *[tree.feeder.head.sensor] * 3]


def power_gain_sigmas(tree: Tree) -> Floats:
    """(connections,): the standard deviation of each meter's fixed error in power, as a share."""
    return meter_errors.relative_sigma([meter.power_accuracy_pct for meter, _ in tree.connections])


def snapshot_variance(
    tree: Tree, zbus: ZBus, power_va: Complexes, tick_s: float = math.inf, *, common_mode: bool = False
) -> Floats:
    """(ticks, `voltmeters`) in V²: how far those that read snapshots are from the mean over the tick.

    `common_mode` is for a method that fits the head's voltage, which then takes up what the snapshots share.
    """
    with_head_ohm = np.pad(zbus.matrix.T, ((0, 0), (0, 3)))
    nominal_v = tree.feeder.nominal_voltage_v
    return meter_errors.snapshot_variance(
        voltmeters(tree), with_head_ohm, power_va, nominal_v, tick_s, common_mode=common_mode
    )


def allowed_variances(tree: Tree, impedance_ohm: Complexes) -> Floats:
    """(`voltmeters`,) in V²: what each one's class allows, and its snapshots under unknown loads."""
    classes_pct = [sensor.voltage_accuracy_pct for sensor in voltmeters(tree)]
    unknown_va = np.full((1, len(tree.phase)), np.nan, complex)
    snapshot_v2 = snapshot_variance(tree, tree_flow(tree, impedance_ohm).zbus, unknown_va)[0]
    return np.asarray(meter_errors.voltage_variance(classes_pct, tree.feeder.nominal_voltage_v) + snapshot_v2)


class VoltmeterNoise:
    """Arrays are (voltmeters,). Each variance starts at what its meter's class allows."""

    def __init__(self, sensors: Sequence[Sensor], read_v: Floats, nominal_voltage_v: float) -> None:
        self._ids = [sensor.id for sensor in sensors]
        self.step_v = meter_errors.rounding_steps_v(read_v)
        classes_pct = [sensor.voltage_accuracy_pct for sensor in sensors]
        self.class_v2 = meter_errors.voltage_variance(classes_pct, nominal_voltage_v, self.step_v)
        self.variance_v2 = self.class_v2

    def update(
        self, squares: Floats, expected: Floats, ticks: Ints, unknowns: float, least_v: float = 0
    ) -> None:
        """One round of variance component estimation: σ² ← σ²·Σ(W·r)² / Σ diag(W), over a voltmeter's ticks.

        W is a tick's weight matrix with its states eliminated, and r its residuals. The two sums are
        `squares` and `expected`. The unknowns and the offsets absorb some of the noise too, which is allowed
        for.
        """
        redundancy = self.variance_v2 * expected
        if (seen := redundancy > LEAST_REDUNDANCY).any():
            fitted = min(MOST_FITTED_SHARE, (unknowns / 3 + len(ticks)) / redundancy.sum())
            found_v2 = self.variance_v2 * squares / np.where(seen, expected, np.nan) / (1 - fitted)
            found_v2 = np.maximum(found_v2, least_v**2)
            self.variance_v2 = meter_errors.noise_variance(found_v2, ticks, self.class_v2, self.step_v)

    def misfit_meters(self, spiky: Bools, unread_v2: float = 0.0) -> list[str]:
        """Those that are noisier than their class and the loads that nobody reads allow, or `spiky`."""
        noisy = bad_data.misfits(self.variance_v2, self.class_v2 + RESTLESS_HOME * unread_v2)
        return [self._ids[at] for at in np.flatnonzero(noisy | spiky)]
