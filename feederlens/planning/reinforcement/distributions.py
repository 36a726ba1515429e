"""How load lies along a feeder. For the drop at the far end, all that matters is its centre.

A centre is the load's mean distance from the head, as a share of the length. It is also the equivalent
impedance's share of the whole line's.
"""

from __future__ import annotations

import numpy as np

from feederlens.network.arrays import Floats

# Three of the five are trapezoids with a K of their own. The other two take their factor from the user.
FIXED_K = {"uniform": 1.0, "head-triangle": 2.0, "tail-triangle": 0.0}
FACTORS = {"trapezoid": "k", "triangle-rectangle": "beta"}


def trapezoid_centre(k: Floats) -> Floats:
    """The load is K times its mean at the head, and changes evenly to 2 − K times at the far end."""
    return (4 - k) / 6


def triangle_rectangle_centre(beta: Floats) -> Floats:
    """The load rises from nothing at the head until the share β of the length, and is level from there."""
    return (3 - beta**2) / (3 * (2 - beta))


def factors(centre: Floats) -> tuple[Floats, Floats]:
    """The K and the β that have this centre; NaN where none has."""
    k = np.round(4 - 6 * centre, 9)
    beta = (3 * centre - np.sqrt(np.maximum(9 * centre**2 - 24 * centre + 12, 0))) / 2
    return np.where((k >= 0) & (k <= 2), k, np.nan), np.where((k >= 0) & (k <= 1), beta, np.nan)
