"""Each connection's power in the joint estimate. The head's balance says what silent meters drew."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from feederlens.measurements import meter_errors
from feederlens.measurements.pseudo_measurements import VAR_PER_W_SIGMA, complete_power
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools, Complexes, Floats, Ints, by_column, squared_size
from feederlens.network.reduction import Tree, used_phases
from feederlens.powerflow.solver import PowerFlow
from feederlens.powerflow.zbus import Dense

STEADY = 0.02  # of a line's power: several times a meter's error
LOSSES_V, SETTLED_V = 0.1, 1e-5  # of the last step: enough for the losses, and for the finest voltmeter
SINGLE_V = 5e-4  # a step so large dwarfs the rounding of single precision
BALANCE_SIGMA = 0.01  # of the head's power, where no complete tick shows how well it balances


class _Phase(NamedTuple):
    phase: int
    on: Ints  # its connections
    left_va: Complexes  # (ticks,) what the head sent beyond them
    doubt: Floats  # (ticks,) their sum for what was not read
    guessed: Floats  # and for reactive power that was guessed


class Loads:
    """Arrays are (ticks, connections), `by_column`."""

    def __init__(self, tree: Tree, readings: Readings) -> None:
        meters = readings.meters
        watts, var = (
            by_column(each[:, tree.columns]) for each in (meters.active_power_w, meters.reactive_power_var)
        )
        filled, self._guessed = complete_power(watts, var, tree.feeder.nominal_voltage_v)
        self._bridged, self._doubt = filled.values, filled.variance
        self._power = self._bridged.copy(order="F")
        self._head_var_read = np.isfinite(readings.head.reactive_power_var)
        self._head_va = readings.head.active_power_w + 1j * np.nan_to_num(readings.head.reactive_power_var)
        self._tree = tree
        self._phases = [self._phase(phase) for phase in used_phases(tree)]
        self._drop_v: Complexes = np.zeros((1, 1), np.complex64)  # at the last solution: the next one's start
        # What the head sent beyond all meters and losses, at the ticks with no silent meter on the phase.
        # Its imaginary part alone is NaN where the head read only active power.
        self.unmetered_va = np.full(self._head_va.shape, complex(np.nan, np.nan))

    def _phase(self, phase: int) -> _Phase:
        on = np.flatnonzero(self._tree.phase == phase)
        left_va = self._head_va[:, phase] - self._bridged[:, on].sum(axis=1)
        return _Phase(phase, on, left_va, self._doubt[:, on].sum(axis=1), self._guessed[:, on].sum(axis=1))

    @cached_property
    def steady_lines(self) -> Bools:
        """Those whose power hardly varies. Their current follows the voltage, but so do meters' errors."""
        steady = np.ones(len(self._tree.lines), bool)
        for each in self._phases:
            power, feeds = self._power[:, each.on].T, self._tree.feeds[:, each.on].astype(float)
            parts = np.ascontiguousarray(power - power.mean(axis=1, keepdims=True)).view(float)
            spread = np.sqrt(np.abs(((feeds @ (parts @ parts.T)) * feeds).sum(axis=1)) / power.shape[1])
            # A line's power is no larger than the sum of its loads', which rules out nearly all.
            steady &= spread <= STEADY * (feeds @ np.abs(power).mean(axis=1))
            steady[steady] = spread[steady] <= STEADY * np.abs(feeds[steady] @ power).mean(axis=1)
        return steady

    def solve(
        self, coupling: Complexes, source_v: Floats, step_v: float = SETTLED_V
    ) -> tuple[Complexes, Complexes, Floats]:
        """Voltages (NaN with no solution), currents, and the currents' doubt in A².

        What is left of a voltage's error is usually a twentieth of the last step.
        """
        source_v = np.asfortranarray(source_v)
        source: Floats = source_v.astype(np.float32)
        power: Complexes = self._power.astype(np.complex64)
        flow = PowerFlow(Dense(coupling.T), self._tree.phase)
        head_v = source_v[:, [np.argmax(flow.phase == phase) for phase in range(3)]]
        rough_v = flow.phasors(power, head_v, start_v=source - self._drop_v, tolerance_v=LOSSES_V)
        with np.errstate(all="ignore"):
            lost_va = power * (source - rough_v) * np.conj(rough_v) * (1 / squared_size(rough_v))
        doubt = np.zeros_like(self._doubt)
        for each in self._phases:
            excess = each.left_va - lost_va[:, each.on].sum(axis=1)
            self.unmetered_va[:, each.phase] = np.where(each.doubt > 0, np.nan, excess)
            self.unmetered_va.imag[~self._head_var_read[:, each.phase], each.phase] = np.nan
            self._balance(each, excess, doubt)
        del lost_va
        power, source = (
            (self._power.astype(np.complex64), source) if step_v >= SINGLE_V else (self._power, source_v)
        )
        voltage = flow.phasors(power, head_v, start_v=rough_v, tolerance_v=max(step_v, SETTLED_V))
        solved = np.where(failed, source, voltage) if (failed := np.isnan(voltage)).any() else voltage
        self._drop_v = (source - solved).astype(np.complex64, copy=False)
        doubt /= source_v**2
        return voltage, flow.currents(power, solved), doubt

    def _balance(self, each: _Phase, excess_va: Complexes, doubt: Floats) -> None:
        """Share what the head sent and no meter read among the silent, as far as the balance is sound."""
        read, var_read = np.isfinite(excess_va), self._head_var_read[:, each.phase]
        complete = np.where((each.guessed > 0) | ~var_read, excess_va.real, excess_va)[
            read & (each.doubt == 0)
        ]
        ticks = np.flatnonzero(each.doubt + each.guessed)
        if len(complete) >= meter_errors.FEWEST_TICKS:
            usual, scatter = complete.mean(), complete.var()
        else:
            usual, scatter = 0, np.abs(BALANCE_SIGMA * self._head_va[ticks, each.phase]) ** 2
        cells = np.ix_(each.on, ticks)  # from here on, arrays are (connections, ticks)
        own, guessed, read, var_read = (
            self._doubt.T[cells],
            self._guessed.T[cells],
            read[ticks],
            var_read[ticks],
        )
        left = np.nan_to_num(excess_va[ticks] - usual)
        share = own * np.where(read, 1 / (each.doubt[ticks] + scatter + 1), 0)
        # Reactive power that was guessed takes its part too, unless an unmetered load may be what draws it.
        unsure = guessed + VAR_PER_W_SIGMA**2 * own
        reactive = unsure * np.where(read, 1 / (unsure.sum(axis=0) + scatter + abs(usual) ** 2 + 1), 0)
        reactive = np.where(each.guessed[ticks] > 0, reactive, share) * var_read
        self._power.T[cells] = self._bridged.T[cells] + share * left.real + 1j * reactive * left.imag
        unread = ~var_read * share * VAR_PER_W_SIGMA**2 * own
        doubt.T[cells] = own * (1 - share) + guessed * (1 - reactive) + unread
