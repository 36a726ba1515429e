"""Sources and transformers in symmetrical components, and their primitive admittances in phases.

These are the textbook sequence models. A 2×2 matrix of one sequence has the high side first.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feederlens.formats.networks.nodal import Node, Primitive
from feederlens.network.arrays import Complexes
from feederlens.network.phases import PHASES, ROTATION, from_sequences, phase_indices
from feederlens.network.supply import Nameplate

STIFF_PU = 1e-9j  # on a base of 1 MVA: the impedance of a source that holds its voltage
CLOCK_RAD = math.pi / 6  # an hour of a vector group's clock number


def phase_nodes(buses: Sequence[str], phases: str = PHASES) -> list[Node]:
    return [(bus, at + 1) for bus in buses for at in phase_indices(phases)]


def with_real_part(size: float, real: float) -> complex:
    """The impedance of a given size and resistance. An admittance that lags is the conjugate."""
    return complex(real, math.sqrt(max(size**2 - real**2, 0)))


def grid_ohm(voltage_v: float, short_circuit_va: float, r_over_x: float) -> complex:
    """|Z| = U²/S_k, for a voltage U between phases."""
    return voltage_v**2 / short_circuit_va * complex(r_over_x, 1) / math.hypot(r_over_x, 1)


@dataclass(frozen=True)
class Grid:
    """An external grid: a balanced source behind its sequence impedances."""

    bus: str
    voltage_v: complex  # between phases, at the angle of phase a
    positive_ohm: complex
    zero_ohm: complex

    @classmethod
    def stiff(cls, bus: str, voltage_v: complex) -> Grid:
        ohm = STIFF_PU * max(abs(voltage_v), 1) ** 2 / 1e6
        return cls(bus, voltage_v, ohm, ohm)

    def primitive(self) -> Primitive:
        siemens = from_sequences(1 / self.positive_ohm, 1 / self.zero_ohm)
        return Primitive(phase_nodes([self.bus]), siemens, siemens @ ROTATION * self.voltage_v / math.sqrt(3))


class Winding(NamedTuple):
    bus: str
    rated_v: float  # between phases
    connection: str  # "D", "Y", "YN", "Z" or "ZN"
    tap: float = 1.0  # its turns, over those at the rated voltage
    earthing_ohm: complex = 0j

    @property
    def tapped_v(self) -> float:
        return self.rated_v * self.tap


@dataclass(frozen=True)
class Transformer:
    """One with two windings. Per-unit values are on its rating and its tapped voltages."""

    high: Winding
    low: Winding
    rating_va: float
    lag_rad: float  # of the low side
    leakage_pu: complex
    magnetising_pu: complex  # an admittance
    zero_leakage_pu: complex
    zero_magnetising_pu: complex
    zero_high_share: float = 0.5  # of the zero-sequence leakage, which lies above the magnetising branch
    vector_group: str | None = None  # the true one, where an export of ours wrote another

    def primitive(self) -> Primitive:
        """Y_abc = Σ Y_k ⊗ P_k over the three sequences k, where P_k projects the phases onto sequence k."""
        turns = np.array([cmath.rect(self.high.tapped_v, self.lag_rad), self.low.tapped_v])
        half_pu = self.leakage_pu / 2
        positive_s = _t_circuit(half_pu, half_pu, self.magnetising_pu) / np.outer(turns.conj(), turns)
        zero_s = self._zero_sequence_pu() / np.abs(np.outer(turns, turns))
        forward = np.outer(ROTATION, ROTATION.conj()) / 3
        siemens = np.kron(positive_s, forward) + np.kron(positive_s.T, forward.T)
        siemens += np.kron(zero_s, np.full((3, 3), 1 / 3))
        return Primitive(phase_nodes([self.high.bus, self.low.bus]), self.rating_va * siemens)

    def _zero_sequence_pu(self) -> Complexes:
        """A delta shorts its end of the T circuit. A star passes current only if it is earthed.

        A zigzag's ampere-turns cancel on each limb, so an earthed one earths its own side alone.
        """
        ends, shares = (self.high, self.low), (self.zero_high_share, 1 - self.zero_high_share)
        earthing_pu = [3 * each.earthing_ohm * self.rating_va / each.tapped_v**2 for each in ends]
        arms_pu = [
            share * self.zero_leakage_pu + earthing * (each.connection == "YN")
            for each, share, earthing in zip(ends, shares, earthing_pu, strict=True)
        ]
        if self.high.connection == self.low.connection == "YN":
            return _t_circuit(arms_pu[0], arms_pu[1], self.zero_magnetising_pu)
        own_pu = np.zeros(2, complex)
        for at, other in ((0, 1), (1, 0)):
            if ends[at].connection == "ZN":
                own_pu[at] = 1 / (self.zero_leakage_pu + earthing_pu[at])
            elif ends[at].connection == "YN" and ends[other].connection == "D":
                own_pu[at] = _t_circuit(arms_pu[at], arms_pu[other], self.zero_magnetising_pu)[0, 0]
            elif ends[at].connection == "YN":
                own_pu[at] = self.zero_magnetising_pu / (1 + arms_pu[at] * self.zero_magnetising_pu)
        return np.diag(own_pu)

    def nameplate(self) -> Nameplate:
        """Without the zero sequence and the network above. A low side's tap is in its secondary voltage."""
        clock = round(self.lag_rad / CLOCK_RAD) % 12
        possible = clock % 2 == ((self.high.connection == "D") != (self.low.connection == "ZN"))
        return Nameplate(
            self.rating_va / 1e3,
            100 * abs(self.leakage_pu),
            self.rating_va * self.leakage_pu.real,
            self.low.tapped_v,
            self.vector_group
            or f"{self.high.connection}{self.low.connection.lower()}{clock if possible else ''}",
            tap_pct=100 * (self.high.tap - 1),
            primary_voltage_v=self.high.rated_v,
            no_load_loss_w=self.rating_va * self.magnetising_pu.real or None,
        )


def _t_circuit(near: complex, far: complex, shunt: complex) -> Complexes:
    """The admittance matrix of two impedances in series, with an admittance to earth between them."""
    entries = np.array([[1 + far * shunt, -1], [-1, 1 + near * shunt]])
    return np.asarray(entries / (near + far + near * far * shunt))
