"""Derivatives of a solved power flow, for loads of constant power.

Differentiating I = conj(S / U), U = Cᵀ·V and V = E − Z·I gives

    dI = conj(dS / U) − G·conj(Cᵀ·dV),  with G = I / conj(U)
    dV = dE − dZ·I − Z·dI

Both functions solve these by the same fixed-point iteration as the power flow itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederlens.network.arrays import Complexes, Floats, squared_size
from feederlens.network.phases import ROTATION
from feederlens.powerflow.solver import PowerFlow

MOST_PASSES = 12  # even at a drop of a fifth, each gains a factor of 4
CONVERGED = 0.005  # the last step, as a share of the largest change
ADJOINT_PASSES = 3  # each gains about a digit


class Gradient(NamedTuple):
    by_power: Complexes  # (ticks, connections): what a watt adds, plus j times what a var adds
    by_source: Floats  # (ticks, 3): what a volt on each phase adds


def magnitude_changes(
    flow: PowerFlow, voltage_v: Complexes, current_a: Complexes, direct_v: Complexes
) -> Floats:
    """d|V| for disturbances that would move the voltages by `direct_v` if the currents stayed as they are.

    For an error in the impedances that is −dZ·I. The solution is (ticks, connections), and there may be a
    stack of disturbances of that shape.
    """
    response = current_a * _inverse(flow, voltage_v)
    change_v = direct_v
    for _ in range(MOST_PASSES):
        before_v = change_v
        change_v = direct_v + flow.zbus.drops(response * np.conj(flow.terminals.across(change_v)))
        step_v, size_v = (
            np.fmax.reduce(np.abs(x), axis=None, initial=0) for x in (change_v - before_v, change_v)
        )
        if step_v <= CONVERGED * size_v:
            break
    return np.asarray((change_v * np.conj(voltage_v / np.abs(voltage_v))).real)


def gradient(flow: PowerFlow, voltage_v: Complexes, current_a: Complexes, weights: Complexes) -> Gradient:
    """The gradient of Re(Σ weights·I) at each tick, by the adjoint method.

    The adjoint λ solves λ = weights + Zᵀ·C·conj(λ·G). The three arrays are (ticks, connections).
    """
    inverse = _inverse(flow, voltage_v)
    response, adjoint = current_a * inverse, weights
    # By reciprocity Z is its own transpose, but for the turn of each phasor to its phase's direction.
    turn = (ROTATION[flow.phase] ** 2).astype(weights.dtype)
    by_voltage = flow.terminals.transposed(np.conj(adjoint * response))
    for _ in range(ADJOINT_PASSES):
        adjoint = weights + turn * flow.zbus.drops(by_voltage * turn.conj())
        by_voltage = flow.terminals.transposed(np.conj(adjoint * response))
    return Gradient(
        flow.terminals.total(adjoint * inverse), -by_voltage.real @ np.eye(3, dtype=np.float32)[flow.phase]
    )


def _inverse(flow: PowerFlow, voltage_v: Complexes) -> Complexes:
    """1 / conj(U)."""
    across_v = flow.terminals.across(voltage_v)
    return np.asarray(across_v * (1 / squared_size(across_v)))
