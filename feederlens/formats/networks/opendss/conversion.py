"""From a master file to its feeders."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from feederlens.formats.networks.assembly import HEAD_METER, capacitance_notes, finished
from feederlens.formats.networks.districts import District, buses_above, districts, note_outsiders
from feederlens.formats.networks.import_log import ImportLog
from feederlens.formats.networks.opendss.busbar import find_busbar, inlet_of, is_inlet
from feederlens.formats.networks.opendss.engine import (
    Element,
    Engine,
    ScriptError,
    circuit_elements,
    new_engine,
    run,
)
from feederlens.formats.networks.opendss.lines import read_lines
from feederlens.formats.networks.opendss.loads import CUSTOMERS, read_customers
from feederlens.formats.networks.opendss.neutrals import without_neutrals
from feederlens.formats.networks.opendss.phasing import trace_phases
from feederlens.formats.networks.opendss.script import SOURCE, Script
from feederlens.formats.networks.opendss.upstream import SOLVED, read_nameplate, read_upstream
from feederlens.formats.networks.opendss.vocabulary import CONTROLS, PLACED, UNUSED_BEHAVIOUR, Vocabulary
from feederlens.formats.networks.thevenin import UNREAD_NOTE, Upstream
from feederlens.formats.text import read_text
from feederlens.network.feeder import Feeder, Head


def convert(
    master: Path, scratch: Path, begin: Callable[[str], None], head: str | None = None
) -> dict[str, Feeder]:
    """The work of `opendss_feeders`, in this process. `begin` is told the place of each step."""
    text, log, engine = read_text(master), ImportLog(str(master)), new_engine()
    script = Script(engine, Vocabulary(new_engine()), scratch, log, begin)
    script.read(master, text)
    log.stop_at_problems()
    begin(log.source)
    script.switches.operate(engine, log)
    _solve_without_load(engine, log)
    log.stop_at_problems()

    everything, disabled = circuit_elements(engine)
    everything = _without_opened_customers(everything, log)
    found = _districts(engine, everything, disabled, head, log)
    upstream = _upstream(engine, found, everything, log)
    if head is None:
        others = [each for each in everything if each.kind not in ("vsource", *CUSTOMERS)]
        note_outsiders(found, [(each.name, each.buses) for each in others], log)
    log.note("Left out {} that the script disables", "element", [each.name for each in disabled])
    controls = [name for name in log.places if name.partition(".")[0] in CONTROLS]
    log.note("Left out {}, so nothing switches or regulates", "control", controls)
    feeders = {}
    for district in found:
        with log.about(None if district.alone else district.id):
            feeders[district.id] = _feeder(engine, script, district, everything, upstream, log)
    log.warn()
    return feeders


def _solve_without_load(engine: Engine, log: ImportLog) -> None:
    """Have the engine number the nodes, work out each admittance, and find the head's voltages."""
    if SOURCE not in log.places:
        log.problems.append(f"{log.source}: there is no `new circuit`. Is this the master file?")
        return
    try:
        run(engine, "calcvoltagebases")
    except ScriptError as error:
        text = str(error).lower().replace(' "', ".")
        culprits = (place for name, place in log.places.items() if f'{name}"' in text)
        log.problems.append(f"{next(culprits, log.source)}: {error}")


def _without_opened_customers(elements: list[Element], log: ImportLog) -> list[Element]:
    opened = [each for each in elements if each.kind in CUSTOMERS and each.opened]
    for each in opened:
        if not each.opened.issuperset(range(each.phases)):
            log.refuse(each.name, "some of its phases are open. Give it only those that are closed.")
    log.note("Left out {} that the script opens", "element", [each.name for each in opened])
    return [each for each in elements if not (each.kind in CUSTOMERS and each.opened)]


def _districts(
    engine: Engine, elements: list[Element], disabled: list[Element], head: str | None, log: ImportLog
) -> list[District]:
    if not any(each.kind == "vsource" for each in elements):
        log.refuse(SOURCE, "it is disabled, so nothing supplies the circuit.")
    log.stop_at_problems()
    series = [each for each in (*elements, *disabled) if not is_inlet(each) and each.in_series]
    return districts(
        [inlet_of(engine, each) for each in elements if is_inlet(each)],
        [(each.buses[0], each.buses[1]) for each in series if each.carries_a_phase],
        [(each.buses[0], each.buses[1]) for each in series if not each.carries_a_phase],
        [(each.name, each.buses[0]) for each in elements if each.kind in CUSTOMERS],
        head,
        log,
    )


def _upstream(engine: Engine, found: list[District], everything: list[Element], log: ImportLog) -> Upstream:
    inlets = {inlet.name for district in found for inlet in district.inlets}
    above = buses_above(found)
    feeding = [each for each in everything if each.name in inlets or not above.isdisjoint(each.buses)]
    unread = [each.name for each in feeding if each.kind in PLACED]
    log.note(UNREAD_NOTE, "element", unread)
    return read_upstream(engine, [each for each in feeding if each.kind in SOLVED], log)


def _feeder(
    engine: Engine,
    script: Script,
    district: District,
    everything: list[Element],
    upstream: Upstream,
    log: ImportLog,
) -> Feeder:
    near = [each for each in everything if not district.buses.isdisjoint(each.buses)]
    busbar = find_busbar(engine, district, near, script.stated, log)
    elements = [each for each in near if district.buses.issuperset(each.buses)]
    ties = [each.name for each in near if not is_inlet(each) and not district.buses.issuperset(each.buses)]
    log.note("Left out {} to another feeder, with any neutral that is closed", "open line", ties)

    wired = [each for each in elements if each.kind in ("line", "reactor")]
    customers = [each for each in elements if each.kind in CUSTOMERS]
    phasing = trace_phases(busbar, wired, customers, log)
    _account_for_the_rest(elements, log)
    wires = read_lines(engine, wired, phasing, script.stated, log)
    meters, shapes, returns = read_customers(engine, customers, phasing, script.options, log)

    unused = [f"{each.name}.{key}" for each in customers for key in UNUSED_BEHAVIOUR]
    log.note("Left out {} that would change a power", "setting", [k for k in unused if k in script.stated])

    kept = [each for each in wires if each.line]
    lines = tuple(each.line for each in kept if each.line)
    head = Head(busbar.bus, HEAD_METER, rating_va=busbar.rating_va)
    name = district.name(engine.Circuit.Name())
    feeder = Feeder(name, busbar.nominal_voltage_v, head, lines, meters, shapes=shapes)
    names = {"line": [each.name for each in kept], "meter": [each.name for each in customers]}
    feeder = finished(feeder, names, script.coordinates, log)
    feeder, earthing_ohm = without_neutrals(feeder, busbar, wires, phasing, returns, log)
    log.notes += capacitance_notes(feeder, [each.shunt_s for each in kept])
    inlets = [each for each in near if each.name in {inlet.name for inlet in district.inlets}]
    plate = read_nameplate(engine, inlets[0], busbar.bus) if len(inlets) == 1 and busbar.rating_va else None
    return replace(
        feeder, supply=upstream.supply(busbar.ports, busbar.nominal_voltage_v, plate, earthing_ohm)
    )


def _account_for_the_rest(elements: list[Element], log: ImportLog) -> None:
    """Refuse or name each element that is neither line, customer nor supply."""
    shunts = []
    for element in elements:
        if element.kind in PLACED and element.in_series:
            log.refuse(element.name, "it is in series, where a feeder has only lines. Write it as a line.")
        elif element.kind == "fault":
            log.refuse(element.name, "a feeder has no impedance to earth or between phases.")
        elif element.kind in PLACED:
            shunts.append(element.name)
    log.note("Left out {} whose power no meter reads, so voltages will differ", "element", shunts)
