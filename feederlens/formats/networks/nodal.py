"""Nodal analysis of a linear network: Y·V = I, with Y summed from its elements' primitive admittances."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from feederlens.network.arrays import Complexes

Node: TypeAlias = tuple[str, int]  # a bus and one of its node numbers
Port: TypeAlias = tuple[Node, Node]  # current is drawn from the first, and returns to the second

EARTH = 0  # the node number


class Primitive(NamedTuple):
    """One element. The currents into its nodes are `admittance_s`·V − `injected_a`."""

    nodes: Sequence[Node]
    admittance_s: Complexes
    injected_a: Complexes | None = None  # a source's Norton current


def in_series(nodes: Sequence[Node], impedance_ohm: Complexes) -> Primitive:
    """Conductors that run from the first half of `nodes` to the second."""
    return Primitive(nodes, np.kron([[1, -1], [-1, 1]], np.linalg.inv(impedance_ohm)))


class NodalNetwork:
    """Y, factorised once. A singular one raises `LinAlgError`."""

    def __init__(self, elements: Iterable[Primitive]) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.linalg import splu

        elements = list(elements)
        nodes = dict.fromkeys(node for each in elements for node in each.nodes if node[1] != EARTH)
        self._rows = {node: row for row, node in enumerate(nodes, 1)}
        self._injected_a = np.zeros(len(nodes) + 1, complex)
        rows, columns, values = [0], [0], [1 + 0j]  # earth's own equation, V = 0
        for each in elements:
            at = np.array([self.row(node) for node in each.nodes])
            one, other = np.nonzero(np.outer(at, at))
            rows += at[one].tolist()
            columns += at[other].tolist()
            values += each.admittance_s[one, other].tolist()
            if each.injected_a is not None:
                np.add.at(self._injected_a, at[at > 0], each.injected_a[at > 0])
        try:
            self._factors = splu(coo_array((values, (rows, columns))).tocsc())
        except RuntimeError as error:
            raise np.linalg.LinAlgError(error) from None

    def row(self, node: Node) -> int:
        """Its row in `response_ohm`. Earth has row 0, and so has a node that no element touches."""
        return self._rows.get(node, 0)

    def response_ohm(self, ports: Sequence[Port]) -> Complexes:
        """(rows, ports): each node's change of voltage for an ampere drawn at each port in turn."""
        amps = np.zeros((len(self._injected_a), len(ports)), complex)
        for column, (node, back) in enumerate(ports):
            amps[self.row(node), column] -= 1
            amps[self.row(back), column] += 1
        amps[0] = 0
        return np.asarray(self._factors.solve(amps))

    def thevenin(self, ports: Sequence[Port]) -> tuple[Complexes, Complexes]:
        """Thévenin's equivalent: the ports' open-circuit voltages, and the impedance matrix behind them."""
        nodes, backs = ([self.row(node) for node in ends] for ends in zip(*ports, strict=True))
        volts, response_ohm = self._factors.solve(self._injected_a), self.response_ohm(ports)
        return np.asarray(volts[nodes] - volts[backs], complex), response_ohm[backs] - response_ohm[nodes]
