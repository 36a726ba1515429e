"""What the meters' fixed errors in power do to a model, however long they read.

A meter that reads high makes its whole path look short, and the last lines on that path take up the
difference. So the path impedance P_b of a bus b errs by g_b·P_b, where g_b is the mean gain error of the n
meters beyond it, and a line errs by the difference between its two ends. Meters of one make also err
together, which keeps that mean from shrinking. With standard normal e for each meter c and for all,

    g_b = (Σ_c σ_c·e_c + √(1 − 1/n)·Σ_c σ_c·e_all) / n.

Every sum here is one sweep of the tree, so the work is in proportion to the feeder.
"""

from __future__ import annotations

import numpy as np

from feederlens.estimation.jacobian import sum_below
from feederlens.network.arrays import Complexes, Floats, Ints
from feederlens.network.phases import PHASES
from feederlens.network.reduction import HEAD, Tree


class GainErrors:
    """For (lines, 3, 3) impedances and each connection's σ. Arrays go by bus, with the head's last."""

    def __init__(self, tree: Tree, impedance_ohm: Complexes, sigma: Floats, shared: float = 1.0) -> None:
        """`shared` scales the error that all meters have together."""
        self._tree, self._sigma = tree, sigma
        count, total, self._squares = self._beyond(np.column_stack([np.ones_like(sigma), sigma, sigma**2])).T
        self._count = np.maximum(count, 1)
        self._common = shared * np.sqrt(1 - 1 / self._count) * total / self._count
        self._path_ohm = np.zeros((len(count), 3, 3), complex)
        self._learnt_to = np.full(len(count), HEAD)  # a given line has no error, and passes on its near end's
        for at, (line, parent) in enumerate(zip(tree.lines, tree.parent, strict=True)):
            self._path_ohm[at] = self._path_ohm[parent] + impedance_ohm[at]
            self._learnt_to[at] = self._learnt_to[parent] if line.known else at
        self._far, self._near = self._learnt_to[:-1], self._learnt_to[tree.parent]
        has = np.array([[phase in line.phases for phase in PHASES] for line in tree.lines]).reshape(-1, 3)
        self._far_ohm, self._near_ohm = (
            self._path_ohm[end] * has[:, :, None] * has[:, None] for end in (self._far, self._near)
        )

    @property
    def causes(self) -> int:
        """The number of independent errors: one for each connection, and the one that they share."""
        return len(self._sigma) + 1

    def draws(self, errors: Floats) -> Complexes:
        """(lines, draws, 3, 3): each line's error, for (causes, draws) values of e."""
        gain = self._beyond(self._sigma[:, None] * errors[:-1]) / self._count[:, None]
        gain = (gain + self._common[:, None] * errors[-1])[:, :, None, None]
        return np.asarray(
            gain[self._far] * self._far_ohm[:, None] - gain[self._near] * self._near_ohm[:, None]
        )

    def line_sigmas(self) -> Complexes:
        """(lines, 3, 3): the standard deviation of each resistance, plus j times that of each reactance."""
        far, near = self._far_ohm.view(float), self._near_ohm.view(float)
        variance = (
            far**2 * self._covariance(self._far, self._far)[:, None, None]
            + near**2 * self._covariance(self._near, self._near)[:, None, None]
            - 2 * far * near * self._covariance(self._far, self._near)[:, None, None]
        )
        return np.asarray(np.sqrt(np.maximum(variance, 0)).view(complex))

    def path_sigmas(self) -> Complexes:
        """(connections,): the same for each connection's path impedance."""
        bus, phase = self._learnt_to[self._tree.bus], self._tree.phase
        size_ohm = np.abs(self._path_ohm.view(float)).view(complex)[bus, phase, phase]
        return np.asarray(np.sqrt(self._covariance(bus, bus)) * size_ohm)

    def _covariance(self, bus: Ints, above: Ints) -> Floats:
        """Of g at some buses, and g at the same or at buses above them."""
        own = self._squares[bus] / (self._count[bus] * self._count[above])
        return np.asarray(own + self._common[bus] * self._common[above])

    def _beyond(self, values: Floats) -> Floats:
        """(connections, any) to (buses, any): the sum over those beyond each bus; zero at the head."""
        return np.pad(sum_below(self._tree, values).sum(axis=1), ((0, 1), (0, 0)))
