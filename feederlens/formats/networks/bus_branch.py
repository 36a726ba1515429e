"""A network of three-phase buses, as pandapower and power-grid-model have it, and its feeders."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from feederlens.errors import warn
from feederlens.formats.fields import Fields
from feederlens.formats.networks import assembly
from feederlens.formats.networks.appliances import Appliance, customer_meters, distinct_ids, number_of
from feederlens.formats.networks.districts import District, Inlet, districts, note_outsiders
from feederlens.formats.networks.import_log import ImportLog
from feederlens.network.arrays import Complexes
from feederlens.network.feeder import Feeder, Head
from feederlens.network.lines import Line, Origin
from feederlens.network.phases import PHASES, phase_indices

OWN_KEY = "feederlens"  # under which an export keeps what the tool has no place for
EQUAL_NEUTRAL = 4  # zero- over positive-sequence impedance, where the neutral is like a phase: z + 3·z


@dataclass(frozen=True)
class Branch:
    name: str  # its kind and its number, such as line.3
    line: Line  # its id is the user's name for it, or empty
    closed: bool
    shunt_s: float = 0.0
    guessed: bool = False  # its zero-sequence impedance


@dataclass
class BusBranchModel:
    """Buses go by their ids in the feeder. Every other element goes by its `name`."""

    name: str
    log: ImportLog
    voltage_v: dict[str, float] = field(default_factory=dict)  # of each bus, between phases
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    inlets: list[Inlet] = field(default_factory=list)
    ratings_va: dict[str, float | None] = field(default_factory=dict)  # of the inlets
    branches: list[Branch] = field(default_factory=list)
    customers: list[Appliance] = field(default_factory=list)
    unmetered: list[tuple[str, str]] = field(default_factory=list)  # a name and a bus
    obstacles: list[tuple[str, str, str]] = field(default_factory=list)  # and why no feeder can have it
    doubts: tuple[str, ...] = ()


def label_of(fields: Fields) -> str:
    name = fields.raw("name")
    return str(name).strip() if isinstance(name, str | int | float) else ""


def stated_phases(fields: Fields) -> str | None:
    phases = fields.text(f"{OWN_KEY}_phases")
    if phases and not (set(phases) <= set(PHASES) and len(set(phases)) == len(phases)):
        fields.complain(f"{OWN_KEY}_phases must be some of a, b and c, each once.")
        return None
    return phases


def branch_line(fields: Fields, buses: Sequence[str], impedance_ohm: Complexes, *, guessed: bool) -> Line:
    """A line from its matrix of three phases, with what an export of ours says of it."""
    phases = stated_phases(fields) or PHASES
    own_ohm = impedance_ohm[np.ix_(phase_indices(phases), phase_indices(phases))]
    origin = fields.choice(f"{OWN_KEY}_origin", ("given", "learnt", "assumed")) or "given"
    return Line(
        label_of(fields),
        buses[0],
        buses[1],
        phases,
        assembly.tidy(own_ohm),
        origin="assumed" if guessed else cast(Origin, origin),
        x_assumed=fields.text(f"{OWN_KEY}_x_origin") == "assumed",
        length_m=fields.number(f"{OWN_KEY}_length_m", least=0),
    )


def bus_branch_feeders(network: BusBranchModel, head: str | None) -> dict[str, Feeder]:
    log = network.log
    if not log.problems and not any(len(inlet.buses) == 1 for inlet in network.inlets):
        log.problems.append(f"{log.source}: there is no source or external grid.")
    log.stop_at_problems()
    links = {
        closed: [(b.line.from_bus, b.line.to_bus) for b in network.branches if b.closed == closed]
        for closed in (True, False)
    }
    customers = [(each.name, each.bus) for each in network.customers]
    feeders = {}
    found = districts(network.inlets, links[True], links[False], customers, head, log)
    if head is None:
        ends = [(each.name, (each.line.from_bus, each.line.to_bus)) for each in network.branches]
        note_outsiders(found, ends + [(name, (bus,)) for name, bus in network.unmetered], log)
    for district in found:
        with log.about(None if district.alone else district.id):
            feeders[district.id] = _feeder(network, district)
    for note in log.notes:
        warn(note)
    return feeders


def _feeder(network: BusBranchModel, district: District) -> Feeder:
    log, buses = network.log, district.buses
    for name, bus, reason in network.obstacles:
        if bus in buses:
            log.refuse(name, reason)
    near = [each for each in network.branches if {each.line.from_bus, each.line.to_bus} & buses]
    branches = [each for each in near if each.closed]
    customers = [each for each in network.customers if each.bus in buses]
    for each in branches:
        if not np.isclose(network.voltage_v[each.line.from_bus], network.voltage_v[each.line.to_bus]):
            log.refuse(each.name, "its two buses have different rated voltages.")

    line_ids = distinct_ids([each.line.id for each in near], [number_of(each.name) for each in near])
    id_of = dict(zip((each.name for each in near), line_ids, strict=True))
    lines = tuple(replace(each.line, id=id_of[each.name]) for each in branches)
    log.note("Left out {}", "open line", [id_of[each.name] for each in near if not each.closed])
    log.note(
        "Assumed a neutral like each phase for {} with no zero-sequence impedance",
        "line",
        [id_of[each.name] for each in branches if each.guessed],
    )
    unmetered = [name for name, bus in network.unmetered if bus in buses]
    log.note("Left out {} whose power no meter reads, so voltages will differ", "element", unmetered)

    meters = customer_meters(customers, log)
    ratings = [network.ratings_va.get(inlet.name) for inlet in district.inlets]
    head = Head(district.head, rating_va=sum(filter(None, ratings)) if all(ratings) else None)
    feeder = Feeder(
        district.name(network.name),
        assembly.phase_voltage_v(network.voltage_v[district.head]),
        head,
        lines,
        meters,
        shapes=(assembly.STEADY,) if any(meter.shape for meter in meters) else (),
        doubts=network.doubts,
    )
    names = {"line": [each.name for each in branches], "meter": [each.name for each in customers]}
    feeder = assembly.finished(feeder, names, network.coordinates, log)
    log.notes += assembly.capacitance_notes(feeder, [each.shunt_s for each in branches])
    return feeder
