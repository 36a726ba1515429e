"""How far one network's voltages are from another's, in a figure that needs no loading from the user."""

from __future__ import annotations

import numpy as np

from feederlens.network.arrays import Complexes, Ints

DROP_V = 10.0  # a heavily loaded feeder's
EXACT_V = 0.001  # below this, two networks are the same for every purpose
LAG_RAD = np.arccos(0.95)  # a household's usual power factor
SHARES = 20  # uneven loadings to try


def deviation_v(true_ohm: Complexes, other_ohm: Complexes, phase: Ints) -> float:
    """The largest difference in a voltage, to first order, when the largest true drop is `DROP_V`.

    Both couplings are (connections, connections). It tries equal loads everywhere, on each phase alone, and
    some uneven ones.
    """
    uneven = np.random.default_rng(0).random((SHARES, len(phase))) ** 4
    amps = np.vstack([np.ones(len(phase)), phase == np.unique(phase)[:, None], uneven]) * np.exp(
        -1j * LAG_RAD
    )
    drops = np.abs((amps @ true_ohm).real).max(axis=1)
    errors = np.abs((amps @ (other_ohm - true_ohm)).real).max(axis=1)
    loaded = drops > 1e-9  # ohms; else every customer of that loading is at the head
    return float(DROP_V * (errors[loaded] / drops[loaded]).max(initial=0))


def deviation_text(volts: float) -> str:
    return f"up to about {volts:.3f} V off for each {DROP_V:g} V of the largest drop"
