"""A feeder as its file describes it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from feederlens.errors import printable
from feederlens.network.arrays import Complexes, Ints

PHASES = "abc"
ROTATION: Complexes = np.exp(-2j * np.pi / 3 * np.arange(3))  # each phase's nominal direction
DEFAULT_ACCURACY_PCT = 1.0  # the loosest class usual in homes, so bounds hold for better meters too

Matrix: TypeAlias = tuple[tuple[complex, ...], ...]
Origin: TypeAlias = Literal["given", "learnt", "assumed"]


def phase_indices(phases: str) -> list[int]:
    return [PHASES.index(phase) for phase in phases]


def as_matrix(values: Complexes) -> Matrix:
    return tuple(tuple(complex(value) for value in row) for row in values)


def on_all_phases(matrix: Matrix | None, phases: str) -> Complexes:
    """A matrix in the order of `phases` as (3, 3) in the order a, b, c, with zeros elsewhere."""
    full = np.zeros((3, 3), complex)
    if matrix is not None:
        full[np.ix_(phase_indices(phases), phase_indices(phases))] = matrix
    return full


def on_own_phases(full: Complexes, phases: str) -> Matrix:
    """The reverse of `on_all_phases`."""
    return as_matrix(full[np.ix_(phase_indices(phases), phase_indices(phases))])


@dataclass(frozen=True)
class Line:
    id: str
    from_bus: str
    to_bus: str
    phases: str
    impedance_ohm: Matrix | None = None  # R + jX, in the order of `phases`
    sigma_ohm: Matrix | None = None  # the standard deviation of R, plus j times that of X
    origin: Origin = "given"
    x_assumed: bool = False  # the resistance was learnt, but the data did not show the reactance
    length_m: float | None = None
    cable: str | None = None
    x_over_r: float | None = None
    merged: tuple[str, ...] = ()  # the user's lines that this one stands for, from the head down
    rating_a: float | None = None  # of each phase
    group: str | None = None  # shared by lines that the readings could not tell apart
    error_draws: bytes | None = field(default=None, repr=False)  # see network/error_draws.py

    @property
    def known(self) -> bool:
        """Whether estimation leaves the impedance as it is."""
        return self.impedance_ohm is not None and self.origin != "assumed"


@dataclass(frozen=True)
class Meter:
    id: str
    bus: str
    phases: str
    voltage_accuracy_pct: float = DEFAULT_ACCURACY_PCT
    min_power_factor: float | None = None
    max_import_a: float | None = None
    max_export_a: float | None = None
    # For the simulator alone: the load over all phases, and the id of the shape that scales it.
    load_w: float | None = None
    load_var: float | None = None
    shape: str | None = None
    flexible: bool = True  # whether it follows an operating envelope


@dataclass(frozen=True)
class Head:
    bus: str
    meter: str = "head"
    voltage_accuracy_pct: float = DEFAULT_ACCURACY_PCT
    rating_va: float | None = None  # of the transformer, over all phases


@dataclass(frozen=True)
class Bus:
    """What a bus has beyond its id. Most buses need no entry: lines bring them into being."""

    id: str
    x: float | None = None
    y: float | None = None
    phases: str | None = None  # phases that exist here although no line brings them


@dataclass(frozen=True)
class Shape:
    """Multipliers of a meter's load, which repeat after the last."""

    id: str
    step_s: float
    active: tuple[float, ...]
    reactive: tuple[float, ...] | None = None  # `active` serves for both without it


class Connection(NamedTuple):
    """One phase of one meter."""

    meter: Meter
    phase: str


@dataclass(frozen=True)
class Feeder:
    name: str
    nominal_voltage_v: float
    head: Head
    lines: tuple[Line, ...]
    meters: tuple[Meter, ...]
    buses: tuple[Bus, ...] = ()
    shapes: tuple[Shape, ...] = ()
    doubts: tuple[str, ...] = ()  # in a model, the signs that what it was learnt from was wrong

    @cached_property
    def connections(self) -> tuple[Connection, ...]:
        """Each phase of each meter, in the file's order: the columns of every array of readings."""
        return tuple(Connection(meter, phase) for meter in self.meters for phase in meter.phases)


def is_transposed(line: Line) -> bool:
    """Whether all its phases have one self impedance, and all their pairs one mutual impedance."""
    matrix = np.array(line.impedance_ohm)
    own = np.eye(len(matrix), dtype=bool)
    return all(np.allclose(part, part[:1]) for part in (matrix[own], matrix[~own]))


def made_up_meter(about: str, bus: str, phase: str) -> Meter:
    """One that stands for a load in a fit. No id in a user's file ends in a space."""
    return Meter(f"{about} ", bus, phase)


def is_made_up(meter: Meter) -> bool:
    return meter.id.endswith(" ")


def user_ids(lines: Iterable[Line]) -> list[str]:
    """The ids that these lines have in the user's own file."""
    return [each for line in lines for each in line.merged or (line.id,)]


def doubt_notes(model: Feeder) -> list[str]:
    return [f"Do not rely on this model yet. {printable(doubt)}" for doubt in model.doubts]


def connection_phases(feeder: Feeder) -> Ints:
    """Each connection's phase as 0, 1 or 2."""
    return np.array([PHASES.index(phase) for _, phase in feeder.connections], np.intp)


def meter_columns(feeder: Feeder) -> dict[str, list[int]]:
    """The connections of each meter."""
    columns: dict[str, list[int]] = {}
    for column, (meter, _) in enumerate(feeder.connections):
        columns.setdefault(meter.id, []).append(column)
    return columns


def without_impedance(line: Line) -> Line:
    return replace(
        line,
        impedance_ohm=None,
        sigma_ohm=None,
        origin="given",
        x_assumed=False,
        group=None,
        error_draws=None,
    )


def without_impedances(feeder: Feeder) -> Feeder:
    """The feeder with its impedances forgotten. Lengths and known X/R ratios stay."""
    return replace(feeder, lines=tuple(map(without_impedance, feeder.lines)), doubts=())


def without_loads(feeder: Feeder) -> Feeder:
    """The feeder without what only the simulator may know."""
    meters = tuple(replace(meter, load_w=None, load_var=None, shape=None) for meter in feeder.meters)
    return replace(feeder, meters=meters, shapes=())
