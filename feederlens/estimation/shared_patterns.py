"""The patterns in time that homes share, such as the day's rhythm and the sun, and how to set them aside.

Homes with no meter follow those patterns too, and so does the source, which sags with the town's demand. A
fit would put their drops down to the currents that it knows, and no length of record would average that out.
So it learns only from what is each home's own: the Jacobian is taken for currents with the patterns projected
out. By the Frisch-Waugh-Lovell theorem, that is the same as fitting a free multiple of each pattern to every
voltmeter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.estimation import thresholds
from feederlens.network.arrays import Bools, Floats, Times
from feederlens.network.reduction import Tree

DAY = np.timedelta64(1, "D")
RANK_TOLERANCE = 1e-6  # of the largest singular value: a smaller one is rounding


@dataclass(frozen=True, eq=False)
class SharedPatterns:
    basis: Floats  # (ticks, patterns): orthonormal, and each with a mean of zero

    @classmethod
    def none(cls, ticks: int) -> SharedPatterns:
        return cls(np.zeros((ticks, 0)))

    @classmethod
    def daily(cls, time: Times) -> SharedPatterns:
        """The first harmonics of the day. A short record would lose too much to them, and gets none."""
        if len(time) < thresholds.PATTERN_TICKS or np.ptp(time) < thresholds.PATTERN_DAYS * DAY:
            return cls.none(len(time))
        angle = 2 * np.pi * np.outer((time - time[0]) / DAY, 1 + np.arange(thresholds.DAILY_HARMONICS))
        return cls(_orthonormal(np.hstack([np.cos(angle), np.sin(angle)])))

    @classmethod
    def of(cls, tree: Tree, active_w: Floats, absent: Bools, time: Times) -> SharedPatterns:
        """The day's, and the principal components of what the homes that are not `absent` do besides."""
        daily = cls.daily(time)
        home = np.unique([meter.id for meter, _ in tree.connections], return_inverse=True)[1]
        homes = np.unique(home[~absent])
        count = min(thresholds.MOST_COMPONENTS, len(homes) // thresholds.HOMES_A_COMPONENT)
        if not count or not daily.basis.size:
            return daily
        watts = daily.removed_from(active_w @ ((home[:, None] == homes) & ~absent[:, None]))
        watts -= watts.mean(axis=0)
        watts /= np.maximum(watts.std(axis=0), 1.0)
        components = watts @ np.linalg.eigh(watts.T @ watts)[1][:, -count:]
        return cls(np.hstack([daily.basis, _orthonormal(components)]))

    def removed_from(self, values: np.ndarray) -> np.ndarray:
        """(ticks, any) with its mean, but without the patterns. It keeps its precision and its layout."""
        if not self.basis.size:
            return values
        basis = self.basis.astype(values.real.dtype)
        return np.asarray((values.T - (values.T @ basis) @ basis.T).T)

    def part_of(self, values: np.ndarray) -> np.ndarray:
        """The mean of (ticks, any), and the patterns in it."""
        return np.asarray(values - self.removed_from(values) + values.sum(axis=0) / max(len(values), 1))


def _orthonormal(columns: Floats) -> Floats:
    left, sizes, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return np.asarray(left[:, sizes > RANK_TOLERANCE * max(sizes[0], 1.0)])
