"""Each connection's power in the joint estimate. The head's balance says what silent meters drew."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from feederlens.estimation import noise
from feederlens.estimation.stand_ins import VAR_PER_W_SIGMA, complete_reactive, interpolate
from feederlens.grid.arrays import Bools, Complexes, Floats, Ints
from feederlens.grid.power_flow import phasors
from feederlens.grid.readings import Readings
from feederlens.grid.tree import Tree, used_phases

STEADY = 0.02  # of a line's power: several times a meter's error
LOSSES_V, SETTLED_V = 0.1, 1e-5  # of the last step: enough for the losses, and for the finest voltmeter
QUICK_STEPS = 10
CHUNK_VALUES = 16_384
BALANCE_SIGMA = 0.01  # of the head's power, where no complete tick shows how well it balances


class Loads:
    def __init__(self, tree: Tree, readings: Readings) -> None:
        meters = readings.meters
        read, self._guessed = complete_reactive(
            meters.active_power_w[:, tree.columns], meters.reactive_power_var[:, tree.columns]
        )
        self._bridged, self._doubt = interpolate(read, tree.feeder.nominal_voltage_v)
        self._power = self._bridged.copy()
        self._head_var_read = np.isfinite(readings.head.reactive_power_var)
        self._head_va = readings.head.active_power_w + 1j * np.nan_to_num(readings.head.reactive_power_var)
        self._tree = tree
        self._drop_v: np.ndarray = np.zeros(
            (1, 1), complex
        )  # at the last solution, where the next one starts
        # What the head sent beyond all meters and losses, at the ticks with no silent meter on the phase.
        # Its imaginary part alone is NaN where the head read only active power.
        self.unmetered_va = np.full(self._head_va.shape, complex(np.nan, np.nan))

    @cached_property
    def steady_lines(self) -> Bools:
        """Those whose power hardly varies. Their current follows the voltage, but so do meters' errors."""
        steady = np.ones(len(self._tree.lines), bool)
        for phase in used_phases(self._tree):
            on = self._tree.phase == phase
            power = self._power[:, on] @ self._tree.feeds[:, on].T.astype(complex)
            steady &= power.std(axis=0) <= STEADY * np.abs(power).mean(axis=0)
        return steady

    def solve(self, coupling: Complexes, source_v: Floats) -> tuple[Complexes, Complexes, Floats]:
        """Voltages (NaN with no solution), currents, and the currents' doubt in A²."""
        voltage = _settled(coupling, self._power, source_v, source_v - self._drop_v, LOSSES_V)
        doubt = np.empty(self._doubt.shape)
        for phase in used_phases(self._tree):
            on = np.flatnonzero(self._tree.phase == phase)
            with np.errstate(invalid="ignore"):
                sent_va = self._power[:, on] * source_v[:, on] / voltage[:, on]
            excess = self._head_va[:, phase] - (sent_va - self._power[:, on] + self._bridged[:, on]).sum(1)
            self.unmetered_va[:, phase] = np.where(self._doubt[:, on].any(axis=1), np.nan, excess)
            self.unmetered_va.imag[~self._head_var_read[:, phase], phase] = np.nan
            self._balance(phase, on, excess, doubt)
        voltage = _settled(coupling, self._power, source_v, voltage, SETTLED_V)
        solved = np.where(np.isnan(voltage), source_v, voltage)
        self._drop_v = (source_v - solved).astype(np.complex64)
        doubt /= source_v**2
        return voltage, np.conj(np.divide(self._power, solved, out=solved), out=solved), doubt

    def _balance(self, phase: int, on: Ints, excess_va: Complexes, doubt: Floats) -> None:
        """Share what the head sent and no meter read among the silent, as far as the balance is sound."""
        total, guessed = self._doubt[:, on].sum(1), self._guessed[:, on].sum(1)
        read, head_va = np.isfinite(excess_va), self._head_va[:, phase]
        var_read = self._head_var_read[:, phase]
        complete = np.where((guessed > 0) | ~var_read, excess_va.real, excess_va)[read & (total == 0)]
        if len(complete) >= noise.FEWEST_TICKS:
            usual, scatter = complete.mean(), complete.var()
        else:
            usual, scatter = 0, np.abs(BALANCE_SIGMA * head_va[:, None]) ** 2
        left = np.nan_to_num(excess_va - usual)[:, None]
        share = np.where(read[:, None], self._doubt[:, on] / (total[:, None] + scatter + 1), 0)
        # Reactive power that was guessed takes its part too, unless an unmetered load may be what draws it.
        unsure = self._guessed[:, on] + VAR_PER_W_SIGMA**2 * self._doubt[:, on]
        reactive = np.where(
            read[:, None], unsure / (unsure.sum(1, keepdims=True) + scatter + abs(usual) ** 2 + 1), 0
        )
        reactive = np.where(guessed[:, None] > 0, reactive, share) * var_read[:, None]
        self._power[:, on] = self._bridged[:, on] + share * left.real + 1j * reactive * left.imag
        doubt[:, on] = self._doubt[:, on] * (1 - share) + self._guessed[:, on] * (1 - reactive)
        if not var_read.all():
            doubt[:, on] += ~var_read[:, None] * share * VAR_PER_W_SIGMA**2 * self._doubt[:, on]


def _settled(
    coupling: Complexes, power_va: Complexes, source_v: Floats, start_v: np.ndarray, step_v: float
) -> Complexes:
    """`phasors`, in the few steps that it takes from near them. Corrections need only single precision."""
    voltage, size = np.empty(power_va.shape, complex), max(256, CHUNK_VALUES // len(coupling))
    single = coupling.astype(np.complex64)
    with np.errstate(all="ignore"):
        for first in range(0, len(voltage), size):
            ticks = slice(first, first + size)
            drawn = np.conj(power_va[ticks])
            current = drawn / np.conj(start_v[ticks])
            exact = step_v < LOSSES_V
            drop = current @ coupling if exact else current.astype(np.complex64) @ single
            volts: np.ndarray = source_v[ticks] - drop
            for _ in range(QUICK_STEPS):
                current, before = drawn * volts * (1 / (volts.real**2 + volts.imag**2)), current
                change = (current - before).astype(np.complex64) @ single
                volts -= change
                if (step := np.abs(change.view(np.float32))).max() <= step_v:
                    break
            else:
                slow = ~(step.max(axis=1) <= step_v)
                volts[slow] = phasors(coupling, power_va[ticks][slow], source_v[ticks][slow])
            voltage[ticks] = volts
    return voltage
