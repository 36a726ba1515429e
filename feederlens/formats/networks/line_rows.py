"""One row of a table of lines. `export` writes the same columns."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import cast

import numpy as np

from feederlens.formats.fields import Fields
from feederlens.formats.networks.assembly import tidy
from feederlens.network.lines import Line, Origin
from feederlens.network.phases import PHASES, Matrix, from_sequences, on_own_phases

PAIRS = ["".join(pair) for pair in combinations_with_replacement(PHASES, 2)]
METRES = {"length_m": 1.0, "length_km": 1000.0, "length_ft": 0.3048}
TEXTS = {
    "id": ("line", "line_id", "name", "line_name"),
    "from": ("from_bus", "from_node", "bus1", "bus_1", "start"),
    "to": ("to_bus", "to_node", "bus2", "bus_2", "end"),
    "phases": ("phase", "phasing"),
    "closed": ("in_service", "status", "state"),
    "cable": ("cable_type", "conductor", "linecode", "type"),
    "origin": (),
    "x_origin": (),
}
NUMBERS = [*METRES, "rating_a", "x_over_r"]
NUMBERS += [f"{p}{k}_ohm{per}" for p in "rx" for k in ("", "1", "0", "n") for per in ("", "_per_km")]
NUMBERS += [f"{part}_{pair}{kind}_ohm" for part in "rx" for pair in PAIRS for kind in ("", "_sigma")]


def read_line(fields: Fields, phases: str) -> tuple[Line, bool]:
    """The line, and whether its neutral had to be assumed."""
    lengths = [metres * n for key, metres in METRES.items() if (n := fields.number(key, least=0)) is not None]
    if lengths and not np.allclose(lengths, lengths[0], rtol=0.01):
        fields.complain("its lengths in two units differ.")
    line = Line(
        fields.text("id", required=True) or "",
        fields.text("from", required=True) or "",
        fields.text("to", required=True) or "",
        phases,
        length_m=round(lengths[0], 6) if lengths else None,
        cable=fields.text("cable"),
        x_over_r=fields.number("x_over_r", least=0),
        rating_a=fields.number("rating_a", above=0),
    )
    if not phases:
        return line, False
    matrix, guessed = _matrix(fields, phases, ""), False
    if matrix is None:
        matrix, guessed = _from_conductors(fields, line)
    if matrix is None:
        return line, False
    origin = "assumed" if guessed else fields.choice("origin", ("given", "learnt", "assumed")) or "given"
    x_assumed = origin != "assumed" and (fields.text("x_origin") or "").lower() == "assumed"
    sigma = _matrix(fields, phases, "_sigma")
    line = replace(line, impedance_ohm=matrix, sigma_ohm=sigma, x_assumed=x_assumed)
    return replace(line, origin=cast(Origin, origin)), guessed


def _matrix(fields: Fields, phases: str, kind: str) -> Matrix | None:
    if not any(f"{part}_{pair}{kind}_ohm" in fields for part in "rx" for pair in PAIRS):
        return None
    matrix = np.zeros((len(phases), len(phases)), complex)
    for row, column in combinations_with_replacement(range(len(phases)), 2):
        least = 0 if row == column else -np.inf
        r = fields.number(f"r_{phases[row]}{phases[column]}{kind}_ohm", required=True, least=least)
        x = fields.number(f"x_{phases[row]}{phases[column]}{kind}_ohm", required=True)
        matrix[row, column] = matrix[column, row] = complex(r or 0, x or 0)
    return tidy(matrix)


def _from_conductors(fields: Fields, line: Line) -> tuple[Matrix | None, bool]:
    own, zero, neutral = (_impedance(fields, line, kinds) for kinds in (("1", ""), ("0",), ("n",)))
    if own is None:
        if zero is not None or neutral is not None:
            fields.complain("it has an impedance for its neutral or zero sequence, but none for its phases.")
        return None, False
    if zero is not None and neutral is not None:
        fields.complain("give either the neutral's impedance or the zero sequence's, not both.")
    guessed = zero is None and neutral is None and bool(own)
    if zero is None:
        zero = own + 3 * (
            own if neutral is None else neutral
        )  # the neutral carries three zero-sequence currents
    return tidy(np.array(on_own_phases(from_sequences(own, zero), line.phases))), guessed


def _impedance(fields: Fields, line: Line, kinds: tuple[str, ...]) -> complex | None:
    """One impedance of the whole line, from its two columns in ohms or in ohms per kilometre."""
    parts = []
    for part in "rx":
        keys = [
            key for kind in kinds for per in ("", "_per_km") if (key := f"{part}{kind}_ohm{per}") in fields
        ]
        per_km = [key.endswith("km") for key in keys]
        if any(per_km) and line.length_m is None:
            fields.complain(
                f"{keys[per_km.index(True)]} needs a length, in length_m, length_km or length_ft."
            )
            return 0j
        km = (line.length_m or 0) / 1000
        ohms = [(fields.number(key, least=0) or 0) * (km if key.endswith("km") else 1) for key in keys]
        if ohms and not np.allclose(ohms, ohms[0], rtol=0.01):
            fields.complain(f"{' and '.join(keys)} differ.")
        parts.append(ohms[0] if ohms else None)
    r, x = parts
    if (r is None) != (x is None):
        fields.complain(f"give both r{kinds[-1]} and x{kinds[-1]}, or neither. A reactance may be 0.")
    return None if r is None and x is None else complex(r or 0, x or 0)
