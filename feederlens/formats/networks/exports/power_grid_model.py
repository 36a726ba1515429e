"""A model as a power-grid-model input dataset, in its JSON."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from feederlens.errors import counted, named
from feederlens.formats.networks.assembly import LEAST_OHM, invertible
from feederlens.formats.networks.bus_branch import OWN_KEY
from feederlens.formats.networks.exports import three_phase
from feederlens.formats.networks.exports.station import Exported, Station
from feederlens.formats.networks.power_grid_model_inlets import CONNECTIONS
from feederlens.network.arrays import Complexes
from feederlens.network.lines import Line
from feederlens.network.phases import (
    PHASES,
    ROTATION,
    as_matrix,
    from_sequences,
    on_all_phases,
    on_own_phases,
    phase_indices,
    sequences,
)
from feederlens.network.topology import trace

STIFF_VA = 1e14  # the source's short-circuit power: under a microvolt for each 500 A
OPEN_OHM = 1e6  # for a phase that a line lacks, where it could close a loop
NONE = 1e-15  # ohms or farads: the validator takes no zero in an asym_line


def power_grid_model_json(exported: Exported, notes: list[str]) -> str:
    model, ids, volts = exported.model, count(), exported.rated_v
    node_of = {bus: next(ids) for bus in three_phase.bus_ids(model)}
    data: dict[str, list[dict[str, Any]]] = {
        "node": [{"id": node, "u_rated": volts, "name": bus} for bus, node in node_of.items()],
        "source": [{"id": next(ids), "node": 0, "status": 1, "u_ref": exported.source_pu, "sk": STIFF_VA}],
    }
    if exported.station:
        _add_station(data, exported.station, ids)
    used = three_phase.in_use(model)
    widened = tuple(replace(line, phases=PHASES) for line in used if line)
    meshed = bool(trace(replace(model, lines=widened)).closing)
    negative = []
    for line, live in zip(model.lines, used, strict=True):
        kind, impedance = _impedance(line, live.phases if live and meshed else PHASES, meshed=meshed)
        if kind == "asym_line" and min(impedance.values()) < 0:
            negative.append(line.id)
        row = {"id": next(ids), "from_node": node_of[line.from_bus], "to_node": node_of[line.to_bus]}
        row |= dict.fromkeys(("from_status", "to_status"), int(live is not None))
        more = {"i_n": line.rating_a, "name": line.id, **three_phase.line_remarks(line)}
        data.setdefault(kind, []).append(row | impedance | {k: v for k, v in more.items() if v is not None})
    if negative:
        notes.append(
            f"power-grid-model solves, but its validator objects to, the negative entries of "
            f"{counted(len(negative), 'line')}: {named(negative)}."
        )
    if between := [meter.id for meter in model.meters if meter.between_phases]:
        notes.append(
            f"power-grid-model has no load between phases, so it gets {counted(len(between), 'load')} as two "
            f"to the neutral, which draw the same current only at balanced voltages: {named(between)}."
        )
    powers_va = three_phase.phase_powers_va(model, _star_shares, notes)
    data["asym_load"] = [
        {"id": next(ids), "node": node_of[meter.bus], "status": 1, "type": 0}
        | {"p_specified": power_va.real.tolist(), "q_specified": power_va.imag.tolist()}
        | {"name": meter.id, f"{OWN_KEY}_phases": meter.phases}
        | ({f"{OWN_KEY}_between_phases": True} if meter.between_phases else {})
        for meter, power_va in zip(model.meters, powers_va, strict=True)
    ]
    top = {"version": "1.0", "type": "input", "is_batch": False, "name": model.name, "attributes": {}}
    top |= {f"{OWN_KEY}_notes": notes, f"{OWN_KEY}_doubts": model.doubts}
    # A row for each component, as power-grid-model itself writes them.
    tables = (
        f'  "{kind}": [\n   ' + ",\n   ".join(map(json.dumps, rows)) + "\n  ]" for kind, rows in data.items()
    )
    return (
        json.dumps(top, indent=1).removesuffix("\n}") + ',\n "data": {\n' + ",\n".join(tables) + "\n }\n}\n"
    )


def _add_station(data: dict[str, list[dict[str, Any]]], station: Station, ids: Iterator[int]) -> None:
    """Put the transformer above node 0, and move the source to its high side."""
    plate, high, (source,) = station.plate, next(ids), data["source"]
    data["node"].append({"id": high, "u_rated": station.primary_v, "name": station.high_bus})
    source["node"] = high
    if ohm := station.grid_ohm:
        source |= {"sk": station.primary_v**2 / abs(ohm), "rx_ratio": ohm.real / max(ohm.imag, LEAST_OHM)}
    rating_va, no_load_w = 1e3 * plate.rating_kva, plate.no_load_loss_w or 0.0
    row: dict[str, Any] = {"id": next(ids), "name": "supply", "from_node": high, "to_node": 0}
    row |= {"from_status": 1, "to_status": 1, "u1": station.primary_v, "u2": plate.secondary_voltage_v}
    row |= {"sn": rating_va, "uk": plate.short_circuit_voltage_pct / 100, "pk": plate.load_loss_w}
    row |= {"i0": no_load_w / rating_va, "p0": no_load_w, "clock": station.clock}
    row |= {"winding_from": CONNECTIONS.index("D"), "winding_to": CONNECTIONS.index("YN")}
    row |= {"tap_side": 0, "tap_min": -1, "tap_nom": 0, "tap_max": 1, "tap_pos": int(np.sign(plate.tap_pct))}
    row |= {"tap_size": abs(plate.tap_pct) / 100 * station.primary_v}
    row |= {"r_grounding_to": station.earthing_ohm.real, "x_grounding_to": station.earthing_ohm.imag}
    data["transformer"] = [row | {f"{OWN_KEY}_vector_group": plate.vector_group}]


def _star_shares(first: int, second: int) -> Complexes:
    """A load S between two phases draws S·V₁/(V₁ − V₂) from the one, and −S·V₂/(V₁ − V₂) from the other."""
    signs = np.eye(3)[first] - np.eye(3)[second]
    return np.asarray(signs * ROTATION / (signs @ ROTATION))


def _impedance(line: Line, live: str, *, meshed: bool) -> tuple[str, dict[str, float]]:
    """The kind of component, and its attributes. Phases that the line lacks are filled in."""
    given = np.array(line.impedance_ohm)
    own_ohm = invertible((given + given.T) / 2)
    positive, zero = sequences(own_ohm)
    whole = set(live) & set(line.phases) == set(PHASES)
    transposed = np.allclose(
        on_own_phases(from_sequences(positive, zero), line.phases), own_ohm, rtol=1e-9, atol=0
    )
    if transposed and min(abs(positive), abs(zero)) >= LEAST_OHM / 2 and (whole or not meshed):
        values = {"r1": positive.real, "x1": positive.imag, "r0": zero.real, "x0": zero.imag}
        return "line", values | dict.fromkeys(("c1", "tan1", "c0", "tan0"), 0.0)

    full = on_all_phases(as_matrix(own_ohm), line.phases)
    for at in phase_indices("".join(set(PHASES) - (set(line.phases) & set(live)))):
        full[at, :] = full[:, at] = 0
        full[at, at] = OPEN_OHM if meshed else own_ohm[0, 0]
    values = {
        f"{part}_{PHASES[row]}{PHASES[column]}": float(matrix[row, column]) or NONE
        for part, matrix in (("r", full.real), ("x", full.imag))
        for row, column in zip(*np.tril_indices(3), strict=True)
    }
    return "asym_line", values | {"c0": NONE, "c1": NONE}
