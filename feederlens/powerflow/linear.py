"""What-if voltages in one linear pass, and a check of how far off they are."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederlens.errors import counted
from feederlens.network.arrays import Complexes, Floats
from feederlens.powerflow.load_models import squared
from feederlens.powerflow.solver import PowerFlow
from feederlens.powerflow.threads import one_blas_thread

CHECKED_TICKS = 16  # by each of two measures of load
SURE_STRESS = 0.25  # below this the solver's iteration is a contraction, so there is sure to be a solution


class Approximation(NamedTuple):
    voltage_v: Floats  # (ticks, connections)
    note: str  # how far off they are


@one_blas_thread
def approximate(flow: PowerFlow, power_va: Complexes, source_v: Floats) -> Approximation:
    """The linearised power flow, |V| = E − Re(Z·conj(S / E)): no losses, and all phases 120° apart.

    A linear drop gives a number for any loading, so a tick that may have no solution is solved exactly
    instead. Its stress tells: the largest drop that its currents could give if all were in line, over E.
    """
    volts = np.empty(power_va.shape)
    stress, largest_v = np.zeros((2, len(volts)))
    with np.errstate(all="ignore"):
        for ticks, chunk in flow.chunks(power_va, source_v, None, np.float32):
            current_a = flow.drawn(chunk)
            drop_v = flow.zbus.as_type(np.float32).product(current_a)[0]
            volts[ticks] = (chunk.source_v[0] - drop_v).T
            largest_v[ticks] = np.abs(drop_v).max(axis=0, initial=0)
            worst_v = flow.zbus.bound.product(np.sqrt(squared(current_a))[None])[0].max(axis=0, initial=0)
            stress[ticks] = worst_v / chunk.source_v[0].min(axis=0, initial=np.inf)

    unsure = ~(stress < SURE_STRESS)
    volts[unsure] = flow.magnitudes(power_va[unsure], source_v[unsure])
    linear = np.flatnonzero(~unsure)
    checked = linear[np.union1d(*(np.argsort(each[linear])[-CHECKED_TICKS:] for each in (stress, largest_v)))]
    exact = flow.magnitudes(power_va[checked], source_v[checked])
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
