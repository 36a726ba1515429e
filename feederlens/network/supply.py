"""The supply: all that lies above the head, as its Thévenin equivalent: a source behind a 3×3 impedance."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from feederlens.network.arrays import Complexes
from feederlens.network.lines import Line
from feederlens.network.phases import PHASES, Matrix, from_sequences

DEFAULT_UPSTREAM_X_OVER_R = 2.0  # a few kilometres of medium-voltage cable behind a primary transformer
NEAR_NOMINAL = (0.75, 1.25)  # of nominal: beyond these a voltage is in kilovolts, or off by √3
# R0/R1 and X0/X1 of a transformer alone, seen from its low side. A delta winding carries the zero-sequence
# ampere-turns, and a zigzag cancels them on each limb. With two stars they depend on the core and the tank.
DELTA_STAR_RATIOS, ZIGZAG_RATIOS = (1.0, 1.0), (0.4, 0.1)


class Windings(NamedTuple):
    """A vector group such as Dyn11, taken apart."""

    high: str  # "D", "Y" or "YN"
    low: str  # "yn" or "zn": customers need a neutral
    clock: int | None  # the low side's lag, in steps of 30°

    @property
    def zero_sequence_ratios(self) -> tuple[float, float] | None:
        """The usual R0/R1 and X0/X1; None where the windings alone do not tell."""
        return ZIGZAG_RATIOS if self.low == "zn" else DELTA_STAR_RATIOS if self.high == "D" else None


def windings(vector_group: str) -> Windings | None:
    """None if the text is no vector group of a transformer with a neutral on its low side."""
    found = re.fullmatch(r"(d|yn|y)(yn|zn) ?(1[01]|0?[0-9])?", vector_group.lower())
    return found and Windings(found[1].upper(), found[2], int(found[3]) if found[3] else None)


@dataclass(frozen=True)
class Nameplate:
    """A three-phase transformer and the network above it. Rated voltages are between phases."""

    rating_kva: float
    short_circuit_voltage_pct: float
    load_loss_w: float
    secondary_voltage_v: float
    vector_group: str = "Dyn11"
    tap_pct: float = 0.0  # more turns on the high side, so a positive tap lowers the low side's voltage
    r0_over_r1: float | None = None  # None for what is usual in the vector group
    x0_over_x1: float | None = None
    upstream_short_circuit_mva: float | None = None  # None for a stiff network
    upstream_x_over_r: float = DEFAULT_UPSTREAM_X_OVER_R
    # These two move no voltage on the low side. They are kept for the exporters.
    primary_voltage_v: float | None = None
    no_load_loss_w: float | None = None

    @property
    def resistive_voltage_pct(self) -> float:
        """The resistive part of the short-circuit voltage: the load loss as a share of the rating."""
        return 100 * self.load_loss_w / (1000 * self.rating_kva)

    @property
    def no_load_voltage_v(self) -> float:
        """From phase to neutral, with the rated voltage on the high side."""
        return self.secondary_voltage_v / sqrt(3) / (1 + self.tap_pct / 100)

    @property
    def transformer_ohm(self) -> complex:
        """Zt = (u_r + j·√(u_k² − u_r²))·U²/S, for a short-circuit voltage u_k with resistive part u_r."""
        u_k, u_r = self.short_circuit_voltage_pct / 100, self.resistive_voltage_pct / 100
        return complex(u_r, sqrt(u_k**2 - u_r**2)) * self.secondary_voltage_v**2 / (1000 * self.rating_kva)

    @property
    def upstream_ohm(self) -> complex:
        """|Zmv| = U²/S_k, referred to the low side through the tapped ratio."""
        if self.upstream_short_circuit_mva is None:
            return 0j
        direction = complex(1, self.upstream_x_over_r)
        size_ohm = 3 * self.no_load_voltage_v**2 / (1e6 * self.upstream_short_circuit_mva)
        return size_ohm * direction / abs(direction)

    @property
    def zero_sequence_ohm(self) -> complex:
        """Z0. No zero-sequence current passes a delta or an unearthed star, so Zmv has no part in it."""
        group = windings(self.vector_group)
        usual_r, usual_x = (group and group.zero_sequence_ratios) or DELTA_STAR_RATIOS
        r_ratio = usual_r if self.r0_over_r1 is None else self.r0_over_r1
        x_ratio = usual_x if self.x0_over_x1 is None else self.x0_over_x1
        return complex(r_ratio * self.transformer_ohm.real, x_ratio * self.transformer_ohm.imag)


@dataclass(frozen=True)
class Supply:
    """A file gives a nameplate or an impedance. What was learnt from readings takes the place of either."""

    nameplate: Nameplate | None = None
    given_ohm: Matrix | None = None  # 3×3, in the order a, b, c
    source_voltage_v: float | None = None  # the source's usual voltage, from phase to neutral
    learnt: Line | None = None  # from `supply_line`. Its `merged` are the feeder's lines that it includes

    @property
    def impedance_ohm(self) -> Complexes:
        """(3, 3). From a nameplate, Z1 = Zt + Zmv and Z0 is the transformer's own."""
        if self.learnt:
            return np.array(self.learnt.impedance_ohm, complex)
        if (plate := self.nameplate) is None:
            return np.array(self.given_ohm, complex)
        return from_sequences(plate.transformer_ohm + plate.upstream_ohm, plate.zero_sequence_ohm)

    def as_given(self) -> Supply | None:
        """Without what was learnt; None if that is all there is."""
        return replace(self, learnt=None) if self.nameplate or self.given_ohm else None


def supply_line(impedance_ohm: Matrix | None = None) -> Line:
    """The supply as a line, before it is joined to a feeder. It has three phases, whichever are in use."""
    return Line("supply", "source", "head", PHASES, impedance_ohm)
