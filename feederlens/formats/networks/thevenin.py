"""From the Thévenin equivalent at a head to a feeder's supply: a nameplate if one fits, else the matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from feederlens.formats.feeder.supply import read_supply
from feederlens.formats.feeder.writer import feeder_document
from feederlens.formats.fields import LARGEST, Fields
from feederlens.formats.networks.assembly import SUSPECT_OHM, tidy
from feederlens.formats.networks.import_log import ImportLog
from feederlens.formats.networks.nodal import NodalNetwork, Port, Primitive
from feederlens.network.arrays import Complexes
from feederlens.network.feeder import Feeder, Head
from feederlens.network.phases import ROTATION, sequences
from feederlens.network.supply import Nameplate, Supply, windings

CLOSE = 1e-3  # of the positive-sequence impedance: a fit this close errs by 10 mV in a drop of 10 V
NEGLIGIBLE = 1e-4  # of an impedance: a part this small is left out of a nameplate
SAME_V = 0.001  # a source this near to its rated voltage needs no voltage of its own
STIFF_OHM = 3e-4  # 530 MVA at 400 V. A 4 MVA transformer has eight times this impedance
IDEAL_OHM = 1e-5  # 5 mV at 500 A
UNBALANCED_V = 0.02  # between the source's phases and their mean: the accuracy to which imports are held
OPEN_OHM = 1e3  # with more, the neutral's current has no way back through the supply
UNREAD_NOTE = "Left out {} above the head, so the supply may differ"
ROUNDING = 1e-6  # of the largest entry: more than solving for a stiff source leaves in an impedance
LEAK = 1e-12  # of a node's own admittance, to earth: it fixes the voltage of a winding that floats


class Upstream:
    """The network above the heads, with no load on it."""

    def __init__(self, elements: Sequence[Primitive], log: ImportLog) -> None:
        self._log = log
        self._network: NodalNetwork | None = None
        if all(np.isfinite(each.admittance_s).all() for each in elements):
            with suppress(np.linalg.LinAlgError):
                self._network = NodalNetwork(map(_leaking, elements))

    def supply(
        self, ports: dict[int, Port], nominal_v: float, plate: Nameplate | None, earthing_ohm: complex = 0
    ) -> Supply | None:
        """The supply of one head, or None with a note of the reason.

        `ports` are those of its phases, numbered from 0. `plate` is that of a lone transformer, without the
        network above it. `earthing_ohm` is in the way back of every phase's current.
        """
        volts, own_ohm = self._network.thevenin(list(ports.values())) if self._network else (None, None)
        if volts is None or own_ohm is None or not (np.abs([volts, *own_ohm]) < LARGEST).all():
            return self.left_out("the network above the head has no solution. Check its impedances.")
        # A phase that the supply lacks carries no current, so it may as well be like the others.
        impedance_ohm = own_ohm.diagonal().mean() * np.eye(3, dtype=complex)
        impedance_ohm[np.ix_(list(ports), list(ports))] = own_ohm + earthing_ohm
        if (largest_ohm := np.abs(impedance_ohm).max()) < STIFF_OHM:
            if largest_ohm < IDEAL_OHM and np.allclose(np.abs(volts), nominal_v, 0, SAME_V):
                return None  # the file itself says no more than a feeder without a supply does
            return self.left_out(
                f"it is a source of {np.abs(volts).mean():.4g} V behind only {largest_ohm:.1g} ohms, "
                "far less than any transformer has."
            )
        if largest_ohm > OPEN_OHM:
            return self.left_out(
                "it gives the neutral's current no path. Check the transformer's windings, and its "
                "zero-sequence impedance."
            )
        given = Supply(given_ohm=tidy(_passive(impedance_ohm)))
        if problems := _problems(given, nominal_v):
            return self.left_out(f"its {problems[0]}")
        self._note_oddities(impedance_ohm)

        fitting = (Supply(each) for each in _completed(plate, impedance_ohm))
        close = (each for each in fitting if _misfit(each, impedance_ohm) < CLOSE)
        possible = (each for each in close if not _problems(each, nominal_v))
        supply = min(possible, key=lambda each: _misfit(each, impedance_ohm), default=given)
        return self._with_voltage(supply, volts / ROTATION[list(ports)], nominal_v)

    def left_out(self, reason: str) -> Supply | None:
        self._log.notes.append(f"Left out the supply, so the head is taken as fixed: {reason}")
        return None

    def _note_oddities(self, impedance_ohm: Complexes) -> None:
        largest_ohm = np.abs(impedance_ohm).max()
        if largest_ohm > SUSPECT_OHM:
            self._log.notes.append(
                f"The supply has {largest_ohm:.3g} ohms. Check the transformer's ratings, and that its "
                "windings give the neutral's current a path."
            )
        if (skew := np.abs(impedance_ohm - impedance_ohm.T).max() / 2 / largest_ohm) > CLOSE:
            self._log.notes.append(
                "The supply's positive- and negative-sequence impedances differ, and were given their mean. "
                f"That moves an entry of its matrix by {100 * skew:.2g} % of the largest."
            )

    def _with_voltage(self, supply: Supply, aligned_v: Complexes, nominal_v: float) -> Supply:
        """`aligned_v` are the phases' voltages with no load, each turned back by its nominal angle."""
        source_v = float(np.abs(aligned_v).mean())
        if (spread_v := np.abs(aligned_v - aligned_v.mean()).max()) > UNBALANCED_V:
            self._log.notes.append(
                f"Took the source as balanced at {source_v:.2f} V, though with no load a phase is "
                f"{spread_v:.2f} V from the mean."
            )
        usual_v = supply.nameplate.no_load_voltage_v if supply.nameplate else nominal_v
        stated = replace(supply, source_voltage_v=_rounded(source_v))
        if _problems(stated, nominal_v):
            self._log.notes.append(
                f"Left out the source's voltage: with no load it gives the head {source_v:.4g} V, far from "
                f"the nominal {nominal_v:.4g} V. Check the rated voltages and the taps."
            )
            return supply
        return supply if abs(source_v - usual_v) < SAME_V else stated


def _leaking(element: Primitive) -> Primitive:
    leak_s = LEAK * np.diag(np.abs(element.admittance_s.diagonal()))
    return element._replace(admittance_s=element.admittance_s + leak_s)


def _passive(impedance_ohm: Complexes) -> Complexes:
    """Lift a sequence's resistance or reactance that is zero, and that rounding has left a little below."""
    floor_ohm = ROUNDING * np.abs(impedance_ohm).max()
    least_ohm = (
        np.linalg.eigvalsh(part + part.T)[0] / 2 for part in (impedance_ohm.real, impedance_ohm.imag)
    )
    lift_ohm = complex(*(floor_ohm - each if abs(each) < floor_ohm else 0 for each in least_ohm))
    return np.asarray(impedance_ohm + lift_ohm * np.eye(3))


def _completed(plate: Nameplate | None, impedance_ohm: Complexes) -> Iterator[Nameplate]:
    """The nameplate with the zero sequence that a matrix shows: with a network above it, and without.

    It solves `Supply.impedance_ohm` for the two: Zmv = Z1 − Zt, and the ratios are those of Z0 to Zt.
    """
    if plate is None or not 0 < plate.resistive_voltage_pct < plate.short_circuit_voltage_pct:
        return
    numbers: dict[str, Any] = {k: _rounded(v) for k, v in vars(plate).items() if isinstance(v, float)}
    plate = replace(plate, **numbers)
    positive_ohm, zero_ohm = sequences(impedance_ohm)
    own_ohm, group = plate.transformer_ohm, windings(plate.vector_group)
    if not (group and group.zero_sequence_ratios) or not _alike(zero_ohm, plate.zero_sequence_ohm):
        r_ratio, x_ratio = zero_ohm.real / own_ohm.real, zero_ohm.imag / own_ohm.imag
        plate = replace(plate, r0_over_r1=_rounded(r_ratio, 5), x0_over_x1=_rounded(x_ratio, 5))
    if not _alike(positive_ohm, own_ohm):
        above_ohm = positive_ohm - own_ohm
        yield replace(
            plate,
            upstream_short_circuit_mva=_rounded(3 * plate.no_load_voltage_v**2 / abs(above_ohm) / 1e6, 5),
            upstream_x_over_r=_rounded(
                max(above_ohm.imag, 0) / max(above_ohm.real, CLOSE * abs(above_ohm)), 4
            ),
        )
    yield plate


def _misfit(supply: Supply, impedance_ohm: Complexes) -> float:
    """The largest error in a drop that any currents can give, as a share of the positive-sequence drop."""
    return float(np.linalg.norm(supply.impedance_ohm - impedance_ohm, 2) / abs(sequences(impedance_ohm)[0]))


def _problems(supply: Supply, nominal_v: float) -> list[str]:
    """What reading a feeder file with this supply would object to."""
    problems: list[str] = []
    table = feeder_document(Feeder("", nominal_v, Head(""), (), (), supply=supply))["supply"]
    read_supply(Fields(table, problems.append), nominal_v)
    return problems


def _alike(one_ohm: complex, other_ohm: complex) -> bool:
    return abs(one_ohm - other_ohm) < NEGLIGIBLE * abs(other_ohm)


def _rounded(value: float, figures: int = 7) -> float:
    return float(f"{value:.{figures}g}")
