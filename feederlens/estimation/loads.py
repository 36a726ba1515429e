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
BALANCE_SIGMA = 0.01  # of the head's power, where no complete tick shows how well it balances


class Loads:
    def __init__(self, tree: Tree, readings: Readings) -> None:
        meters = readings.meters
        read, self._guessed = complete_reactive(
            meters.active_power_w[:, tree.columns], meters.reactive_power_var[:, tree.columns]
        )
        self._bridged, self._doubt = interpolate(read, tree.feeder.nominal_voltage_v)
        self._power = self._bridged.copy()
        self._head_va = readings.head.active_power_w + 1j * readings.head.reactive_power_var
        self._tree = tree
        # What the head sent beyond all meters and losses, at the ticks with no silent meter on the phase.
        self.unmetered_va = np.full(self._head_va.shape, complex(np.nan, np.nan))

    @cached_property
    def steady_lines(self) -> Bools:
        """Those whose power hardly varies. Their current follows the voltage, but so do meters' errors."""
        steady = np.ones(len(self._tree.lines), bool)
        for phase in used_phases(self._tree):
            power = self._power @ (self._tree.feeds & (self._tree.phase == phase)).T
            steady &= power.std(axis=0) <= STEADY * np.abs(power).mean(axis=0)
        return steady

    def solve(self, coupling: Complexes, source_v: Floats) -> tuple[Complexes, Complexes, Floats]:
        """Voltages (NaN with no solution), currents, and the currents' doubt in A²."""
        voltage = phasors(coupling, self._power, source_v)
        doubt = np.empty(self._doubt.shape)
        for phase in used_phases(self._tree):
            on = np.flatnonzero(self._tree.phase == phase)
            with np.errstate(invalid="ignore"):
                sent_va = self._power[:, on] * source_v[:, on] / voltage[:, on]
            excess = self._head_va[:, phase] - (sent_va - self._power[:, on] + self._bridged[:, on]).sum(1)
            self.unmetered_va[:, phase] = np.where(self._doubt[:, on].any(axis=1), np.nan, excess)
            self._balance(on, excess, self._head_va[:, phase], doubt)
        if (gaps := (self._doubt + self._guessed).any(axis=1)).any():
            voltage[gaps] = phasors(coupling, self._power[gaps], source_v[gaps])
        solved = np.where(np.isnan(voltage), source_v, voltage)
        return voltage, np.conj(self._power / solved), doubt / source_v**2

    def _balance(self, on: Ints, excess_va: Complexes, head_va: Complexes, doubt: Floats) -> None:
        """Share what the head sent and no meter read among the silent, as far as the balance is sound."""
        total, guessed = self._doubt[:, on].sum(1), self._guessed[:, on].sum(1)
        read = np.isfinite(excess_va)
        complete = np.where(guessed > 0, excess_va.real, excess_va)[read & (total == 0)]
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
        reactive = np.where(guessed[:, None] > 0, reactive, share)
        self._power[:, on] = self._bridged[:, on] + share * left.real + 1j * reactive * left.imag
        doubt[:, on] = self._doubt[:, on] * (1 - share) + self._guessed[:, on] * (1 - reactive)
