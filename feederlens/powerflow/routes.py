"""Building the Z-bus: Z = Fᵀ·Z_lines·F, where F says which lines carry each connection's current."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from feederlens.network.arrays import Complexes, Floats, Ints
from feederlens.network.feeder import Feeder
from feederlens.network.phases import PHASES, ROTATION, on_all_phases
from feederlens.network.reduction import Tree
from feederlens.network.validation import require_impedances
from feederlens.powerflow.sweep import Section, Sweep
from feederlens.powerflow.wires import Wire, wiring
from feederlens.powerflow.zbus import Dense, ZBus

DENSE_CONNECTIONS = 80  # up to here one product is quicker than a sweep
SECTION_TAPS = 24  # more cost arithmetic, and fewer cost calls
LOOP_RESISTANCE_OHM = 1e-12  # keeps a loop of ideal switches solvable
DIFFERENCE_STEP = 1e-4  # of a change in impedance: small enough to be linear, and far above rounding


class _Flows(NamedTuple):
    """F for one section."""

    lines: Ints  # among those that carry current
    flow: Floats  # (lines, 3, taps): the current in each wire for an ampere at each tap
    direction: Complexes  # (taps,) that of each one's phase
    section: Section  # all but the impedances in its matrix


class Routes:
    """How current flows to a feeder's supplied connections. One of these serves for any impedances."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, found = feeder, wiring(feeder)
        tapped = [*found.connections.values(), *found.ends]
        runs = _runs(found.wires, tapped, SECTION_TAPS if found.whole_lines else len(tapped) + 1)
        carrying = sorted({found.wires[wire].line for run in runs for wire in run})
        self.lines = [feeder.lines[index] for index in carrying]  # those that carry current
        self.columns: Ints = np.array(list(found.connections), np.intp)  # the connections that are supplied
        self._flows, rows = _sections(found.wires, runs, tapped, np.array(carrying, np.intp))
        self._connections, self._ends = np.split(rows, [len(found.connections)])

    @classmethod
    def of_tree(cls, tree: Tree) -> Routes:
        """Its lines and its connections are the tree's, in the same order."""
        return cls(replace(tree.feeder, lines=tree.lines))

    @cached_property
    def impedance_ohm(self) -> Complexes:
        """(lines, 3, 3). It is an error if one of `lines` has none."""
        require_impedances(self._feeder, self.lines)
        matrices = [on_all_phases(line.impedance_ohm, line.phases) for line in self.lines]
        return np.array(matrices, complex).reshape(-1, 3, 3)

    def zbus(self, impedance_ohm: Complexes | None = None) -> ZBus:
        """For the lines' own impedances, or for these: (lines, 3, 3), or with no loop (..., lines, 3, 3)."""
        given_ohm = self.impedance_ohm if impedance_ohm is None else impedance_ohm
        sections = tuple(_with_impedances(flows, given_ohm) for flows in self._flows)
        sweep = Sweep(sections, self._connections, self._ends, Dense(np.zeros((len(self._connections), 0))))
        if len(self._ends):
            sweep = replace(sweep, loops=_compensation(sweep))
        return sweep if sweep.size > DENSE_CONNECTIONS else Dense(sweep.matrix)

    def zbus_changes(self, changes_ohm: Complexes) -> ZBus:
        """The Z-bus's derivatives, as a stack, in the directions of some (changes, lines, 3, 3)."""
        if not len(self._ends):
            return self.zbus(changes_ohm)  # a tree's Z-bus is linear in its impedances
        before = self.zbus().matrix
        after = (self.zbus(self.impedance_ohm + DIFFERENCE_STEP * each).matrix for each in changes_ohm)
        return Dense(np.array([((each - before) / DIFFERENCE_STEP).astype(np.complex64) for each in after]))


def _runs(wires: list[Wire], tapped: list[int], section_taps: int) -> list[list[int]]:
    """The wires that lead to a tap, in sections. A line's wires stay together, as they are coupled."""
    taps, used = Counter(tapped), set(tapped)
    for wire in reversed(range(len(wires))):
        if wire in used:
            used.add(wires[wire].near)
    runs: list[list[int]] = [[]]
    count, line = 0, None
    for wire in sorted(wire for wire in used if wire >= 0):
        if count >= section_taps and wires[wire].line != line:
            runs.append([])
            count = 0
        runs[-1].append(wire)
        count, line = count + taps[wire], wires[wire].line
    return runs


def _sections(
    wires: list[Wire], runs: list[list[int]], tapped: list[int], carrying: Ints
) -> tuple[list[_Flows], Ints]:
    """Each section's flows, and the row of each of the `tapped` nodes."""
    roots = [sorted({near for wire in run if 0 <= (near := wires[wire].near) < run[0]}) for run in runs]
    nodes = [*tapped, *chain.from_iterable(roots)]
    section_of = {wire: index for index, run in enumerate(runs) for wire in run}
    owned: list[list[int]] = [[] for _ in runs]
    for tap, node in enumerate(nodes):
        owned[section_of.get(node, 0)].append(tap)  # the first also takes those on the head's bus

    rows, found = np.empty(len(nodes), np.intp), []
    row, fed = 0, len(tapped)
    for run, own, own_roots in zip(runs, owned, roots, strict=True):
        middle, end = row + len(own), row + len(own) + len(own_roots)
        rows[own] = range(row, middle)
        taps = [nodes[tap] for tap in own]
        lines, flow, below = _flow(wires, run, taps, own_roots)
        direction = ROTATION[[wires[node].phase if node >= 0 else node + len(PHASES) for node in taps]]
        section = Section(
            slice(row, middle), slice(middle, end), rows[fed : fed + len(own_roots)], below, below.T
        )
        found.append(_Flows(carrying.searchsorted(lines), flow, direction, section))
        row, fed = end, fed + len(own_roots)
    return found, rows[: len(tapped)]


def _flow(
    wires: list[Wire], run: list[int], taps: list[int], roots: list[int]
) -> tuple[list[int], Floats, Floats]:
    """A section's lines, the flow in them, and its `below`."""
    row_of = {line: row for row, line in enumerate(dict.fromkeys(wires[wire].line for wire in run))}
    flow, below = np.zeros((len(row_of), 3, len(taps))), np.zeros((len(roots), len(taps)))
    for column, node in enumerate(taps):
        while run and node >= run[0]:
            line, phase, node, sign = wires[node]
            flow[row_of[line], phase, column] = sign
        if node >= 0:
            below[roots.index(node), column] = 1
    return list(row_of), flow, below


def _with_impedances(flows: _Flows, impedance_ohm: Complexes) -> Section:
    lines, flow, direction, section = flows
    stack, wires = impedance_ohm.shape[:-3], (3 * len(lines), len(direction))
    own_ohm = flow.reshape(wires).T @ (impedance_ohm[..., lines, :, :] @ flow).reshape(*stack, *wires)
    from_roots = np.broadcast_to(section.matrix, (*stack, *section.matrix.shape))
    return section._replace(matrix=np.concatenate([own_ohm * direction / direction[:, None], from_roots], -1))


def _compensation(opened: Sweep) -> Dense:
    """The compensation method: each loop carries the current that brings its two ends to one voltage."""
    loops = len(opened.ends) // 2
    across = np.kron(np.eye(loops), [1, -1])  # (loops, ends)
    current_a = np.vstack([np.zeros((opened.size, loops), complex), across.T])
    drop_v = opened.opened(current_a[None], np.concatenate([opened.connections, opened.ends]))
    around_ohm = across @ drop_v[opened.ends] + LOOP_RESISTANCE_OHM * np.eye(loops)
    # Ideal switches can leave `around_ohm` all but singular. Solving it for these drops keeps that harmless.
    return Dense(-np.linalg.solve(around_ohm.T, drop_v[opened.connections].T).T @ across)
