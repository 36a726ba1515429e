"""Loads, solar systems and generators, as meters with a power and a shape for the simulator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from feederlens.errors import quoted
from feederlens.formats.fields import is_number
from feederlens.formats.networks.assembly import DELTA_NOTE, GENERATION_NOTE, HEAD_METER
from feederlens.formats.networks.import_log import ImportLog
from feederlens.formats.networks.nodal import EARTH
from feederlens.formats.networks.opendss.engine import Element, Engine, run
from feederlens.formats.networks.opendss.generation import generator_output, solar_output
from feederlens.formats.networks.opendss.phasing import Phasing
from feederlens.formats.networks.opendss.shapes import Profile, read_profile
from feederlens.formats.networks.opendss.words import Word, join
from feederlens.network.customers import Shape
from feederlens.network.feeder import Meter, unused_id

CUSTOMERS = ("load", "pvsystem", "generator")
CONSTANT_POWER = "1"  # OpenDSS's number for the model
VARIABLE = 0  # and for a load's status
PROBE = "feederlens_probe"  # a shape of 1 kW


def read_customers(
    engine: Engine, elements: list[Element], phasing: Phasing, options: Mapping[str, str], log: ImportLog
) -> tuple[tuple[Meter, ...], tuple[Shape, ...], dict[str, int]]:
    """The meters, their shapes, and the node that each returns to. `options` are the script's, from `set`."""
    meters, other_models, deltas, returns = [], [], [], {}
    profiles: dict[str, Profile | None] = {}
    shapes: dict[Shape, Shape] = {}  # by their values, so that like inverters share one
    if PROBE not in engine.LoadShape.AllNames():
        run(engine, f"new loadshape.{PROBE} npts=1 mult=[1] useactual=yes")
    for element, meter_id in zip(elements, _meter_ids(elements, log), strict=True):
        engine.Circuit.SetActiveElement(element.name)
        phases, back = _phases(element, phasing, log)
        between = back is None and len(phases) == 2
        if back is not None:
            returns[meter_id] = back
        elif not between:
            deltas.append(element.id)
        if engine.Properties.Value("model") != CONSTANT_POWER or options.get("loadmodel", "").startswith("a"):
            other_models.append(element.id)
        rated = float(engine.Properties.Value("kv")) > 0
        shape_id = _shape_id(engine, element, options.get("mode", ""))
        if shape_id and shape_id not in profiles:
            profiles[shape_id] = read_profile(engine, shape_id, log)

        profile = profiles.get(shape_id)
        shape = profile.shape if profile else None
        if element.kind == "load":
            power_va = _power_va(engine, element, profile)
        else:
            output = solar_output if element.kind == "pvsystem" else generator_output
            power_va, shape = output(engine, element, profile)
        if shape:
            shape = shapes.setdefault(replace(shape, id="") if element.kind == "pvsystem" else shape, shape)
        if not (is_number(power_va.real) and is_number(power_va.imag) and rated):
            log.refuse(element.name, "it needs a finite kW, a power factor within ±1, and a kV above 0.")
        watts, var = (round(float(part), 6) + 0.0 for part in (power_va.real, power_va.imag))
        meter = Meter(meter_id, element.buses[0], phases, load_w=watts, load_var=var, between_phases=between)
        meters.append(replace(meter, shape=shape.id if shape else None))

    # One with no neutral of its own has its voltages measured to what the others return to.
    by_earth = set(returns.values()) == {EARTH}
    returns = {m.id: returns.get(m.id, EARTH if by_earth else phasing.neutral_at(m.bus)) for m in meters}
    log.note("Took {} of another model as constant power", "load", other_models)
    log.note(DELTA_NOTE, "load", deltas)
    log.note(GENERATION_NOTE, "generator", [each.name for each in elements if each.kind != "load"])
    if options.get("year", "0") not in ("0", "1"):
        log.notes.append(f"Left out the loads' growth up to year {options['year']}.")
    return tuple(meters), tuple(shapes.values()), returns


def _meter_ids(elements: list[Element], log: ImportLog) -> list[str]:
    """Each element's own id, unless the head or a load has it."""
    taken, owners = {HEAD_METER, *(each.id for each in elements)}, {HEAD_METER: "the head"}
    for each in sorted(elements, key=lambda each: each.kind != "load"):
        owners.setdefault(each.id, each.name)
    ids = []
    for each in elements:
        ids.append(each.id if owners[each.id] == each.name else unused_id(each.id, taken, f"-{each.kind}"))
        taken.add(ids[-1])
        if ids[-1] != each.id:
            log.notes.append(
                f"{each.kind.capitalize()} {quoted(each.id)} is meter {quoted(ids[-1])}: its own id is taken."
            )
    return ids


def _phases(customer: Element, phasing: Phasing, log: ImportLog) -> tuple[str, int | None]:
    """Its phases, and the node that it returns to. That is None for a customer between phases."""
    bus, numbers = customer.buses[0], list(customer.nodes[0])
    back: int | None = None
    if len(numbers) > customer.phases and (bus, numbers[-1]) not in phasing.phase:
        back = numbers.pop()
    phases = {phasing.phase.get((bus, number), "") for number in numbers}
    live = any((bus, number) in phasing.live for number in numbers)
    if "" in phases or len(phases) < len(numbers):
        nodes = ".".join(map(str, (bus, *numbers)))
        log.refuse(customer.name, f"the nodes of {quoted(nodes)} are not each on a phase of their own.")
    elif live and back not in (None, EARTH) and (bus, back) not in phasing.returning:
        text = f"it returns to node {back}, which no conductor joins to the head's neutral or to earth."
        log.refuse(customer.name, text)
    return "".join(sorted(phases)), back


def _shape_id(engine: Engine, customer: Element, mode: str) -> str:
    """The active element's shape for the mode that the script ends in, else the first that it has."""
    value = engine.Properties.Value
    if customer.kind != "pvsystem" and value("status").lower() == "fixed":
        return ""
    preferred = {"da": value("daily"), "du": value("duty")}.get(mode[:2])
    return str(preferred or value("yearly") or value("daily") or value("duty")).lower()


def _power_va(engine: Engine, load: Element, profile: Profile | None) -> complex:
    """A load's power at a multiplier of 1."""
    loads = engine.Loads
    loads.Name(load.id)
    if profile is None or profile.peak_va is None:
        scale = engine.Solution.LoadMult() if loads.Status() == VARIABLE else 1.0
        return 1e3 * float(scale) * complex(loads.kW(), loads.kvar())
    if profile.shape.reactive:
        return profile.peak_va
    # Such a load keeps its power factor only if the script gave one. The engine shows whether it
    # did only in the kvar that it sets on being given a shape in kW.
    run(engine, join([Word("", "edit"), Word("", load.name), Word("yearly", PROBE)]))
    loads.Name(load.id)
    return profile.peak_va.real * complex(1, loads.kvar())
