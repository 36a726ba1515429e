"""The forms that a line's matrix may be held to, and whether the readings contradict one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from feederlens.errors import InputError, counted, named, quoted
from feederlens.estimation.fit import Fit, fit
from feederlens.estimation.normal_equations import NormalEquations
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.thresholds import CHI_SQUARE_PER_UNKNOWN, LEAST_ADDED_UNKNOWNS, MATERIAL_ZBUS_SHARE
from feederlens.estimation.tree_flow import tree_flow
from feederlens.network.arrays import Complexes, Floats
from feederlens.network.feeder import Feeder
from feederlens.network.phases import on_all_phases, on_own_phases
from feederlens.network.reduction import Tree

STRUCTURES = ("lengths", "transposed", "untransposed", "diagonal")


class Problem(Protocol):
    tree: Tree

    def use(self, unknowns: Unknowns) -> None: ...

    def linearise(self, values: Floats) -> NormalEquations: ...


def unknowns_of(tree: Tree, structure: str | None, shapes: Feeder | None = None) -> Unknowns:
    """The tree's unknowns under one of `STRUCTURES`; transposed with none.

    For "lengths", each line is a multiple of its matrix in `shapes`, or else in the tree's feeder.
    """
    if structure is not None and structure not in STRUCTURES:
        raise InputError(f"There is no structure {quoted(structure)}. Choose one of {', '.join(STRUCTURES)}.")
    if structure == "lengths":
        return Unknowns(tree.lines, shapes=_shapes(tree, shapes or tree.feeder))
    whole = {line.id for line in tree.lines if structure == "untransposed"}
    return Unknowns(tree.lines, whole, diagonal=structure == "diagonal")


def _shapes(tree: Tree, feeder: Feeder) -> dict[str, Complexes]:
    given = {
        line.id: on_all_phases(line.impedance_ohm, line.phases) for line in feeder.lines if line.impedance_ohm
    }
    shapes, lacking = {}, []
    for line, members in zip(tree.lines, tree.members, strict=True):
        if line.known:
            continue
        if absent := [member.id for member in members if member.id not in given]:
            lacking += absent
            continue
        total = np.sum([given[member.id] for member in members], axis=0)
        shapes[line.id] = on_all_phases(on_own_phases(total, line.phases), line.phases)
        if shapes[line.id].trace().real <= 0:
            lacking += [member.id for member in members]
    if lacking:
        raise InputError(
            "Learning only lengths needs each line's cable, but there is no matrix with a resistance for "
            f"{counted(len(lacking), 'line')}: {named(lacking)}. Give each its cable's r_ohm and x_ohm at a "
            "guessed length and relearn, or choose another structure."
        )
    return shapes


def structure_notes(structure: str | None) -> Iterator[str]:
    if structure == "lengths":
        yield "Only a scale was learnt for each line. The error bars take its cable's matrix to be right."
    if structure == "diagonal":
        yield (
            "Mutual impedances were taken as zero. Where phases share a neutral they are not, and neither "
            "the self impedances nor their error bars hold."
        )


def contradicted(problem: Problem, fitted: Fit) -> bool:
    """Whether free matrices fit `clearly_better`. The problem is left on their unknowns."""
    tree, impedance_ohm = problem.tree, fitted.impedance_ohm
    whole = Unknowns([replace(line, x_over_r=None) for line in tree.lines], {line.id for line in tree.lines})
    restricted = whole.nearest(impedance_ohm)
    problem.use(whole)
    free = fit(whole, problem.linearise(restricted))
    fall, freedom = free.data.chi_square_fall(restricted, free.values), free.observed_shares.sum()
    return clearly_better(tree, fall, freedom, free.impedance_ohm - impedance_ohm, impedance_ohm)


def clearly_better(
    tree: Tree, chi_square_fall: float, freedom: float, change_ohm: Complexes, impedance_ohm: Complexes
) -> bool:
    """A likelihood-ratio test of a freer fit, which must also change the Z-bus by enough to matter.

    If the restricted form is true, χ² falls by about the degrees of `freedom` that were added.
    """
    change, size = (np.abs(tree_flow(tree, each).zbus.matrix).max() for each in (change_ohm, impedance_ohm))
    significant = chi_square_fall > CHI_SQUARE_PER_UNKNOWN * max(freedom, LEAST_ADDED_UNKNOWNS)
    return bool(significant and change > MATERIAL_ZBUS_SHARE * size)


def contradiction(structure: str, *, bounded: bool = False) -> str:
    return (
        f"The readings contradict the structure {quoted(structure)}{' or its bounds' if bounded else ''}: "
        "free matrices fit them clearly better."
    )
