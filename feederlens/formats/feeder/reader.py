"""Reading a feeder file. docs/files.md describes the format."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from feederlens.errors import InputError, counted, quoted, warn
from feederlens.formats.feeder.error_draws import TABLE, with_draws
from feederlens.formats.fields import Fields, is_number, read_toml, shown
from feederlens.formats.text import PathLike
from feederlens.network import validation
from feederlens.network.arrays import Floats
from feederlens.network.feeder import (
    DEFAULT_ACCURACY_PCT,
    PHASES,
    Bus,
    Feeder,
    Head,
    Line,
    Matrix,
    Meter,
    Origin,
    Shape,
    as_matrix,
)
from feederlens.network.topology import cut_off_notes

FORMAT = 1
ASYMMETRY = 0.01  # of the largest entry: more than rounding leaves, less than a misplaced value

T = TypeVar("T")


def read_feeder(path: PathLike) -> Feeder:
    """Read a feeder or a learnt model. One `InputError` lists all its problems."""
    document, place = read_toml(path)
    problems: list[str] = []
    ignored: dict[str, list[str]] = {}
    labels: dict[tuple[str, int], str] = {}

    def element(kind: str, position: int, table: dict[str, Any], build: Callable[[Fields], T]) -> T:
        name = f" {quoted(str(table['id']))}" if "id" in table else ""
        label = labels[kind, position] = f"{place(kind, position)}: {kind}{name}"
        fields = Fields(table, lambda text: problems.append(f"{label}: {text}"))
        built = build(fields)
        for text in fields.strangers():
            ignored.setdefault(text, []).append(label)
        return built

    def elements(kind: str, build: Callable[[Fields], T]) -> tuple[T, ...]:
        return tuple(element(kind, at, table, build) for at, table in enumerate(top.tables(kind)))

    top = Fields(document, lambda text: problems.append(f"{path}: {text}"))
    top.version(FORMAT)
    if not isinstance(head := top.raw("head"), dict):
        top.complain("there is no [head] table.")
    feeder = Feeder(
        name=top.text("name") or Path(path).stem,
        nominal_voltage_v=top.number("nominal_voltage_v", required=True, above=0) or 0.0,
        head=element("head", 0, head, _head) if isinstance(head, dict) else Head(""),
        lines=with_draws(elements("line", _line), top.raw(TABLE), top.complain),
        meters=elements("meter", _meter),
        buses=elements("bus", _bus),
        shapes=elements("shape", _shape),
        doubts=top.texts("doubts") or (),
    )
    if not feeder.meters:
        top.complain("there is no [[meter]].")
    problems += [f"{labels[kind, at]}: {text}" for kind, at, text in validation.problems(feeder)]

    ignored |= {text: [str(path)] for text in top.strangers()}
    for text, where in ignored.items():
        warn(f"{where[0]}: {text} It was ignored, in {counted(len(where), 'place')}.")
    if problems:
        raise InputError.listing(path, problems)
    for note in cut_off_notes(feeder):
        warn(note)
    return feeder


def _head(fields: Fields) -> Head:
    return Head(
        bus=fields.text("bus", required=True) or "",
        meter=fields.text("meter") or "head",
        voltage_accuracy_pct=_accuracy(fields),
        rating_va=fields.number("rating_va", above=0),
    )


def _line(fields: Fields) -> Line:
    phases = _phases(fields, required=True)
    return Line(
        id=fields.text("id", required=True) or "",
        from_bus=fields.text("from", required=True) or "",
        to_bus=fields.text("to", required=True) or "",
        phases=phases,
        impedance_ohm=_complex_matrix(fields, "r_ohm", "x_ohm", phases),
        sigma_ohm=_complex_matrix(fields, "r_sigma_ohm", "x_sigma_ohm", phases),
        origin=cast(Origin, fields.choice("origin", ("given", "learnt", "assumed")) or "given"),
        x_assumed=fields.choice("x_origin", ("assumed",)) is not None,
        length_m=fields.number("length_m", least=0),
        cable=fields.text("cable"),
        x_over_r=fields.number("x_over_r", least=0),
        merged=fields.texts("merged") or (),
        rating_a=fields.number("rating_a", above=0),
        group=fields.text("group"),
    )


def _meter(fields: Fields) -> Meter:
    return Meter(
        id=fields.text("id", required=True) or "",
        bus=fields.text("bus", required=True) or "",
        phases=_phases(fields, required=True),
        voltage_accuracy_pct=_accuracy(fields),
        min_power_factor=fields.number("min_power_factor", least=0, most=1),
        max_import_a=fields.number("max_import_a", least=0),
        max_export_a=fields.number("max_export_a", least=0),
        load_w=fields.number("load_w"),
        load_var=fields.number("load_var"),
        shape=fields.text("shape"),
        flexible=fields.flag("flexible") is not False,
    )


def _bus(fields: Fields) -> Bus:
    phases = _phases(fields, required=False) or None
    return Bus(fields.text("id", required=True) or "", fields.number("x"), fields.number("y"), phases)


def _shape(fields: Fields) -> Shape:
    active, reactive = fields.numbers("active", required=True), fields.numbers("reactive")
    if active and reactive and len(active) != len(reactive):
        fields.complain(f"active has {counted(len(active), 'value')}, but reactive has {len(reactive)}.")
    step_s = fields.number("step_s", required=True, above=0) or 0.0
    return Shape(fields.text("id", required=True) or "", step_s, active or (), reactive)


def _accuracy(fields: Fields) -> float:
    accuracy = fields.number("voltage_accuracy_pct", least=0, most=50)
    return DEFAULT_ACCURACY_PCT if accuracy is None else accuracy


def _phases(fields: Fields, *, required: bool) -> str:
    text = fields.text("phases", required=required) or ""
    phases = text.lower()
    if set(phases) <= set(PHASES) and len(set(phases)) == len(phases):
        return phases
    fields.complain(f"phases must be some of a, b and c, each once, not {quoted(text)}.")
    return ""


def _complex_matrix(fields: Fields, real_key: str, imaginary_key: str, phases: str) -> Matrix | None:
    real, imaginary = _matrix(fields, real_key, phases), _matrix(fields, imaginary_key, phases)
    if (real_key in fields) != (imaginary_key in fields):
        fields.complain(f"give both {real_key} and {imaginary_key}, or neither.")
    if real is not None and (real.diagonal() < 0).any():
        fields.complain(f"{real_key} has a negative value on its diagonal.")
    if "sigma" in imaginary_key and imaginary is not None and (imaginary.diagonal() < 0).any():
        fields.complain(f"{imaginary_key} has a negative value on its diagonal.")
    return None if real is None or imaginary is None else as_matrix(real + 1j * imaginary)


def _matrix(fields: Fields, key: str, phases: str) -> Floats | None:
    value = fields.raw(key)
    if value is None:
        return None
    rows = [[value]] if is_number(value) else value
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        fields.complain(f"{key} must be a list of rows, such as [[0.04]], not {shown(value)}.")
        return None
    if wrong := [cell for row in rows for cell in row if not is_number(cell)]:
        fields.complain(f"{key} must hold only numbers, not {shown(wrong[0])}.")
        return None
    if not phases:
        return None
    size, widths = len(phases), {len(row) for row in rows} or {0}
    if len(rows) != size or widths != {size}:
        shape = f"is {len(rows)}×{min(widths)}" if len(widths) == 1 else "has rows of unequal length"
        fields.complain(f"{key} {shape}, but phases {quoted(phases)} needs {size}×{size}.")
        return None
    matrix = np.array(rows, float)
    if np.abs(matrix - matrix.T).max() > ASYMMETRY * np.abs(matrix).max():
        fields.complain(f"{key} is not symmetric. Give the whole matrix, not one triangle.")
    return matrix
