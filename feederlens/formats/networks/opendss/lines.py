"""Lines and reactors, with the impedances that the engine itself would solve with."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from feederlens.formats.fields import LARGEST
from feederlens.formats.networks.assembly import tidy
from feederlens.formats.networks.import_log import ImportLog
from feederlens.formats.networks.nodal import EARTH, Node
from feederlens.formats.networks.opendss.engine import Element, Engine, admittance_s
from feederlens.formats.networks.opendss.phasing import Phasing, conductors
from feederlens.network.arrays import Complexes
from feederlens.network.lines import Line

METRES = {1: 1609.344, 2: 304.8, 3: 1000.0, 4: 1.0, 5: 0.3048, 6: 0.0254, 7: 0.01, 8: 0.001}  # by unit code
DEFAULT_R_OHM = (0.058, (2 * 0.058 + 0.1784) / 3)  # OpenDSS's, per unit of length: one phase, and several
DEFAULT_RATING_A = 400.0  # OpenDSS's


@dataclass(frozen=True)
class Wires:
    """The conductors of one element that can carry current: its phases in order, and then its neutrals."""

    name: str
    ends: tuple[tuple[Node, Node], ...]
    impedance_ohm: Complexes
    shunt_s: float
    line: Line | None  # of the phases alone; None where there are only neutrals


def read_lines(
    engine: Engine, elements: list[Element], phasing: Phasing, stated: Collection[str], log: ImportLog
) -> list[Wires]:
    """The elements that are not wholly open."""
    found, opened, partly, rescaled, unset = [], [], [], [], []
    frequency_hz = engine.Solution.Frequency()
    for element in elements:
        wires = _wires(engine, element, phasing, log)
        if element.opened and wires and wires.line:
            partly.append(element.id)
        elif element.opened:
            opened.append(element.id)
        if wires and wires.line and element.kind == "line":
            engine.Lines.Name(element.id)
            code, length = engine.Lines.LineCode(), engine.Lines.Length()
            if length <= 0:
                log.refuse(element.name, "its length must be above zero.")
                continue
            if float(engine.Properties.Value("basefreq")) != frequency_hz:
                rescaled.append(element.id)
            if not code and np.isclose(wires.impedance_ohm[0, 0].real / length, DEFAULT_R_OHM, 1e-6).any():
                unset.append(element.id)
            rating_a = _rating_a(engine, element, stated)
            line = replace(wires.line, cable=code or None, length_m=_length_m(engine), rating_a=rating_a)
            wires = replace(wires, line=line)
        if wires:
            found.append(wires)

    log.note("Left out {} that the script opens", "line", opened)
    log.note("Left out the open phases of {}", "line", partly)
    log.note(
        f"The circuit runs at {frequency_hz:g} Hz, so OpenDSS rescaled the reactance of {{}} given at "
        "another frequency (`set defaultbasefrequency` at the script's start prevents that)",
        "line",
        rescaled,
    )
    log.note("OpenDSS's default resistance stands in for that of {}", "line", unset)
    return found


def _wires(engine: Engine, element: Element, phasing: Phasing, log: ImportLog) -> Wires | None:
    ends = conductors(element)
    neutrals = [at for at, pair in ends.items() if not phasing.neutral.isdisjoint(pair)]
    others = [at for at in ends if at not in neutrals]
    earths_a_phase = any(EARTH in (ends[at][0][1], ends[at][1][1]) for at in others)
    if element.kind == "reactor" and not element.in_series and (others or len(element.buses) < 2):
        log.refuse(element.name, "a feeder has no impedance from a phase to earth, or between phases.")
        return None
    if earths_a_phase:
        log.refuse(element.name, "a conductor joins a phase to node 0, which is earth.")
        return None
    if not ends:
        return None
    # Beside a live conductor, a dead one carries no current and so changes nothing.
    kept = [at for at in others if ends[at][0] in phasing.live] or others
    kept = sorted(
        (at for at in kept if ends[at][0] in phasing.phase), key=lambda at: phasing.phase[ends[at][0]]
    )
    phases = "".join(phasing.phase[ends[at][0]] for at in kept)
    if not (phases or neutrals) or len(set(phases)) < len(phases):
        log.refuse(element.name, "its conductors are not each on a phase of their own.")
        return None

    engine.Circuit.SetActiveElement(element.name)
    order = [list(ends).index(at) for at in kept + neutrals]
    series_ohm, shunt_s = _series_and_shunt(engine, list(ends))
    series_ohm = series_ohm[np.ix_(order, order)]
    if not (np.abs(series_ohm) < LARGEST).all():
        log.refuse(element.name, "its length and its impedance must be finite and above zero.")
        return None
    line = None
    if phases:
        line_id = element.id if element.kind == "line" else element.name
        own_ohm = tidy(series_ohm[: len(phases), : len(phases)])
        line = Line(line_id, element.buses[0], element.buses[1], phases, own_ohm)
    return Wires(element.name, tuple(ends[at] for at in kept + neutrals), series_ohm, shunt_s, line)


def _rating_a(engine: Engine, line: Element, stated: Collection[str]) -> float | None:
    """The active line's, unless it is the engine's default."""
    owners = (line.name, f"linecode.{engine.Lines.LineCode()}", f"linegeometry.{engine.Lines.Geometry()}")
    given = any(f"{owner.lower()}.normamps" in stated for owner in owners)
    amps = float(engine.Lines.NormAmps())
    return amps if 0 < amps < LARGEST and (given or amps != DEFAULT_RATING_A) else None


def _series_and_shunt(engine: Engine, positions: list[int]) -> tuple[Complexes, float]:
    """The impedance matrix of some of the active element's conductors, and their largest shunt admittance.

    The engine's admittances have units, frequency, earth return and open conductors worked in. Leaving
    out the rows of a conductor that is earthed at both ends is Kron's reduction.
    """
    width = engine.CktElement.NumConductors()
    admittance = admittance_s(engine)
    block = np.ix_(positions, positions)
    own, across = admittance[:width, :width][block], admittance[:width, width:][block]
    with np.errstate(all="ignore"):
        shunt_s = 2 * float(np.abs(own + across).sum(axis=1).max())
        try:
            return np.linalg.inv(-across), shunt_s
        except np.linalg.LinAlgError:
            return np.full(across.shape, np.inf, complex), shunt_s


def _length_m(engine: Engine) -> float | None:
    """The active line's length. Without a unit of its own, it is in that of its line code."""
    length, unit, code = engine.Lines.Length(), int(engine.Lines.Units()), engine.Lines.LineCode()
    if unit not in METRES and code and not engine.Lines.IsSwitch():
        engine.LineCodes.Name(code)
        unit = int(engine.LineCodes.Units())
    return round(length * METRES[unit], 6) if unit in METRES else None
