"""Four-wire lines, reduced to their phases.

A feeder's voltages are from phase to neutral, so a neutral's drop has to be folded into the phases. With the
neutral earthed at one point, all the current returns in it. With it earthed solidly everywhere, Kron's
reduction holds. Each line gets the blend of those two that best fits the whole network, earths and all.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from feederlens.errors import quoted
from feederlens.formats.networks.assembly import tidy
from feederlens.formats.networks.deviation import EXACT_V, deviation_text, deviation_v
from feederlens.formats.networks.import_log import ImportLog
from feederlens.formats.networks.nodal import EARTH, NodalNetwork, Node, Port, Primitive, in_series
from feederlens.formats.networks.opendss.busbar import Busbar
from feederlens.formats.networks.opendss.lines import Wires
from feederlens.formats.networks.opendss.phasing import Phasing
from feederlens.network.arrays import Complexes
from feederlens.network.feeder import Feeder, connection_phases
from feederlens.network.lines import Line
from feederlens.network.phases import ROTATION
from feederlens.network.topology import supplied
from feederlens.powerflow.routes import Routes

LEAK_S = 1e-6  # from the head's neutral to earth, which fixes the voltage of one that is earthed nowhere
IDLE_A = 1e-5  # for an ampere at each customer: a line with less carries nothing but rounding
DOUBTFUL_V = 0.5  # a twentieth of the drop: past this, the feeder file itself carries the warning


def without_neutrals(
    feeder: Feeder,
    busbar: Busbar,
    wires: Sequence[Wires],
    phasing: Phasing,
    returns: Mapping[str, int],
    log: ImportLog,
) -> tuple[Feeder, complex]:
    """The feeder with its neutrals folded in, and a note of any error. `returns` are each meter's node.

    Where all customers return by earth, the impedance from earth to the head's neutral belongs to the supply.
    It is the second result.
    """
    if not phasing.neutral:
        return feeder, 0j
    live = supplied(feeder)
    node_of = {(node[0], phasing.phase[node]): node for node in phasing.live}
    ports = [
        (node_of[meter.bus, phase], (meter.bus, returns[meter.id]))
        for (meter, phase), reached in zip(feeder.connections, live, strict=True)
        if reached
    ]
    star = (busbar.bus, busbar.neutral)
    responses = _node_voltages(busbar, wires, phasing, [*ports, ((busbar.bus, EARTH), star)])
    volts = {node: each[:-1] for node, each in responses.items()}
    if busbar.neutral != EARTH and np.abs(volts[star]).max() > 0.5 / LEAK_S:
        text = (
            f"the head's neutral, node {busbar.neutral}, is not earthed, but some current returns by earth."
        )
        log.problems.append(f"{log.source}: {text} Give each load its neutral's node, or earth it.")
    log.stop_at_problems()
    used = any(back[1] != EARTH for _, back in ports)
    neutral_at = {bus: (bus, number) for bus, number in sorted(phasing.returning, reverse=True)}
    lines = tuple(_folded(each, each.line, volts, neutral_at, used=used) for each in wires if each.line)
    feeder = replace(feeder, lines=lines)
    for each, line in zip((each for each in wires if each.line), lines, strict=True):
        if (np.array(line.impedance_ohm).real.diagonal() < 0).any():
            log.refuse(each.name, "its neutral cannot be folded in. Check the neutral's nodes near it.")
    log.stop_at_problems()

    phase = connection_phases(feeder)[live]
    earthing_ohm = 0j if used else complex(responses[star][-1])
    true_ohm = np.array([volts[back] - volts[node] for node, back in ports]).T - earthing_ohm
    error_v = deviation_v(
        true_ohm * ROTATION[phase][:, None] / ROTATION[phase], Routes(feeder).zbus().matrix.T, phase
    )
    text = (
        f"The neutral of {quoted(feeder.name)} shares its current with the earth or with other neutrals, "
        f"which a feeder can only approximate. Voltages are {deviation_text(error_v)}."
    )
    if error_v >= EXACT_V:
        log.notes.append(text)
    bypassing = [m.id for m in feeder.meters if returns[m.id] == EARTH and m.bus in neutral_at and used]
    log.note("The current of {} returns by earth (node 0), though a neutral is there", "meter", bypassing)
    return replace(feeder, doubts=(text,)) if error_v > DOUBTFUL_V else feeder, earthing_ohm


def _node_voltages(
    busbar: Busbar, wires: Sequence[Wires], phasing: Phasing, ports: Sequence[Port]
) -> dict[Node, Complexes]:
    """Each node's change of voltage to earth, (ports,), for an ampere drawn at each port in turn."""
    star = (busbar.bus, busbar.neutral)

    def held(node: Node) -> Node:
        """The head holds its phases against its neutral, so that for a change they are all one node."""
        return star if node[0] == busbar.bus and node[1] in busbar.phases else node

    elements = [Primitive([star], np.array([[busbar.earthing_s + LEAK_S]]))]
    for each in wires:
        if active := _active(each, phasing):
            ends = [held(each.ends[index][end]) for end in (0, 1) for index in active]
            elements.append(in_series(ends, each.impedance_ohm[np.ix_(active, active)]))
    network = NodalNetwork(elements)
    volts = network.response_ohm([(held(node), held(back)) for node, back in ports])
    nodes = phasing.live | phasing.returning
    return {node: volts[network.row(held(node))] for node in (*nodes, *((bus, EARTH) for bus, _ in nodes))}


def _active(wires: Wires, phasing: Phasing) -> list[int]:
    """The conductors that are joined to the head or to earth."""
    return [
        at
        for at, pair in enumerate(wires.ends)
        if any(node in phasing.live or node in phasing.returning for node in pair)
    ]


def _folded(
    wires: Wires, line: Line, volts: Mapping[Node, Complexes], neutral_at: Mapping[str, Node], *, used: bool
) -> Line:
    """`used` says whether customers are between phase and neutral, rather than phase and earth."""
    count, full_ohm = len(line.phases), wires.impedance_ohm
    known = [at for at, pair in enumerate(wires.ends) if all(node in volts for node in pair)]
    amps = np.zeros((count, 1), complex)
    if known[:count] == list(range(count)):
        drops = np.array([volts[wires.ends[at][0]] - volts[wires.ends[at][1]] for at in known])
        amps = np.linalg.solve(full_ohm[np.ix_(known, known)], drops)[:count]
    idle = np.abs(amps).max() < IDLE_A

    if len(full_ohm) > count:
        # Neutrals side by side act as one, and the first stands for them.
        merge = np.eye(count + 1)[np.minimum(np.arange(len(full_ohm)), count)]
        one_ohm = np.linalg.inv(merge.T @ np.linalg.inv(full_ohm) @ merge)
        neutral_ohm, mutual_ohm = one_ohm[count, count], one_ohm[count, :count]
        kron_ohm = one_ohm[:count, :count] - np.outer(mutual_ohm, mutual_ohm) / neutral_ohm
        unreturned = float(used) - mutual_ohm / neutral_ohm  # of each phase's current, in Kron's reduction
        near, far = wires.ends[count]
    elif used and not idle and line.from_bus in neutral_at and line.to_bus in neutral_at:
        # The neutral is an element of its own, so the fit has to find its whole impedance.
        kron_ohm, neutral_ohm, unreturned = full_ohm, 1.0, np.ones(count)
        near, far = neutral_at[line.from_bus], neutral_at[line.to_bus]
    else:
        return line

    blend = 1.0
    if not idle and near in volts and far in volts:
        expected = -neutral_ohm * unreturned @ amps
        if weight := np.vdot(expected, expected):
            blend = np.vdot(expected, volts[near] - volts[far]) / weight
    return replace(
        line, impedance_ohm=tidy(kron_ohm + blend * neutral_ohm * np.outer(unreturned, unreturned))
    )
