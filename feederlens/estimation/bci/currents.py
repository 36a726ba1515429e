"""Currents on their way upstream. Each is relative to its own phase's voltage where it is taken."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.measurements.bad_data import power_cuts
from feederlens.measurements.pseudo_measurements import GapFiller
from feederlens.measurements.reactive_power import complete_reactive
from feederlens.network.arrays import Complexes, Floats, hold_last
from feederlens.network.phases import ROTATION
from feederlens.powerflow.load_models import Terminals


@dataclass(frozen=True, eq=False)
class Flow:
    """Both arrays are (ticks, 3), or (ticks, lines, 3)."""

    current_a: Complexes
    variance_a2: Floats  # of the pseudo-measurements in it; zero where all was read

    def __add__(self, other: Flow) -> Flow:
        return Flow(self.current_a + other.current_a, self.variance_a2 + other.variance_a2)


def side_by_side(flows: list[Flow], ticks: int) -> Flow:
    """The flows of several lines as one of (ticks, lines, 3)."""
    current = np.array([flow.current_a for flow in flows], complex).reshape(len(flows), ticks, 3)
    variance = np.array([flow.variance_a2 for flow in flows], float).reshape(len(flows), ticks, 3)
    return Flow(current.swapaxes(0, 1), variance.swapaxes(0, 1))


class MeterCurrent:
    """Turns one meter's stream of readings into the current that it draws."""

    def __init__(self, phases: list[int], nominal_voltage_v: float, terminals: Terminals) -> None:
        self._terminals = terminals
        self._phases, self._nominal_v = phases, nominal_voltage_v
        self._last_voltage_v = [nominal_voltage_v] * len(phases)
        self._held = GapFiller(len(phases))

    def flow(self, values: Floats) -> tuple[Flow, Floats]:
        """The current I = conj(S / U), and the best guess at the voltage of each phase there, (ticks, 3).

        `values` is (ticks, phases, 3): voltage, active and reactive power. U is the voltage across the load.
        For a load between two phases, it takes them to be 120° apart.
        """
        live_v = np.where(power_cuts(values[..., 0], self._nominal_v), np.nan, values[..., 0])
        volts = hold_last(live_v, np.array(self._last_voltage_v))
        self._last_voltage_v = volts[-1].tolist()
        power, guessed = complete_reactive(values[..., 1], values[..., 2])
        with np.errstate(invalid="ignore"):  # a power that was not read stays NaN
            current = np.conj(self._terminals.total(power) / self._terminals.across(volts + 0j))
        filled = self._held.fill(current)
        flow = Flow(np.zeros((len(values), 3), complex), np.zeros((len(values), 3)))
        flow.current_a[:, self._phases] = filled.values
        flow.variance_a2[:, self._phases] = filled.lasting_variance + guessed / volts**2
        voltage = np.repeat(volts.mean(axis=1, keepdims=True), 3, axis=1)
        voltage[:, self._phases] = volts
        return flow, voltage


def cross_line(impedance_ohm: Complexes, flow: Flow, voltage_v: Floats) -> tuple[Flow, Floats, Floats]:
    """The flow and the voltages at a line's near end, from those at its far end, and the angle between them.

    This is the paper's backward model (equation 1): V_near·exp(jΔ) = V_far + Z·I. The current is the same at
    both ends, but is measured from a voltage that is Δ further on.
    """
    near = voltage_v + (flow.current_a * ROTATION) @ impedance_ohm.T / ROTATION
    angle_rad = np.angle(near)
    return Flow(flow.current_a * np.exp(-1j * angle_rad), flow.variance_a2), np.abs(near), angle_rad
