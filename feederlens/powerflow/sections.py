"""Cutting a feeder into the sections of a sweep."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from feederlens.network.arrays import Complexes, Ints
from feederlens.network.feeder import Feeder
from feederlens.network.lines import Line
from feederlens.network.phases import PHASES, ROTATION, on_all_phases
from feederlens.network.topology import Conductors, Node, trace
from feederlens.network.validation import require_impedances
from feederlens.powerflow.sweep import Coupling, Section, Sweep, Whole
from feederlens.powerflow.zbus import LOOP_RESISTANCE_OHM, coupling, drops_along

WHOLE_CONNECTIONS = 80  # up to here one product is quicker than several
SECTION_TAPS = 24  # more cost arithmetic, and fewer cost calls


class Wire(NamedTuple):
    """One phase of one line. A node goes by the index of the wire that feeds it; the head's are negative."""

    line: int
    phase: int
    near: int


@dataclass
class Layout:
    """The feeder with its loops cut open. A line's wires lie together, after those that feed them."""

    wires: list[Wire] = field(default_factory=list)
    connections: list[int] = field(default_factory=list)  # the node of each that is supplied
    ends: list[int] = field(default_factory=list)  # in pairs: the two nodes that each loop joins


def sweep_of(feeder: Feeder) -> tuple[Coupling, list[Line]]:
    """The map from currents to drops at the supplied connections, and the lines that carry current."""
    layout = _layout(feeder) if len(feeder.connections) > WHOLE_CONNECTIONS else None
    if layout is None:
        coupling_ohm, lines = coupling(feeder)
        return Whole(coupling_ohm.T), lines

    tapped = [*layout.connections, *layout.ends]
    runs = _runs(layout.wires, tapped)
    indices = sorted({layout.wires[wire].line for run in runs for wire in run})
    lines = [feeder.lines[index] for index in indices]
    require_impedances(feeder, lines)

    sections, rows = _sections(feeder, layout.wires, runs, tapped)
    connections, ends = np.split(rows, [len(layout.connections)])
    opened = Sweep(sections, connections, ends, Whole(np.zeros((len(connections), 0))))
    return (replace(opened, loops=_closed(opened)) if len(ends) else opened), lines


def _layout(feeder: Feeder) -> Layout | None:
    """Depth first and small branches first, so that neighbours in the order are neighbours on the feeder.

    None if some line's phases can only be fed from its opposite ends: no order of whole lines fits that.
    """
    conductors = trace(feeder)
    weight = _weights(feeder, conductors)
    live = [[p for p in line.phases if (line.from_bus, p) in conductors.supply] for line in feeder.lines]
    touching: defaultdict[str, list[tuple[int, str, str]]] = defaultdict(list)
    for index, line in sorted(enumerate(feeder.lines), key=lambda each: -weight[each[0]]):
        touching[line.from_bus].append((index, line.from_bus, line.to_bus))
        touching[line.to_bus].append((index, line.to_bus, line.from_bus))

    layout, waiting = Layout(), {index for index, phases in enumerate(live) if phases}
    node_of = {(feeder.head.bus, phase): at - len(PHASES) for at, phase in enumerate(PHASES)}
    stack = list(touching[feeder.head.bus])
    while stack:
        index, near, far = stack.pop()
        if index not in waiting or any((near, phase) not in node_of for phase in live[index]):
            continue
        waiting.remove(index)
        stack += touching[far] if any((far, phase) not in node_of for phase in live[index]) else ()
        for phase in live[index]:
            node = len(layout.wires)
            layout.wires.append(Wire(index, PHASES.index(phase), node_of[near, phase]))
            if node_of.setdefault((far, phase), node) != node:
                layout.ends += node, node_of[far, phase]
    nodes = [(meter.bus, phase) for meter, phase in feeder.connections]
    layout.connections = [node_of[node] for node in nodes if node in node_of]
    return None if waiting else layout


def _weights(feeder: Feeder, conductors: Conductors) -> Counter[int]:
    """How many connections each line feeds."""
    fed: Counter[Node] = Counter((meter.bus, phase) for meter, phase in feeder.connections)
    weight: Counter[int] = Counter()
    for conductor in filter(None, reversed(conductors.supply.values())):
        fed[conductor.near] += fed[conductor.far]
        weight[conductor.line] += fed[conductor.far]
    return weight


def _runs(wires: list[Wire], tapped: list[int]) -> list[list[int]]:
    """The wires that lead to a tap, in sections. A line's wires stay together, as they are coupled."""
    taps, used = Counter(tapped), set(tapped)
    for wire in reversed(range(len(wires))):
        if wire in used:
            used.add(wires[wire].near)
    runs: list[list[int]] = [[]]
    count, line = 0, None
    for wire in sorted(wire for wire in used if wire >= 0):
        if count >= SECTION_TAPS and wires[wire].line != line:
            runs.append([])
            count = 0
        runs[-1].append(wire)
        count, line = count + taps[wire], wires[wire].line
    return runs


def _sections(
    feeder: Feeder, wires: list[Wire], runs: list[list[int]], tapped: list[int]
) -> tuple[tuple[Section, ...], Ints]:
    """The sections, and the row of each of the `tapped` nodes."""
    roots = [sorted({near for wire in run if 0 <= (near := wires[wire].near) < run[0]}) for run in runs]
    nodes = [*tapped, *chain.from_iterable(roots)]
    section_of = {wire: index for index, run in enumerate(runs) for wire in run}
    owned: list[list[int]] = [[] for _ in runs]
    for tap, node in enumerate(nodes):
        owned[section_of.get(node, 0)].append(tap)  # the first also takes those on the head's bus

    rows, sections = np.empty(len(nodes), np.intp), []
    row, fed = 0, len(tapped)
    for run, own, own_roots in zip(runs, owned, roots, strict=True):
        middle, end = row + len(own), row + len(own) + len(own_roots)
        rows[own] = range(row, middle)
        below, matrix = _matrices(feeder, wires, run, [nodes[tap] for tap in own], own_roots)
        above = rows[fed : fed + len(own_roots)]
        sections.append(Section(slice(row, middle), slice(middle, end), above, below, matrix))
        row, fed = end, fed + len(own_roots)
    return tuple(sections), rows[: len(tapped)]


def _matrices(
    feeder: Feeder, wires: list[Wire], run: list[int], taps: list[int], roots: list[int]
) -> tuple[np.ndarray, Complexes]:
    """A section's `below` and `matrix`."""
    row_of = {line: row for row, line in enumerate(dict.fromkeys(wires[wire].line for wire in run))}
    flow, below = np.zeros((len(row_of), 3, len(taps))), np.zeros((len(roots), len(taps)))
    direction = ROTATION[[wires[node].phase if node >= 0 else node for node in taps]]
    for column, node in enumerate(taps):
        while run and node >= run[0]:
            line, phase, node = wires[node]
            flow[row_of[line], phase, column] = 1
        if node >= 0:
            below[roots.index(node), column] = 1
    matrices = [on_all_phases(feeder.lines[at].impedance_ohm, feeder.lines[at].phases) for at in row_of]
    own_ohm = drops_along(flow, np.array(matrices, complex).reshape(-1, 3, 3), flow)
    return below, np.hstack([own_ohm.T * direction / direction[:, None], below.T])


def _closed(opened: Sweep) -> Whole:
    """`Sweep.loops`: each loop carries the current that brings its two ends to one voltage."""
    loops = len(opened.ends) // 2
    across = np.kron(np.eye(loops), [1, -1])  # (loops, ends)
    current_a = np.vstack([np.zeros((len(opened.connections), loops), complex), across.T])
    drops = opened.opened(current_a[None], np.concatenate([opened.connections, opened.ends]))
    around_ohm = across @ drops[opened.ends] + LOOP_RESISTANCE_OHM * np.eye(loops)
    # Ideal switches can leave `around_ohm` all but singular. Solving it for these drops keeps that harmless.
    return Whole(-np.linalg.solve(around_ohm.T, drops[opened.connections].T).T @ across)
