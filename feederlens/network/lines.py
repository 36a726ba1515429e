"""A line: a series impedance between two buses."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from feederlens.network.phases import Matrix

Origin: TypeAlias = Literal["given", "learnt", "assumed"]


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
    z0_assumed: bool = False  # the positive sequence was learnt, but the data did not show the zero sequence

    @property
    def known(self) -> bool:
        """Whether estimation leaves the impedance as it is."""
        return self.impedance_ohm is not None and self.origin != "assumed"


def is_transposed(line: Line) -> bool:
    """Whether all its phases have one self impedance, and all their pairs one mutual impedance."""
    matrix = np.array(line.impedance_ohm)
    own = np.eye(len(matrix), dtype=bool)
    return all(np.allclose(part, part[:1]) for part in (matrix[own], matrix[~own]))


def assumed_parts(lines: Sequence[Line]) -> list[tuple[str, list[str]]]:
    """In words, each thing that is assumed of some lines, with their ids."""
    parts = {
        "impedance": [line.id for line in lines if line.origin == "assumed"],
        "reactance": [line.id for line in lines if line.x_assumed],
        "zero sequence": [line.id for line in lines if line.z0_assumed],
    }
    return [(what, ids) for what, ids in parts.items() if ids]


def user_ids(lines: Iterable[Line]) -> list[str]:
    """The ids that these lines have in the user's own file."""
    return [each for line in lines for each in line.merged or (line.id,)]


def without_impedance(line: Line) -> Line:
    return replace(
        line,
        impedance_ohm=None,
        sigma_ohm=None,
        origin="given",
        x_assumed=False,
        z0_assumed=False,
        group=None,
        error_draws=None,
    )
