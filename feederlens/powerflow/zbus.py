"""The matrix that turns the currents drawn at all connections into the drop at each."""

from __future__ import annotations

import numpy as np

from feederlens.network.arrays import Complexes, Floats
from feederlens.network.feeder import Feeder
from feederlens.network.lines import Line
from feederlens.network.phases import PHASES, ROTATION, on_all_phases
from feederlens.network.topology import Conductor, trace
from feederlens.network.validation import require_impedances

LOOP_RESISTANCE_OHM = 1e-12  # keeps a loop of ideal switches solvable


class Routes:
    """How an ampere drawn at each supplied connection flows through the lines that carry any current.

    Currents follow a spanning tree; each loop adds the circulating current that makes its drops sum to zero.
    """

    def __init__(self, feeder: Feeder) -> None:
        conductors = trace(feeder)
        nodes = [(meter.bus, phase) for meter, phase in feeder.connections]
        nodes = [node for node in nodes if node in conductors.supply]
        routes = [[(conductor, 1) for conductor in conductors.path(node)] for node in nodes]
        for closing in conductors.closing:
            out = [(conductor, 1) for conductor in (closing, *conductors.path(closing.near))]
            routes.append(out + [(conductor, -1) for conductor in conductors.path(closing.far)])

        indices = sorted({conductor.line for route in routes for conductor, _ in route})
        self.lines = [feeder.lines[index] for index in indices]
        require_impedances(feeder, self.lines)
        matrices = [on_all_phases(line.impedance_ohm, line.phases) for line in self.lines]
        self.impedance_ohm: Complexes = np.array(matrices, complex).reshape(-1, 3, 3)
        self._direction = ROTATION[[PHASES.index(phase) for _, phase in nodes]]
        flow, around = np.split(_flows(feeder, routes, indices), [len(nodes)], axis=2)
        self._flow: np.ndarray = flow
        if conductors.closing:
            loops = drops_along(around, self.impedance_ohm, around) + LOOP_RESISTANCE_OHM * np.eye(
                around.shape[2]
            )
            self._flow = flow - around @ np.linalg.solve(
                loops, drops_along(flow, self.impedance_ohm, around).T
            )

    def coupling_ohm(self, impedance_ohm: Complexes) -> Complexes:
        """Entry (k, m) is the drop at m for an ampere at k, each in its own phase's nominal direction.

        It is linear in the (lines, 3, 3) impedances, so it also turns a change in them into its own.
        """
        return drops_along(self._flow, impedance_ohm, self._flow) * self._direction[:, None] / self._direction


def coupling(feeder: Feeder) -> tuple[Complexes, list[Line]]:
    """The coupling in ohms between the supplied connections, and the lines that carry current."""
    routes = Routes(feeder)
    return routes.coupling_ohm(routes.impedance_ohm), routes.lines


def drops_along(driving: np.ndarray, impedance_ohm: Complexes, along: np.ndarray) -> Complexes:
    """The drop that each of some flows causes along each of some others."""
    return np.tensordot(impedance_ohm @ driving, along, ([0, 1], [0, 1]))


def _flows(feeder: Feeder, routes: list[list[tuple[Conductor, int]]], indices: list[int]) -> Floats:
    """(lines, 3, routes): the current from each line's `from` to its `to`, for an ampere on each route."""
    row_of = {index: row for row, index in enumerate(indices)}
    flow = np.zeros((len(indices), 3, len(routes)))
    for column, route in enumerate(routes):
        for (index, (bus, phase), _), sign in route:
            forward = feeder.lines[index].from_bus == bus
            flow[row_of[index], PHASES.index(phase), column] += sign if forward else -sign
    return flow
