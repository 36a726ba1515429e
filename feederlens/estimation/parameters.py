"""The unknowns θ: the real numbers that stand for the impedances of the lines that are to be learnt.

A line's matrix is linear in them, Z = Σ_u θ_u·P_u, where each unknown has a fixed 3×3 pattern P_u. Meter
agents store their sums under the unknowns' names and order, so neither may change.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from feederlens.network.arrays import Bools, Complexes, Floats, Ints
from feederlens.network.lines import Line
from feederlens.network.phases import on_all_phases

SELF, MUTUAL = np.eye(3), 1 - np.eye(3)
# By symmetrical components, a transposed line has the matrix Z1·POSITIVE + Z0·ZERO.
POSITIVE, ZERO = (2 * SELF - MUTUAL) / 3, (SELF + MUTUAL) / 3
# The four ways in which a symmetric matrix can differ from a transposed one.
_CONTRASTS = np.array([[1, 0, -1], [-1, 2, -1]]) / np.sqrt([[2], [6]])
_THIRD = (3 - np.add.outer(range(3), range(3))) % 3  # for each pair of phases, the one that it leaves out
SKEWS = [*(np.diag(each) for each in _CONTRASTS), *(MUTUAL * each[_THIRD] for each in _CONTRASTS)]


class SupplyPrior(NamedTuple):
    """What is expected of a supply's R1, R0, X1 and X0: each is mean + ratio·base. Arrays are (4,)."""

    mean_ohm: Floats
    ratio: Floats  # to R1, but for X0 to X1
    sigma_ohm: Floats
    sigma_ratio: Floats


class Term(NamedTuple):
    name: str
    pattern: np.ndarray  # (3, 3): what one ohm of the unknown adds to its line's matrix
    signed: bool = False  # whether it may be below zero


def terms(
    line: Line, *, untransposed: bool, diagonal: bool = False, shape: Complexes | None = None
) -> list[Term]:
    """A line's unknowns; the first is always its resistance.

    Several phases are described by their positive and zero sequence. `passivity` has their bounds, which
    go by these names and by this order.
    """
    if line.known:
        return []
    if shape is not None:
        return [Term("r", shape / _resistance(shape, line))]
    free_x = line.x_over_r is None
    slope = 1 + 1j * (line.x_over_r or 0) * SELF
    if len(line.phases) == 1:
        return [Term("r", slope * SELF), *([Term("x", 1j * SELF)] if free_x else [])]
    if diagonal:
        found = [Term("r", slope * SELF), *([Term("x1", 1j * SELF)] if free_x else [])]
        return found + _skews(len(_CONTRASTS))
    found = [Term("r", slope * POSITIVE), Term("r0", slope * ZERO)]
    found += (
        [Term("x1", 1j * POSITIVE), Term("x0", 1j * ZERO)]
        if free_x
        else [Term("mutual x", 1j * MUTUAL, True)]
    )
    return found + _skews(len(SKEWS) if untransposed else 0)


def _resistance(shape: Complexes, line: Line) -> float:
    return float(shape.trace().real) / len(line.phases)


def _skews(count: int) -> list[Term]:
    found = []
    for number, skew in enumerate(SKEWS[:count]):
        found += [Term(f"skew r{number}", skew, True), Term(f"skew x{number}", 1j * skew, True)]
    return found


class Unknowns:
    """The unknowns of some lines, line after line. All are taken as transposed, but for the ids given.

    With `diagonal`, no line has a mutual impedance. A line in `shapes` is a multiple of its (3, 3) there.
    With a `supply_prior`, the first line is the supply.
    """

    def __init__(
        self,
        lines: Sequence[Line],
        untransposed: Collection[str] = (),
        *,
        diagonal: bool = False,
        shapes: Mapping[str, Complexes] | None = None,
        supply_prior: SupplyPrior | None = None,
    ) -> None:
        shapes = shapes or {}
        self._settings = diagonal, shapes
        self.supply_prior = supply_prior
        found = [
            (at, term)
            for at, line in enumerate(lines)
            for term in terms(
                line,
                untransposed=line.id in untransposed,
                diagonal=diagonal and not (supply_prior and at == 0),
                shape=shapes.get(line.id),
            )
        ]
        self.lines = tuple(lines)
        self.untransposed = untransposed
        self.line = np.array([index for index, _ in found], np.intp)
        starts = self.line.searchsorted(range(len(lines) + 1)).tolist()
        self.of_line = [slice(*ends) for ends in pairwise(starts)]  # each line's unknowns
        self.fitted_lines = [at for at, line in enumerate(lines) if not line.known]
        self.name = np.array([term.name for _, term in found], str)
        self.signed = np.array([term.signed for _, term in found], bool)
        expected = [_resistance(shapes[line.id], line) if line.id in shapes else np.nan for line in lines]
        self.expected_ohm: Floats = np.array(expected, float)[self.line]  # NaN without a shape
        has = np.array([[phase in line.phases for phase in "abc"] for line in lines], bool).reshape(-1, 3)[
            self.line
        ]
        patterns = np.array([term.pattern for _, term in found], complex).reshape(-1, 3, 3)
        self.pattern: Complexes = patterns * has[:, :, None] * has[:, None, :]
        known = [on_all_phases(line.impedance_ohm if line.known else None, line.phases) for line in lines]
        self.known_ohm: Complexes = np.array(known, complex).reshape(-1, 3, 3)

    def for_lines(self, lines: Sequence[Line], prior: SupplyPrior | None = None) -> Unknowns:
        """Unknowns of the same form for other lines. With a `prior`, the first is the supply."""
        diagonal, shapes = self._settings
        return Unknowns(lines, self.untransposed, diagonal=diagonal, shapes=shapes, supply_prior=prior)

    def __len__(self) -> int:
        return len(self.line)

    def nearest(self, impedances: Complexes) -> Floats:
        """The values that come closest to (lines, 3, 3) impedances, by least squares."""
        values = np.zeros(len(self))
        for index in self.fitted_lines:
            own = self.of_line[index]
            columns = self.pattern[own].view(float).reshape(-1, 18).T
            values[own] = np.linalg.lstsq(columns, impedances[index].view(float).ravel(), rcond=None)[0]
        return values

    def impedances(self, values: Floats) -> Complexes:
        """(lines, 3, 3), the known ones included."""
        impedances = self.known_ohm.copy()
        np.add.at(impedances, self.line, values[:, None, None] * self.pattern)
        return impedances

    def sigmas(self, covariance: Floats) -> Complexes:
        """(lines, 3, 3): the standard deviation of each resistance, plus j times that of each reactance."""
        parts = self.pattern.view(float).reshape(-1, 18)  # real and imaginary, side by side
        variance = [(parts[own] * (covariance[own, own] @ parts[own])).sum(axis=0) for own in self.of_line]
        return np.sqrt(np.maximum(variance, 0)).reshape(-1, 3, 6).view(complex)

    def along(self, feeds: Bools, phase: Ints) -> Complexes:
        """(connections, unknowns): what an ohm of each unknown adds to each connection's path impedance."""
        return np.asarray((self.pattern[:, phase, phase] * feeds[self.line]).T)
