"""The impedances by which a meter agent bounds its lines, and its wards'.

The file's come first, then the head's model, which has seen more, and then what a line's carrier has learnt.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from feederlens.agents.protocol.messages import Body
from feederlens.agents.protocol.roles import Role, line_key
from feederlens.network.arrays import Complexes
from feederlens.network.lines import Line
from feederlens.network.reduction import Tree
from feederlens.voltage.sectors import Drop, FedSectors, Impedances

_FIELDS = ("value_ohm", "sigma_ohm")


class KnownLines:
    def __init__(self, tree: Tree) -> None:
        self.doubted = False  # whether the head's model has doubts
        self.model_number = 0  # of the head's model; 0 before any in this life
        self._tree = tree
        given = Impedances.of(tree.lines)
        # (lines, from the head or the carrier, value or sigma, 3, 3); NaN where there is none.
        self._ohm: Complexes = np.full((len(tree.lines), 2, 2, 3, 3), np.nan, complex)
        self._ohm[:, 0, 0], self._ohm[:, 0, 1] = given.value_ohm, given.sigma_ohm
        self._fed = FedSectors(tree)
        self._drops: dict[str, list[Drop]] = {}  # by the meter that carries the lines

    def adopt(self, body: Body) -> None:
        """Take the head's model."""
        number, doubted = body.get("number", int), body.get("doubted", bool)
        self._ohm[:, 0] = _read(body, len(self._ohm))
        self.model_number, self.doubted, self._drops = number, doubted, {}

    def set_own(self, role: Role, lines: Sequence[Line]) -> None:
        own = Impedances.of(lines)
        ohm = np.stack([own.value_ohm, own.sigma_ohm], axis=1)
        ohm[[line.origin != "learnt" for line in lines]] = np.nan
        self._set_carriers(role, ohm)

    def handover(self, role: Role) -> dict[str, bytes]:
        """The fields that tell a standby what was learnt here."""
        ohm = self._ohm[list(role.lines), 1].astype("<c16")
        return {name: ohm[:, at].tobytes() for at, name in enumerate(_FIELDS)}

    def take_handover(self, ward: Role, body: Body) -> None:
        self._set_carriers(ward, _read(body, len(ward.lines)))

    def drops(self, role: Role) -> list[Drop]:
        if role.meter not in self._drops:
            best = self._best(slice(None))
            self._drops[role.meter] = self._fed.drops(Impedances(best[:, 0], best[:, 1]), role.lines)
        return self._drops[role.meter]

    def impedance_ohm(self, role: Role) -> Complexes:
        """(its lines, 3, 3); zero where nothing is known."""
        return np.asarray(np.nan_to_num(self._best(list(role.lines))[:, 0]))

    def stored(self) -> dict[str, bytes]:
        """What was learnt, by line, so that it outlasts changes to other lines."""
        ohm, some = self._ohm.astype("<c16"), np.asarray(~np.isnan(self._ohm).all(axis=(1, 2, 3, 4)))
        return {key: bytes([self.doubted]) + ohm[at].tobytes() for at, key in self._keys.items() if some[at]}

    def restore(self, stored: Mapping[str, bytes]) -> None:
        for index, key in self._keys.items():
            if data := stored.get(key):
                self._ohm[index] = np.frombuffer(data[1:], "<c16").reshape(2, 2, 3, 3)
                self.doubted, self._drops = bool(data[0]), {}

    @cached_property
    def _keys(self) -> dict[int, str]:
        return {at: line_key(line) for at, line in enumerate(self._tree.lines) if not line.known}

    def _best(self, lines: slice | list[int]) -> Complexes:
        heads, carriers = self._ohm[lines, 0], self._ohm[lines, 1]
        return np.where(np.isnan(heads).any(axis=(1, 2, 3), keepdims=True), carriers, heads)

    def _set_carriers(self, role: Role, ohm: Complexes) -> None:
        self._ohm[list(role.lines), 1] = ohm
        if np.isnan(self._ohm[list(role.lines), 0]).any():
            self._drops = {}


def _read(body: Body, lines: int) -> Complexes:
    return np.stack([body.complexes(name, (lines, 3, 3)) for name in _FIELDS], axis=1)
