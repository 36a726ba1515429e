"""Where a feeder starts."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from feederlens.formats.networks.assembly import SUPPLY_LINE, phase_voltage_v, total_rating_va
from feederlens.formats.networks.districts import District, Inlet
from feederlens.formats.networks.import_log import ImportLog
from feederlens.formats.networks.nodal import EARTH, Port
from feederlens.formats.networks.opendss.engine import Element, Engine, phasors
from feederlens.network.phases import PHASES, ROTATION

DEAD_SHARE = 0.01  # of the nominal voltage: more than a dead conductor picks up from its neighbours
SKEW_RAD = math.radians(1)  # off 120°, with no load: far more than an untransposed supply leaves
DEFAULT_KVA = 1000.0  # OpenDSS's, for a transformer
SOLID_OHM = 1e-6  # OpenDSS's, for a neutral impedance of zero


@dataclass(frozen=True)
class Busbar:
    """The head's bus, and how the supply is wired to its nodes."""

    bus: str
    phases: dict[int, str]  # by node number
    neutral: int  # the node's number
    earthing_s: complex  # of that node, inside the transformer
    nominal_voltage_v: float
    rating_va: float | None

    @property
    def ports(self) -> dict[int, Port]:
        """From each phase, numbered from 0, to the neutral."""
        return {node - 1: ((self.bus, node), (self.bus, self.neutral)) for node in sorted(self.phases)}


def is_inlet(element: Element) -> bool:
    return element.kind in ("vsource", "transformer") or element.name == f"line.{SUPPLY_LINE}"


def inlet_of(engine: Engine, element: Element) -> Inlet:
    to_volts = 1e3 * (1 if element.phases > 1 else math.sqrt(3))
    closed = len(element.opened) < element.phases
    if element.kind == "vsource":
        engine.Vsources.Name(element.id)
        return Inlet(element.name, element.buses[:1], (to_volts * engine.Vsources.BasekV(),), closed)
    if element.kind == "line":  # an export's, straight from the source
        engine.Vsources.First()
        return Inlet(element.name, element.buses, (to_volts * engine.Vsources.BasekV(),) * 2, closed)
    engine.Transformers.Name(element.id)
    rated_v = []
    for end in range(len(element.buses)):
        engine.Transformers.Wdg(end + 1)
        rated_v.append(to_volts * engine.Transformers.kV())
    return Inlet(element.name, element.buses, tuple(rated_v), closed)


def find_busbar(
    engine: Engine, district: District, elements: list[Element], stated: Collection[str], log: ImportLog
) -> Busbar:
    """The head, in a circuit that has been solved with no load. Nothing else can be judged without it."""
    by_name = {each.name: each for each in elements}
    phases: dict[int, str] = {}
    neutrals: set[int] = set()
    earthing_s, ratings_va = 0j, []
    for inlet in district.inlets:
        element, end = by_name[inlet.name], inlet.buses.index(district.head)
        rating_va = None
        if element.kind == "vsource":
            nodes, returns = element.nodes
        elif element.kind == "line":
            nodes, returns = element.nodes[end], (EARTH,)
        else:
            nodes, returns = element.nodes[end][: element.phases], element.nodes[end][element.phases :]
            earthing_s += _winding(engine, element, end, log)
            rating_va = _rating_va(engine, element, stated)
        ratings_va.append(rating_va)
        neutrals.update(returns)
        if len(neutrals) > 1 or neutrals & {1, 2, 3} or not set(nodes) <= {1, 2, 3}:
            text = "its phases must be on nodes 1 to 3, and its neutral on one other node. "
            log.refuse(element.name, text + "Split-phase supplies are not supported.")
        if element.opened:
            log.refuse(element.name, "some of it is open, so it does not supply the feeder.")
        log.stop_at_problems()
        phases |= {node: PHASES[node - 1] for node in nodes}

    nominal_v = phase_voltage_v(inlet.rated_v[end])
    total_va = total_rating_va(ratings_va)
    busbar = Busbar(district.head, phases, neutrals.pop(), earthing_s, nominal_v, total_va)
    _check_voltages(engine, element, busbar, log)
    return busbar


def _winding(engine: Engine, transformer: Element, end: int, log: ImportLog) -> complex:
    """Check the winding that faces the feeder, and give the admittance by which it earths its neutral."""
    windings = engine.Transformers
    windings.Name(transformer.id)
    windings.Wdg(end + 1)
    if transformer.buses.count(transformer.buses[end]) > 1:
        text = "two of its windings are on the head's bus. Split-phase supplies are not supported."
        log.refuse(transformer.name, text)
    elif windings.IsDelta() and transformer.phases > 1:
        log.refuse(transformer.name, "its low side is in delta, so there is no voltage to neutral.")
    log.stop_at_problems()
    return 0j if windings.Rneut() < 0 else 1 / (complex(windings.Rneut(), windings.Xneut()) or SOLID_OHM)


def _rating_va(engine: Engine, transformer: Element, stated: Collection[str]) -> float | None:
    """That of the active winding, unless it is the engine's default."""
    owners = (transformer.name, f"xfmrcode.{engine.Transformers.XfmrCode().lower()}")
    given = any(f"{owner}.{key}" in stated for owner in owners for key in ("kva", "kvas"))
    kva = float(engine.Transformers.kVA())
    return 1e3 * kva if kva > 0 and (given or kva != DEFAULT_KVA) else None


def _check_voltages(engine: Engine, element: Element, busbar: Busbar, log: ImportLog) -> None:
    engine.Circuit.SetActiveBus(busbar.bus)
    at_node = dict(zip(engine.Bus.Nodes(), phasors(engine.Bus.Voltages()), strict=True))
    neutral_v = 0 if busbar.neutral == EARTH else at_node[busbar.neutral]
    volts = np.array([(at_node[node] - neutral_v) / ROTATION[node - 1] for node in busbar.phases])
    if not np.isfinite(volts).all():
        log.problems.append(f"{log.source}: OpenDSS cannot solve the circuit, even with no load.")
    elif not (np.abs(volts) > DEAD_SHARE * busbar.nominal_voltage_v).all() or busbar.nominal_voltage_v <= 0:
        text = "it gives the head no voltage. Check its ratings, and the source's frequency."
        log.refuse(element.name, text)
    elif np.abs(np.angle(volts / volts[0])).max() > SKEW_RAD:
        log.refuse(element.name, "nodes 1, 2 and 3 of the head are not at 0°, −120° and +120°.")
