"""The worst-case voltage drop across each line, from the currents that its customers may draw.

Relative to its own voltage, a customer's current i lies in one of two opposite sectors of the complex plane:

    import: |i| ≤ I_import and |arg i| ≤ φ        export: |i| ≤ I_export and |arg −i| ≤ φ

where φ = arccos(least power factor). A line's drop is linear in the currents, so its worst case is the sum of
each customer's own.

The idea is that of T. B. Rasmussen et al., International Journal of Electrical Power and Energy Systems,
2019, doi:10.1016/j.ijepes.2019.05.041, section 2.2. They search numerically for the worst angles, and take
the voltages' angles as balanced. Here the worst case has a closed form, and the sectors are widened for the
voltages' angles, so that the result is a bound.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from feederlens.measurements.pseudo_measurements import LOWEST_VOLTAGE, fuses_a
from feederlens.network.arrays import Complexes, Floats, Ints
from feederlens.network.error_draws import SIGMAS
from feederlens.network.feeder import Meter
from feederlens.network.lines import Line
from feederlens.network.phases import ROTATION, on_all_phases
from feederlens.network.reduction import Tree

# A current is declared relative to its own voltage, but acts relative to the voltage at each line.
# The sectors are widened by the angle between those, as far as the limits let it grow, within this range.
SPREAD_RAD = (0.1, 0.5)
HEAD_UNBALANCE_RAD = 0.04  # between two phases, at the 2 % of unbalance that EN 50160 allows


@dataclass(frozen=True, eq=False)
class Sectors:
    """For each of some meters, a sector of import and an opposite one of export."""

    import_a: Floats
    export_a: Floats
    half_angle_rad: Floats

    @classmethod
    def of(cls, meters: Sequence[Meter]) -> Sectors:
        export_a, import_a = fuses_a(meters)
        return cls(import_a, export_a, np.arccos([meter.min_power_factor or 0.0 for meter in meters]))

    def __getitem__(self, meters: Ints) -> Sectors:
        return Sectors(self.import_a[meters], self.export_a[meters], self.half_angle_rad[meters])

    def most(self, factor: Complexes, spread_rad: float) -> tuple[Floats, Floats]:
        """The largest Re(f·i) and the largest Re(−f·i) for each meter, which is the last axis of f.

        This is the sectors' support function. For import, with the half angle φ widened by the spread:

            max Re(f·i) = I_import · |f| · max(cos(max(|arg f| − φ, 0)), 0)

        For export it is the same with −f and I_export, and the larger of the two counts.
        """
        cos, sin = np.cos(self.half_angle_rad + spread_rad), np.sin(self.half_angle_rad + spread_rad)
        size, across = np.abs(factor), np.abs(factor.imag) * sin
        # For an ampere: all of the factor within the sector, and else its projection on the nearer edge.
        taking, giving = (
            np.maximum(np.where(along >= size * cos, size, along * cos + across), 0)
            for along in (factor.real, -factor.real)
        )
        return (
            np.maximum(self.import_a * taking, self.export_a * giving),
            np.maximum(self.import_a * giving, self.export_a * taking),
        )

    def excess_a(self, values: Floats, nominal_voltage_v: float) -> Floats:
        """(ticks, meters): the Euclidean distance from each current that was read to the nearer sector.

        `values` is (ticks, meters, 3): voltage, active and reactive power, and the current is (P − jQ) / V.
        A customer beyond its limits widens the drops by this much, so that the bounds still hold.
        """
        volts = np.nan_to_num(values[..., 0], nan=LOWEST_VOLTAGE * nominal_voltage_v)
        active, reactive = (np.nan_to_num(values[..., at]) / volts for at in (1, 2))
        size, reactive = np.sqrt(np.square(active) + np.square(reactive)), np.abs(reactive)
        cos, sin = np.cos(self.half_angle_rad), np.sin(self.half_angle_rad)

        def squared_distance(active: Floats, limit_a: Floats) -> Floats:
            """From a sector's arc for a current between its edges, and else from its nearer edge."""
            across, along = np.maximum(reactive * cos - active * sin, 0), active * cos + reactive * sin
            along = np.where((across == 0) & (along >= 0), size, along)
            return np.asarray(np.square(along - np.clip(along, 0, limit_a)) + np.square(across))

        nearest = np.minimum(
            squared_distance(active, self.import_a), squared_distance(-active, self.export_a)
        )
        return np.asarray(np.sqrt(nearest))


@dataclass(frozen=True, eq=False)
class Impedances:
    """A tree's impedances, (lines, 3, 3), as far as they can be vouched for; NaN where they cannot."""

    value_ohm: Complexes
    sigma_ohm: Complexes

    @classmethod
    def of(cls, lines: Sequence[Line]) -> Impedances:
        both = np.full((2, len(lines), 3, 3), np.nan, complex)
        for index, line in enumerate(lines):
            if line.known or (line.impedance_ohm and line.sigma_ohm):
                both[:, index] = [on_all_phases(m, line.phases) for m in (line.impedance_ohm, line.sigma_ohm)]
        return cls(both[0], both[1])


@dataclass(frozen=True, eq=False)
class Drop:
    """Bounds on one line's fall in voltage magnitude, by phase; infinite if its impedance is unknown."""

    least_v: Floats  # (3,)
    most_v: Floats  # (3,)
    per_excess_ohm: Floats  # (3, 3): the widening on each phase for an ampere beyond the limits on each

    def at(self, excess_a: Floats) -> tuple[Floats, Floats]:
        """The least and the most, (ticks, 3), each widened by |Z|·excess for current beyond the limits."""
        wider = excess_a @ self.per_excess_ohm.T
        return self.least_v - wider, self.most_v + wider


class FedSectors:
    """The sectors of the connections that each line of a tree feeds."""

    def __init__(self, tree: Tree) -> None:
        self._line, self._connection = tree.fed_pairs
        self._phase = tree.phase[self._connection]
        self._starts = np.flatnonzero(np.diff(self._line, prepend=-1))
        self._sectors = Sectors.of([meter for meter, _ in tree.connections])[self._connection]
        self._nominal_voltage_v = tree.feeder.nominal_voltage_v

    def drops(self, impedances: Impedances, lines: Iterable[int]) -> list[Drop]:
        """The bounds of some lines, which depend on the impedances of all.

        With the phasor drop d = v_near − v_far, and u = v / |v| at each end, the fall in magnitude obeys

            Re(d·conj(u_far)) ≤ |v_near| − |v_far| ≤ Re(d·conj(u_near))

        with no term of second order left over. On phase p, either projection is Σ Re(f·i) over the customers
        that the line feeds, with f = Z[p, q]·a[q] / a[p] for a customer on phase q and the phases' nominal
        rotations a. Each i is turned by the angle between two voltages, which the spread covers. So

            most = Σ (max Re(f·i) + SIGMAS·|σ|·I_max)        least = −Σ (max Re(−f·i) + SIGMAS·|σ|·I_max)

        where σ is the standard deviation of a learnt Z[p, q], and I_max the larger of a customer's limits.
        """
        line, phase, sectors = self._line, self._phase, self._sectors
        value = np.nan_to_num(impedances.value_ohm)
        error = SIGMAS * np.abs(np.nan_to_num(impedances.sigma_ohm))
        factor = value[line, :, phase].T * ROTATION[phase] / ROTATION[:, None]  # (3, pairs)

        def total(for_pairs: Floats) -> Floats:
            return np.add.reduceat(for_pairs, self._starts, axis=1).T  # (lines, 3)

        # The spread: the largest drop in quadrature that any one phase can see, as an angle, plus unbalance.
        swings_v = total(np.add(*sectors.most(1j * factor, SPREAD_RAD[0])))[line].T
        swing_v = max(np.bincount(self._connection, on_phase).max(initial=0) for on_phase in swings_v)
        spread = float(np.clip(swing_v / self._nominal_voltage_v + HEAD_UNBALANCE_RAD, *SPREAD_RAD))
        margin_v = total(error[line, :, phase].T * np.maximum(sectors.import_a, sectors.export_a))
        margin_v[np.isnan(impedances.value_ohm + impedances.sigma_ohm).any(axis=(1, 2))] = np.inf
        fall, rise = (total(each) + margin_v for each in sectors.most(factor, spread))
        return [Drop(-rise[at], fall[at].copy(), np.abs(value[at]) + error[at]) for at in lines]
