"""The pseudo-measurement for a reactive power that was not read."""

from __future__ import annotations

import numpy as np

from feederlens.network.arrays import Complexes, Floats

USUAL_VAR_PER_W = 0.33  # a power factor of 0.95, lagging
VAR_PER_W_SIGMA = 0.2  # so that unity and 0.9, between which most homes lie, are within two of these


def complete_reactive(active_w: Floats, reactive_var: Floats) -> tuple[Complexes, Floats]:
    """The rule for missing reactive power: Q = 0.33·max(P, 0), with a standard deviation of 0.2·|P|.

    It gives the complex power, NaN only where the active power is, and the variance of the guess in VA².
    """
    guessed = np.isnan(reactive_var) & np.isfinite(active_w)
    if not guessed.any():
        return active_w + 1j * reactive_var, np.zeros_like(active_w)
    reactive = np.where(guessed, USUAL_VAR_PER_W * np.maximum(active_w, 0), reactive_var)
    return active_w + 1j * reactive, np.where(guessed, (VAR_PER_W_SIGMA * active_w) ** 2, 0)
