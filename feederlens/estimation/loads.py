"""The loads that a fit rests on, and their power flow under the impedances of its latest step.

Powers that were not read start as the pseudo-measurements of `measurements`. The head's power balance is
then one more measurement of their sum, and corrects each in proportion to its variance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederlens.estimation.noise import snapshot_variance
from feederlens.estimation.observability import steady_lines
from feederlens.estimation.selection import tick_chunks
from feederlens.estimation.shared_patterns import SharedPatterns
from feederlens.estimation.tree_flow import tree_flow
from feederlens.estimation.unread import Unread
from feederlens.measurements import meter_errors
from feederlens.measurements.power_balance import LOSS_ERROR, phase_sums
from feederlens.measurements.pseudo_measurements import complete_power
from feederlens.measurements.reactive_power import USUAL_VAR_PER_W, VAR_PER_W_SIGMA
from feederlens.measurements.readings import Readings, tick_seconds
from feederlens.network.arrays import Complexes, Floats, by_column, finite, squared_size
from feederlens.network.reduction import Tree
from feederlens.powerflow.solver import PowerFlow

LOSSES_TOLERANCE_V = 0.02  # leaves the losses within 0.01 % of the power
FINEST_TOLERANCE_V = 1e-6  # a hundredth of the least noise that any voltmeter is given
SOURCE_RANGE = (0.1, 10.0)  # of nominal, for a fitted head voltage: absurd readings must not overflow
LARGEST_VARIANCE_A2 = 1e12  # likewise


class Solution(NamedTuple):
    voltage_v: Complexes  # (ticks, connections); NaN at a tick with no solution
    current_a: Complexes  # (ticks, connections); zero at such a tick
    # (ticks, connections + 3 for the head): the variance that pseudo-measurements and snapshots add
    extra_variance_v2: Floats


class Loads:
    """Arrays are (ticks, connections), `by_column`, or else (ticks, 3) for the phases."""

    def __init__(self, tree: Tree, readings: Readings, *, fits_head: bool, averaged: int = 1) -> None:
        """Each of the readings' ticks is the mean of `averaged` that were read."""
        self._fits_head, self._averaged = fits_head, averaged
        meters, head = readings.meters, readings.head
        read = (
            by_column(each[:, tree.columns]) for each in (meters.active_power_w, meters.reactive_power_var)
        )
        filled, reactive_variance = complete_power(
            next(read), next(read), tree.feeder.nominal_voltage_v, tree.connections
        )
        self._tree, self._tick_s, self.power_va = tree, tick_seconds(readings.time) / averaged, filled.values
        self.unread, self.patterns = Unread(tree, readings), SharedPatterns.none(len(readings))
        # The guess stops following the power at zero, and that bend would pass for evidence of reactance.
        exports = self.unread.guessed & (reactive_variance > 0) & (filled.values.real < 0)
        filled.values.imag[exports] = USUAL_VAR_PER_W * filled.values.real[exports]
        if fits_head and not self.unread.balanced:
            # A stand-in that followed the other homes would pass their own changes off as its own.
            absent, daily = self.unread.absent, SharedPatterns.daily(readings.time)
            filled.values[:, absent] = daily.part_of(filled.values[:, absent])
            self.patterns = SharedPatterns.of(tree, filled.values.real, absent, readings.time)
        self.steady_lines = steady_lines(tree, filled.values)

        # Of the pseudo-measurements alone: their places, their first values, and the variances of S and of Q.
        connection, tick = np.nonzero((filled.variance + reactive_variance).T)
        self._at, self._at_phase = (tick, connection), (tick, tree.phase[connection])
        self._first_va, self._variance = filled.values[self._at], filled.variance[self._at]
        self._reactive_variance = reactive_variance[self._at]
        self._phase_variance = phase_sums(filled.variance, tree.phase)
        self._phase_reactive_variance = phase_sums(reactive_variance, tree.phase)

        self._head_reads_var = np.isfinite(head.reactive_power_var)
        self._head_va = head.active_power_w + 1j * np.nan_to_num(head.reactive_power_var)
        self._beyond_loads_va = self._head_va - phase_sums(filled.values, tree.phase)
        self._start_v: Complexes | None = None

    def solve(self, impedance_ohm: Complexes, head_v: Floats, tolerance_v: float = 0.0) -> Solution:
        """A rough power flow gives the losses for the balance, and a second one has the corrected powers."""
        tree, flow = self._tree, tree_flow(self._tree, impedance_ohm)
        rough_v = flow.phasors(self.power_va, head_v, start_v=self._start_v, tolerance_v=LOSSES_TOLERANCE_V)
        sent_va = head_v * np.conj(phase_sums(self._currents(flow, rough_v), tree.phase))
        excess_va = self._beyond_loads_va - (sent_va - phase_sums(self.power_va, tree.phase))
        # What the head sent beyond all meters and losses, where every meter of the phase was read.
        self.unmetered_va = np.where(self._phase_variance > 0, np.nan, excess_va)
        self.unmetered_va.imag[~self._head_reads_var] = np.nan

        variance_a2 = np.zeros(self.power_va.shape, np.float32, order="F")
        left_a2 = self._correct_by_balance(excess_va) / head_v[self._at_phase] ** 2
        variance_a2[self._at] = np.minimum(left_a2, LARGEST_VARIANCE_A2)
        extra_v2 = np.zeros((len(head_v), len(tree.phase) + 3), np.float32, order="F")
        np.matmul(squared_size(flow.zbus.matrix).astype(np.float32), variance_a2.T, out=extra_v2.T[:-3])
        swing_v2 = snapshot_variance(
            tree, flow.zbus, self.power_va, self._tick_s, common_mode=self._fits_head
        )
        extra_v2 += swing_v2 / self._averaged

        tolerance_v = max(tolerance_v, FINEST_TOLERANCE_V)
        voltage_v = flow.phasors(self.power_va, head_v, start_v=rough_v, tolerance_v=tolerance_v)
        self._start_v = voltage_v if np.isfinite(voltage_v).all() else None
        return Solution(voltage_v, finite(self._currents(flow, voltage_v)), extra_v2)

    def _currents(self, flow: PowerFlow, voltage_v: Complexes) -> Complexes:
        """In the voltages' precision."""
        current_a = np.empty_like(voltage_v)
        for ticks in tick_chunks(len(voltage_v)):
            current_a[ticks] = flow.currents(self.power_va[ticks].astype(voltage_v.dtype), voltage_v[ticks])
        return current_a

    def _correct_by_balance(self, excess_va: Complexes) -> Floats:
        """Correct the pseudo-measurements, and return the variance in VA² that each is left with.

        This is the Kalman update for a measurement of a sum. With variances v, and R for the balance itself,
        each takes the share k = v / (Σv + R) of the excess, and keeps the variance v·(1 − k).
        """
        usual_va, balance_variance = self._usual_excess(excess_va)
        read, at = np.isfinite(excess_va), self._at_phase
        share = self._variance * (read / (self._phase_variance + balance_variance))[at]
        # Guessed reactive power takes its share too, unless an unmetered load may be what draws it.
        own = self._reactive_variance + VAR_PER_W_SIGMA**2 * self._variance
        total = self._phase_reactive_variance + VAR_PER_W_SIGMA**2 * self._phase_variance
        reactive_share = own * (read / (total + balance_variance + np.abs(usual_va) ** 2))[at]
        reads_var = self._head_reads_var[at]
        reactive_share = np.where(self._phase_reactive_variance[at] > 0, reactive_share, share) * reads_var

        left_va = np.nan_to_num(excess_va - usual_va)[at]
        self.power_va[self._at] = self._first_va + share * left_va.real + 1j * reactive_share * left_va.imag
        unread_var = ~reads_var * share * VAR_PER_W_SIGMA**2 * self._variance
        return np.asarray(
            self._variance * (1 - share) + self._reactive_variance * (1 - reactive_share) + unread_var
        )

    def _usual_excess(self, excess_va: Complexes) -> tuple[Complexes, Floats]:
        """Each phase's mean excess where all its meters were read, and (ticks, 3) its variance."""
        usual_va = np.zeros(3, complex)
        variance = np.nan_to_num(LOSS_ERROR**2 * squared_size(self._head_va))  # if too few ticks show it
        guessed = (self._phase_reactive_variance > 0) | ~self._head_reads_var
        known_va = np.where(guessed, excess_va.real, excess_va)
        for phase, complete in enumerate((np.isfinite(excess_va) & (self._phase_variance == 0)).T):
            if complete.sum() >= meter_errors.FEWEST_TICKS:
                usual_va[phase], variance[:, phase] = (
                    known_va[complete, phase].mean(),
                    known_va[complete, phase].var(),
                )
        return usual_va, variance + 1  # a meter's last digit, which keeps it above zero
