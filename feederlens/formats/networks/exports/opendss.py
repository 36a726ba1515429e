"""A model as one OpenDSS script."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from feederlens.errors import counted, named, printable, quoted
from feederlens.formats.networks.assembly import invertible
from feederlens.formats.networks.exports.station import Exported, Station
from feederlens.formats.networks.exports.three_phase import bus_ids
from feederlens.network.arrays import Floats
from feederlens.network.customers import Shape
from feederlens.network.feeder import Meter, unused_id
from feederlens.network.lines import Line
from feederlens.network.phases import phase_indices

STIFF = "r1=1e-8 x1=1e-8 r0=1e-8 x0=1e-8"  # ohms: the source holds its voltage
CONSTANT_POWER = "model=1 vlowpu=0.2 vminpu=0.3 vmaxpu=2"  # by default it holds only within 5 % of nominal
_PLAIN = re.compile(r"[a-z0-9_][a-z0-9_-]*")  # OpenDSS folds case, and parts words and nodes at much else


def opendss_script(
    exported: Exported, notes: list[str], map_name: str
) -> tuple[str, list[tuple[str, str, str]]]:
    """The script, and the kind, id and name of each element that had to be renamed."""
    model, station = exported.model, exported.station
    names = {
        "bus": _names([*bus_ids(model), *([station.high_bus] if station else [])]),
        "line": _names(line.id for line in model.lines),
        "meter": _names(meter.id for meter in model.meters),
        "shape": _names((shape.id for shape in model.shapes), reserved="default"),
    }
    renamed = [(kind, own, new) for kind, found in names.items() for own, new in found.items() if own != new]
    if renamed:
        notes.append(
            f"OpenDSS cannot hold {counted(len(renamed), 'id')}, so {quoted(map_name)} has their new names: "
            f"{named(own for _, own, _ in renamed)}."
        )
    buses, kv = names["bus"], exported.rated_v / 1e3
    rows = [f"! {quoted(model.name)}, written by feederlens. Voltages are from phase to neutral: each line's"]
    rows += ["! matrix includes its return path, and its reactance is that at the feeder's own frequency."]
    rows += [f"! WARNING: {printable(note)}" for note in notes]
    circuit = _names([model.name])[model.name]
    top, bases_kv, impedance = model.head.bus, [kv], STIFF
    if station:
        top, bases_kv = station.high_bus, [station.primary_v / 1e3, kv]
        if ohm := station.grid_ohm:
            impedance = " ".join(f"z{sequence}=[{_values([ohm.real, ohm.imag])}]" for sequence in "10")
    source = f"bus1={buses[top]} basekv={bases_kv[0]:.12g} pu={exported.source_pu:.12g} {impedance}"
    rows += ["clear", f"new circuit.{circuit} {source}"]
    rows += _station(station, buses[top], buses[model.head.bus], kv) if station else []
    rows += [_line(line, names["line"][line.id], buses) for line in model.lines]
    rows += [_shape(shape, names["shape"][shape.id]) for shape in model.shapes]
    for meter in model.meters:
        rows.append(_load(meter, names["meter"][meter.id], buses, kv, names["shape"].get(meter.shape or "")))
    rows += [f"set voltagebases=[{_values(bases_kv)}]", "calcvoltagebases"]
    for bus in model.buses:
        if bus.id in buses and bus.x is not None and bus.y is not None:
            rows.append(f"setbusxy bus={buses[bus.id]} x={bus.x:.12g} y={bus.y:.12g}")
    rows += ["set tolerance=1e-8 maxiterations=200", "solve"]
    return "\n".join(rows) + "\n", renamed


def _names(ids: Iterable[str], reserved: str = "") -> dict[str, str]:
    """Distinct names. An id that OpenDSS can hold keeps its own."""
    names = {each: each if _PLAIN.fullmatch(each) and each != reserved else "" for each in ids}
    taken = {reserved, *names.values()}
    for each in (each for each, name in names.items() if not name):
        unaccented = "".join(c for c in unicodedata.normalize("NFKD", each) if not unicodedata.combining(c))
        names[each] = unused_id(re.sub(r"^-|[^a-z0-9_-]", "_", unaccented.lower()), taken, "_")
        taken.add(names[each])
    return names


def _nodes(bus: str, phases: str) -> str:
    return ".".join([bus, *(str(index + 1) for index in phase_indices(phases))])


def _values(values: Iterable[float]) -> str:
    return " ".join(f"{value:.12g}" for value in values)


def _triangle(matrix: Floats) -> str:
    return "[" + " | ".join(_values(row[: at + 1]) for at, row in enumerate(matrix)) + "]"


def _station(station: Station, high_bus: str, low_bus: str, kv: float) -> list[str]:
    """The low side is rated at the nominal voltage, which an import reads, and tapped to its own."""
    plate, ohm = station.plate, station.earthing_ohm
    rows = [
        f"new transformer.supply buses=[{high_bus} {low_bus}{'.1.2.3.4' if ohm else ''}] "
        f"conns=[delta wye] leadlag={'lag' if station.clock < 6 else 'lead'} ppm=0 "
        f"kvs=[{_values([station.primary_v / 1e3, kv])}] kvas=[{_values([plate.rating_kva] * 2)}] "
        f"taps=[{_values([1 + plate.tap_pct / 100, plate.secondary_voltage_v / 1e3 / kv])}] "
        f"xhl={math.sqrt(plate.short_circuit_voltage_pct**2 - plate.resistive_voltage_pct**2):.12g} "
        f"%loadloss={plate.resistive_voltage_pct:.12g} "
        f"%noloadloss={(plate.no_load_loss_w or 0) / 10 / plate.rating_kva:.12g}"
    ]
    if ohm:
        rows += [
            "! This is no real reactor: it gives the transformer its nameplate's zero-sequence impedance.",
            f"new reactor.earthing phases=1 bus1={low_bus}.4 z=[{_values([ohm.real, ohm.imag])}]",
        ]
    return rows


def _line(line: Line, name: str, buses: dict[str, str]) -> str:
    given = np.array(line.impedance_ohm)
    per_length = invertible((given + given.T) / 2) / (line.length_m or 1)
    length = f"length={line.length_m:.12g} units=m" if line.length_m else "length=1 units=none"
    rating = (
        f"normamps={line.rating_a or 0:.12g} emergamps={line.rating_a or 0:.12g}"  # else 400 A would stand
    )
    remark = line.origin.upper() if line.origin == "assumed" else line.origin
    remark += ", but the reactance is ASSUMED" if line.x_assumed else ""
    remark += "; the zero sequence is ASSUMED" if line.z0_assumed else ""
    remark += f"; stands for {', '.join(map(quoted, line.merged))}" if line.merged else ""
    return (
        f"! line {quoted(line.id)}: {remark}\n"
        f"new line.{name} phases={len(line.phases)} bus1={_nodes(buses[line.from_bus], line.phases)} "
        f"bus2={_nodes(buses[line.to_bus], line.phases)} rmatrix={_triangle(per_length.real)} "
        f"xmatrix={_triangle(per_length.imag)} cmatrix={_triangle(np.zeros(per_length.shape))} "
        f"{length} {rating}"
    )


def _shape(shape: Shape, name: str) -> str:
    reactive = f" qmult=[{_values(shape.reactive)}]" if shape.reactive else ""
    start = f"new loadshape.{name} npts={len(shape.active)} sinterval={shape.step_s:.12g}"
    return f"{start} mult=[{_values(shape.active)}]{reactive}"


def _load(meter: Meter, name: str, buses: dict[str, str], kv: float, shape: str | None) -> str:
    rated_kv = kv if len(meter.phases) > 1 else kv / math.sqrt(3)
    wiring = "phases=1 conn=delta" if meter.between_phases else f"phases={len(meter.phases)}"
    return (
        f"new load.{name} {wiring} bus1={_nodes(buses[meter.bus], meter.phases)} "
        f"kv={rated_kv:.12g} kw={(meter.load_w or 0) / 1e3:.12g} kvar={(meter.load_var or 0) / 1e3:.12g} "
        f"{CONSTANT_POWER}{f' yearly={shape}' if shape else ''}"
    )
