"""An OpenDSS engine of our own, and the elements that it holds."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from feederlens.network.arrays import Complexes

Engine: TypeAlias = Any  # opendssdirect has no types


class ScriptError(Exception):
    """One statement cannot be run. The text is a sentence for the user."""


@dataclass(frozen=True)
class Element:
    """A circuit element. One that is disabled has no nodes."""

    kind: str
    id: str
    phases: int
    buses: tuple[str, ...]  # one a terminal
    nodes: tuple[tuple[int, ...], ...]  # (terminals, conductors)
    opened: frozenset[int]  # the conductors, from 0, that are open at either end

    @property
    def name(self) -> str:
        return f"{self.kind}.{self.id}"

    @property
    def in_series(self) -> bool:
        return len(set(self.buses)) > 1

    @property
    def carries_a_phase(self) -> bool:
        """Whether a conductor on nodes 1 to 3 is closed. A neutral alone does not join two feeders."""
        ends = enumerate(zip(*self.nodes, strict=True))
        return any(at not in self.opened and not {1, 2, 3}.isdisjoint(nodes) for at, nodes in ends)


def new_engine() -> Engine:
    import opendssdirect

    opendssdirect.Basic.AllowChangeDir(False)  # or a new context would change the working folder
    return opendssdirect.NewContext()


def run(engine: Engine, command: str) -> None:
    from dss import DSSException

    try:
        engine.Text.Command(command)
    except DSSException as error:
        text = re.sub(r"\s+", " ", str(error.args[-1]))
        text = text.rpartition("Error Description:")[2].partition("Probable Cause:")[0].strip(" .")
        raise ScriptError(f"OpenDSS says: {text}.") from None


def phasors(parts: list[float]) -> Complexes:
    """The engine gives real and imaginary parts in turn."""
    return np.array(parts, float).view(complex)


def admittance_s(engine: Engine) -> Complexes:
    """The active element's primitive admittance matrix, which the engine lists column by column."""
    entries = phasors(engine.CktElement.YPrim())
    return entries.reshape(math.isqrt(len(entries)), -1).T


def circuit_elements(engine: Engine) -> tuple[list[Element], list[Element]]:
    """The enabled elements in the script's order, and the disabled ones."""
    enabled, disabled = [], []
    active = engine.CktElement
    for name in engine.Circuit.AllElementNames():
        engine.Circuit.SetActiveElement(name)
        kind, _, element_id = name.lower().partition(".")
        buses = tuple(bus.partition(".")[0] for bus in active.BusNames())
        if not active.Enabled():
            disabled.append(Element(kind, element_id, 0, buses, (), frozenset()))
            continue
        order, width = list(map(int, active.NodeOrder())), active.NumConductors()
        nodes = tuple(tuple(order[at * width : (at + 1) * width]) for at in range(len(buses)))
        opened = [at for end in range(len(buses)) for at in range(width) if active.IsOpen(end + 1, at + 1)]
        enabled.append(Element(kind, element_id, active.NumPhases(), buses, nodes, frozenset(opened)))
    return enabled, disabled
