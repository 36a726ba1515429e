"""The likely load of a home with no meter, which is what the metered homes like it draw at that tick.

For the n peers that were read at a tick, with powers S, imports P⁺ = max(P, 0) and mean m:

    likely load     m + (r − 1)·mean(P⁺), the second term at the usual power factor
    own variance    (Σ |S − m|² + σ₀²) / n, with the sum scaled by max(r, r²)
    shared error    a standard deviation of √(own variance / n + (|likely load| / 3)²), the same way in all

The peers are the metered connections with as many phases, one or several, if any such was read. σ₀ is the
spread of a household that has never reported, and counts as one more peer. r is the home's yearly energy
over its peers', or 1 if it gives none. This is load allocation from sample meters, with the sample's spread.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from feederlens.measurements.reactive_power import USUAL_VAR_PER_W
from feederlens.network.arrays import Complexes, Floats, Ints, squared_size
from feederlens.network.feeder import Meter

W_PER_YEARLY_KWH = 1000 / 8760
TYPICAL_W = 400.0  # 3,500 kWh a year: a European home that does not heat with electricity
TYPICAL_TICKS = 48  # it counts as so many ticks of the peers' mean, since a few ticks say little of a year
# Homes that have a meter are no fair sample: those with solar or a flexible load get one first. Three
# standard deviations of this share reach from none of the likely load to twice as much.
UNLIKE_SHARE = 1 / 3


class LikelyLoads:
    """For one `Meter` for each connection. It looks only back in time, and so serves a stream too."""

    def __init__(self, meters: Sequence[Meter], unseen_sigma_va: float) -> None:
        self._metered = np.array([meter.metered for meter in meters], bool)
        self.columns: Ints = np.flatnonzero(~self._metered)
        self._unseen_variance = unseen_sigma_va**2
        phases = np.array([len(meter.phases) for meter in meters])
        self._several = phases > 1
        self._yearly_w = np.array([m.annual_energy_kwh for m in meters], float) * W_PER_YEARLY_KWH / phases
        # For the peers of each kind: the sum of their mean imports so far, and the number of those ticks.
        self._past = np.array([[TYPICAL_W / count * TYPICAL_TICKS, TYPICAL_TICKS] for count in (1, 3)])

    def at(self, power_va: Complexes) -> tuple[Complexes, Floats]:
        """The likely loads and their own variances in VA², (ticks, `columns`).

        `power_va` holds the next ticks, (ticks, connections), with NaN for what was not read.
        """
        read = np.isfinite(power_va) & self._metered
        likely_va = np.empty((len(power_va), len(self.columns)), complex)
        variance = np.empty(likely_va.shape)
        for kind in np.unique(self._several[self.columns]):
            homes, alike = self._several[self.columns] == kind, self._several == kind
            peers = read & (alike | ~(read & alike).any(axis=1, keepdims=True))
            seen = peers.any(axis=1, keepdims=True)
            count = np.maximum(peers.sum(axis=1, keepdims=True), 1)
            peers_va = np.where(peers, power_va, 0)
            mean_va = peers_va.sum(axis=1, keepdims=True) / count
            import_w = np.maximum(peers_va.real, 0).sum(axis=1, keepdims=True) / count
            squares = (peers * squared_size(peers_va - mean_va)).sum(axis=1, keepdims=True)

            usual_w = self._usual_import_w(int(kind), import_w, seen)
            stated_w = self._yearly_w[self._metered & alike & (self._yearly_w > 0)]
            ratio = self._yearly_w[self.columns[homes]] / (stated_w.mean() if len(stated_w) else usual_w)
            ratio = np.nan_to_num(ratio, nan=1.0)
            more_w = np.where(seen, (ratio - 1) * import_w, ratio * usual_w)
            likely_va[:, homes] = mean_va + more_w * complex(1, USUAL_VAR_PER_W)
            variance[:, homes] = (np.maximum(ratio, ratio**2) * squares + self._unseen_variance) / count
        return likely_va, variance

    def _usual_import_w(self, kind: int, import_w: Floats, seen: np.ndarray) -> Floats:
        """(ticks, 1): the peers' mean import up to each tick."""
        sums = self._past[kind] + np.cumsum(np.hstack([import_w, seen]), axis=0)
        if len(sums):
            self._past[kind] = sums[-1]
        return np.asarray(sums[:, :1] / sums[:, 1:])


def usual_power_va(meter: Meter) -> complex:
    """At each of a home's connections, for whoever sees none of its peers: its mean over a year."""
    watts = TYPICAL_W if meter.annual_energy_kwh is None else meter.annual_energy_kwh * W_PER_YEARLY_KWH
    return watts / len(meter.phases) * complex(1, USUAL_VAR_PER_W)


def shared_sigma_va(likely_va: Complexes, variance: Floats, peers: Ints) -> Floats:
    """(ticks, homes): the error that the likely loads have in common, from the (ticks,) counts of peers."""
    return np.sqrt(variance / np.maximum(peers, 1)[:, None] + UNLIKE_SHARE**2 * squared_size(likely_va))
