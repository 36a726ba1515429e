"""The pseudo-measurement for a reactive power that was not read."""

from __future__ import annotations

import numpy as np

from feederlens.network.arrays import Complexes, Floats

# A home's small loads have a power factor of about 0.9, but its large ones heat or charge, at next to 1. The
# large ones make most of the change in its power, and in the voltage.
USUAL_VAR_PER_W = 0.12
VAR_PER_W_SIGMA = 0.15  # of one reading, so that unity and the 0.91 of a heat pump are within about two
# Of a home's mean over a record, since no home is all heat pump; and the share of that which a street's has.
MEAN_VAR_PER_W_SIGMA, SHARED_BY_HOMES = 0.1, 0.7


def complete_reactive(active_w: Floats, reactive_var: Floats) -> tuple[Complexes, Floats]:
    """The rule for missing reactive power: Q = 0.12·max(P, 0), with a standard deviation of 0.15·|P|.

    It gives the complex power, NaN only where the active power is, and the variance of the guess in VA².
    """
    guessed = np.isnan(reactive_var) & np.isfinite(active_w)
    if not guessed.any():
        return active_w + 1j * reactive_var, np.zeros_like(active_w)
    reactive = np.where(guessed, USUAL_VAR_PER_W * np.maximum(active_w, 0), reactive_var)
    return active_w + 1j * reactive, np.where(guessed, (VAR_PER_W_SIGMA * active_w) ** 2, 0)
