"""What-if voltages in one linear pass, and a check of how far off they are."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederlens.errors import counted
from feederlens.network.arrays import Complexes, Floats, Ints
from feederlens.powerflow import solver
from feederlens.powerflow.solver import SURE_STRESS
from feederlens.powerflow.sweep import Coupling

CHECKED_TICKS = 16  # by each of two measures of load


class Approximation(NamedTuple):
    voltage_v: Floats  # (ticks, connections)
    note: str  # how far off they are


def approximate(coupling: Coupling, power_va: Complexes, head_v: Floats, phase: Ints) -> Approximation:
    """V = source − Re(conj(S / source)·Z): no losses, and the phases 120° apart everywhere.

    The arguments are those of `solver.magnitudes`. A linear drop gives a number for any loading, so
    a tick that may have no solution is solved exactly instead. Its stress tells: the largest drop that its
    currents could give if all were in line, as a share of the head's voltage.
    """
    volts = np.empty(power_va.shape)
    stress, largest_v = np.zeros((2, len(volts)))
    with np.errstate(all="ignore"):
        for ticks, power, source in solver.chunks(power_va, head_v, phase):
            drop = coupling.single(solver.currents_at_source(power, source))[0]
            volts[ticks] = (source - drop).T
            largest_v[ticks] = np.abs(drop).max(axis=0, initial=0)
            stress[ticks] = solver.stress(coupling, power, source)

    unsure = ~(stress < SURE_STRESS)
    volts[unsure] = solver.magnitudes(coupling, power_va[unsure], head_v[unsure], phase)
    linear = np.flatnonzero(~unsure)
    checked = linear[np.union1d(*(np.argsort(each[linear])[-CHECKED_TICKS:] for each in (stress, largest_v)))]
    exact = solver.magnitudes(coupling, power_va[checked], head_v[checked], phase)
    off_v = float(np.abs(volts[checked] - exact).max(initial=0))
    return Approximation(volts, _note(off_v, len(checked), len(linear), int((stress >= SURE_STRESS).sum())))


def _note(off_v: float, checked: int, linear: int, heavy: int) -> str:
    sentences = ["The linear what-if is approximate."]
    if checked:
        sentences.append(f"It is up to {off_v:.3f} V off at the heaviest {counted(checked, 'tick')}.")
    if checked < linear:
        sentences.append("The others were not checked.")
    if heavy:
        sentences.append(
            f"It left {counted(heavy, 'tick')} with too heavy a loading to the exact power flow."
        )
    return " ".join(sentences)
