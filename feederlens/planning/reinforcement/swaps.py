"""Other wirings of a feeder: with a few customers moved to another phase, and perfectly balanced."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feederlens.network.arrays import Bools, Complexes, Ints
from feederlens.network.feeder import Feeder, Meter, bus_ids, from_source, unused_id
from feederlens.network.lines import Line
from feederlens.network.phases import PHASES, ROTATION, on_all_phases, on_own_phases
from feederlens.network.topology import Conductor, Conductors, trace
from feederlens.planning.network import Network
from feederlens.planning.period import Period
from feederlens.planning.reinforcement.growth import Room, exact_room, linear_room
from feederlens.powerflow.routes import Routes
from feederlens.powerflow.solver import PowerFlow
from feederlens.powerflow.zbus import Dense

RANKING_TICKS = 200  # the hardest, on which every possible swap is ranked
FINALISTS = 6  # the best of that ranking, which get the exact power flow over the whole period
LEAST_GAIN = 0.005  # of demand: a swap that gains less is not worth a visit


class Swap(NamedTuple):
    connection: int
    phase: int  # the one that it moves to
    flow: PowerFlow  # with this swap and all before it
    room: Room


def best_swaps(
    network: Network, period: Period, min_voltage_v: float, phases: Sequence[int], room: Room
) -> Iterator[Swap]:
    """One after another, the move to one of `phases` that leaves most room, while any still gains."""
    moves, coupling_ohm = _possible_moves(network, phases)
    count = len(network.phase)
    phase = np.concatenate([network.phase, [to for _, to in moves]]).astype(np.intp)
    columns = np.arange(count)

    def moved(move: int) -> Ints:
        return np.where(np.arange(count) == moves[move][0], count + move, columns)

    def wired(at: Ints) -> PowerFlow:
        return PowerFlow(Dense(coupling_ohm[np.ix_(at, at)].T), phase[at], network.flow.terminals)

    while open_moves := [move for move, (connection, _) in enumerate(moves) if columns[connection] < count]:
        hard = period.take(np.argsort(linear_room(wired(columns), period, min_voltage_v))[:RANKING_TICKS])
        open_moves.sort(key=lambda move: -linear_room(wired(moved(move)), hard, min_voltage_v).min())
        rooms = {
            move: exact_room(wired(moved(move)), period, min_voltage_v) for move in open_moves[:FINALISTS]
        }
        best = max(rooms, key=lambda move: rooms[move].factor)
        if not rooms[best].factor > room.factor * (1 + LEAST_GAIN):
            return
        columns, room = moved(best), rooms[best]
        yield Swap(*moves[best], wired(columns), room)


def _possible_moves(network: Network, phases: Sequence[int]) -> tuple[list[tuple[int, int]], Complexes]:
    """Each connection and phase that can be joined, and a coupling with a further column for each.

    A single-phase customer takes along the lines that feed it alone, up to a bus that has the new phase.
    """
    model = from_source(network.model)
    conductors = trace(model)
    paths, feeds = _paths(model, network, conductors)
    taken = {*bus_ids(model), *(line.id for line in model.lines), *(meter.id for meter in model.meters)}
    moves: list[tuple[int, int]] = []
    lines: list[Line] = []
    meters: list[Meter] = []
    for connection, (meter, own) in enumerate(network.connections):
        for to in (to for to in phases if len(meter.phases) == 1 and PHASES[to] != own):
            new, bus, service_ohm = PHASES[to], meter.bus, 0j
            for conductor in paths[connection]:
                if (bus, new) in conductors.supply or feeds[conductor.line].sum() > 1:
                    break
                line = model.lines[conductor.line]
                service_ohm += on_all_phases(line.impedance_ohm, line.phases).diagonal()[PHASES.index(own)]
                bus = conductor.near[0]
            if (bus, new) in conductors.supply:
                name = unused_id(f"move {len(moves)}", taken)
                moves.append((connection, to))
                lines.append(Line(name, bus, name, new, on_own_phases(np.full((3, 3), service_ohm), new)))
                meters.append(Meter(name, name, new))
    return moves, Routes(
        replace(model, lines=(*model.lines, *lines), meters=(*model.meters, *meters))
    ).zbus().matrix.T


def balanced_flow(network: Network) -> PowerFlow | None:
    """As if the supply, and each three-phase line that customers share, carried their current evenly.

    None for a feeder with a loop.
    """
    model = from_source(network.model)
    if (conductors := trace(model)).closing:
        return None
    feeds = _paths(model, network, conductors)[1]
    ids = np.array([meter.id for meter, _ in network.connections], object)
    turn = ROTATION[network.phase][:, None] / ROTATION[network.phase]
    coupling_ohm = network.flow.zbus.matrix.T.copy()
    for line, fed in zip(model.lines, feeds, strict=True):
        if len(line.phases) == 3 and len(set(ids[fed])) > 1:
            own, pairs, phase = (
                on_all_phases(line.impedance_ohm, line.phases),
                np.ix_(fed, fed),
                network.phase[fed],
            )
            positive_ohm = ROTATION.conj() @ own @ ROTATION / 3
            coupling_ohm[pairs] += positive_ohm / 3 - own.T[np.ix_(phase, phase)] * turn[pairs]
    return replace(network.flow, zbus=Dense(coupling_ohm.T))


def _paths(model: Feeder, network: Network, conductors: Conductors) -> tuple[list[list[Conductor]], Bools]:
    """Each connection's way up to the source, and (lines, connections) of which lines those take."""
    paths = [conductors.path((meter.bus, phase)) for meter, phase in network.connections]
    feeds = np.zeros((len(model.lines), len(paths)), bool)
    for connection, path in enumerate(paths):
        feeds[[conductor.line for conductor in path], connection] = True
    return paths, feeds
