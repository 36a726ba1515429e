"""The true phase of each node. A node's number says nothing: a line may join node 2 to node 1."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from feederlens.errors import quoted
from feederlens.formats.networks.import_log import ImportLog
from feederlens.formats.networks.nodal import EARTH, Node
from feederlens.formats.networks.opendss.busbar import Busbar
from feederlens.formats.networks.opendss.engine import Element
from feederlens.formats.networks.zones import nearest_labels
from feederlens.network.phases import PHASES


@dataclass(frozen=True)
class Phasing:
    phase: dict[Node, str]  # a dead node for which no phase is left at its bus is absent
    live: frozenset[Node]
    neutral: frozenset[Node]  # without node 0
    returning: frozenset[Node]  # the neutrals that are joined to the head's or to earth

    def neutral_at(self, bus: str) -> int:
        return min((number for each, number in self.returning if each == bus), default=EARTH)


def conductors(line: Element) -> dict[int, tuple[Node, Node]]:
    """The ends of a line's conductors, by position, without those that are open or wholly earthed."""
    return {
        at: ((line.buses[0], one), (line.buses[1], other))
        for at, (one, other) in enumerate(zip(*line.nodes, strict=True) if len(line.nodes) == 2 else ())
        if at not in line.opened and (one, other) != (EARTH, EARTH)
    }


def trace_phases(busbar: Busbar, lines: list[Element], loads: list[Element], log: ImportLog) -> Phasing:
    phase = {(busbar.bus, number): each for number, each in busbar.phases.items()}
    holder = {(bus, each): number for (bus, number), each in phase.items()}
    links, queue, refused = _links(lines), list(phase), set()
    for near in queue:
        for line, far in links.get(near, ()):
            text = ""
            if far not in phase:
                phase[far] = phase[near]
                queue.append(far)
                if holder.setdefault((far[0], phase[far]), far[1]) != far[1]:
                    text = f"it brings phase {phase[far]} to a second node of bus {quoted(far[0])}."
            elif phase[far] != phase[near]:
                text = f"it joins phase {phase[near]} to phase {phase[far]}."
            if text and line.id not in refused:
                refused.add(line.id)
                log.refuse(line.name, text)
    live = frozenset(phase)

    earthed = [
        a if b[1] == EARTH else b for line in lines for a, b in conductors(line).values() if not a[1] * b[1]
    ]
    star = [] if busbar.neutral == EARTH else [(busbar.bus, busbar.neutral)]
    if not live.isdisjoint(star):
        log.problems.append(f"{log.source}: lines join a phase of the head to its neutral.")
    returning = _joined([*star, *earthed], links) - live
    returns = [(load.buses[0], load.nodes[0][-1]) for load in loads if load.nodes[0][-1] > len(PHASES)]
    neutral = returning | _joined(returns, links) - live

    # What is cut off goes by its node numbers, but never by a phase that would join it up again.
    taken = {*holder, *((busbar.bus, each) for each in PHASES)}
    links = _links(line for line in lines if not any(near in live for near, _ in conductors(line).values()))
    at_loads = [(load.buses[0], number) for load in loads for number in load.nodes[0][: load.phases]]
    seen = set(live | neutral)
    for start in sorted([*links, *at_loads], key=lambda node: node[1]):
        if start in seen or not 1 <= start[1] <= len(PHASES):
            continue
        island = [start]
        seen.add(start)
        for near in island:
            joined = dict.fromkeys(far for _, far in links.get(near, ()) if far not in seen)
            island += joined
            seen.update(joined)
        for each in PHASES[start[1] - 1] + PHASES:
            if not any((bus, each) in taken for bus, _ in island):
                phase |= dict.fromkeys(island, each)
                taken |= {(bus, each) for bus, _ in island}
                break
    return Phasing(phase, live, neutral, returning)


def _joined(starts: list[Node], links: dict[Node, list[tuple[Element, Node]]]) -> frozenset[Node]:
    pairs = ((near, far) for near, ends in links.items() for _, far in ends)
    return frozenset(nearest_labels(dict.fromkeys(starts, ""), pairs))


def _links(lines: Iterable[Element]) -> dict[Node, list[tuple[Element, Node]]]:
    links: dict[Node, list[tuple[Element, Node]]] = {}
    for line in lines:
        for one, other in conductors(line).values():
            if EARTH not in (one[1], other[1]):
                links.setdefault(one, []).append((line, other))
                links.setdefault(other, []).append((line, one))
    return links
