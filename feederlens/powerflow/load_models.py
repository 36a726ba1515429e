"""Load models: the current that a load draws at a voltage, and the conductors that it lies between."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from feederlens.network.arrays import Complexes, Floats, Ints
from feederlens.network.feeder import Connection
from feederlens.network.phases import PHASES, ROTATION


class LoadModel(Enum):
    """The exponent n of the exponential load model, S = S₁·|U|ⁿ, where S₁ is what the solver is given."""

    CONSTANT_POWER = 0  # what a meter's reading, a scenario and a limit all mean
    CONSTANT_CURRENT = 1  # for a load whose voltage was read too: S₁ is its power over that voltage

    def currents(self, power: Floats, across_v: Floats) -> Floats:
        """I = conj(S / U) = conj(S₁)·U·|U|ⁿ⁻², with each complex array as two planes."""
        current: Floats = power[0] * across_v
        current[0] += power[1] * across_v[1]
        current[1] -= power[1] * across_v[0]
        squares = squared(across_v)
        current /= np.sqrt(squares) if self is LoadModel.CONSTANT_CURRENT else squares
        return current


def squared(planes: Floats) -> Floats:
    squares: Floats = np.square(planes[0])
    squares += np.square(planes[1])
    return squares


@dataclass(frozen=True, eq=False)
class Terminals:
    """The incidence matrix C between terminals and connections. Arrays end in the connections' axis.

    A connection's load lies between its phase and the neutral, unless it is one of a pair whose load lies
    between their two phases. Each of a pair then sees the whole load, and they draw opposite currents.
    """

    paired: Ints = field(default_factory=lambda: np.empty(0, np.intp))
    partner: Ints = field(default_factory=lambda: np.empty(0, np.intp))  # of each that is paired
    turn: Complexes = field(default_factory=lambda: np.empty(0, complex))  # from its phase to its partner's

    @classmethod
    def of(cls, connections: Sequence[Connection]) -> Terminals:
        """A load between phases must have both its connections among these."""
        place = {(meter.id, phase): at for at, (meter, phase) in enumerate(connections)}
        pairs = [
            (place[meter.id, phase], place[meter.id, back], PHASES.index(back) - PHASES.index(phase))
            for meter in dict.fromkeys(meter for meter, _ in connections if meter.between_phases)
            for phase, back in meter.terminals
            if back
        ]
        paired, partner, steps = np.array(pairs, np.intp).reshape(-1, 3).T
        return cls(paired, partner, ROTATION[steps])

    def across(self, voltage_v: np.ndarray) -> Complexes:
        """U = Cᵀ·V: the voltage across each load."""
        return self._mixed(voltage_v, -self.turn)

    def transposed(self, weights: Complexes) -> Complexes:
        """The transpose of `across`."""
        return self._mixed(weights, -self.turn.conj())

    def total(self, power_va: np.ndarray) -> np.ndarray:
        """Each load's power, which for a pair is the sum of the two."""
        return self._mixed(power_va, 1)

    def _mixed(self, values: np.ndarray, factor: Complexes | int) -> np.ndarray:
        if not len(self.paired):
            return values
        mixed = values.astype(np.result_type(values, np.complex64))
        mixed[..., self.paired] += factor * values[..., self.partner]
        return mixed
