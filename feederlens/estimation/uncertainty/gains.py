"""What the meters' fixed errors in power do to a model, however long they read.

A meter that reads high makes its whole path look short, and the last lines on that path take up the
difference. So each bus's path is off by about the mean error of the meters beyond it, and a line by the
difference between its two ends. Meters of one make also err together, which keeps a mean from shrinking.
"""

from __future__ import annotations

import numpy as np

from feederlens.estimation.priors import POWER_GAIN_SIGMA
from feederlens.network.arrays import Complexes
from feederlens.network.phases import on_all_phases
from feederlens.network.reduction import Tree


def gain_errors(
    tree: Tree, impedance_ohm: Complexes, sigma: complex | Complexes = POWER_GAIN_SIGMA
) -> Complexes:
    """(lines, causes, 3, 3): each line's error from one standard deviation of each independent cause.

    `sigma` is that of each connection's gain. An imaginary one turns its current instead.
    """
    fed = tree.feeds.sum(axis=1, keepdims=True)
    apart = tree.feeds * sigma / fed
    gains = np.hstack([apart, np.sqrt(1 - 1 / fed) * apart.sum(axis=1, keepdims=True)])
    path = np.zeros((len(tree.lines) + 1, 3, 3), complex)  # the head's comes last
    off = np.zeros((len(path), gains.shape[1], 3, 3), np.complex64)
    errors = np.zeros_like(off[:-1])
    for at, (line, parent) in enumerate(zip(tree.lines, tree.parent, strict=True)):
        path[at] = path[parent] + impedance_ohm[at]
        off[at] = off[parent] if line.known else gains[at, :, None, None] * path[at]
        has = on_all_phases(((1,) * len(line.phases),) * len(line.phases), line.phases)
        errors[at] = (off[at] - off[parent]) * has
    return errors
