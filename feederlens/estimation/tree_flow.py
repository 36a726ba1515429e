"""The power flow of a reduced feeder, under impedances that are being learnt."""

from __future__ import annotations

from weakref import WeakKeyDictionary

from feederlens.network.arrays import Complexes
from feederlens.network.reduction import Tree
from feederlens.powerflow.load_models import Terminals
from feederlens.powerflow.routes import Routes
from feederlens.powerflow.solver import PowerFlow

_routes: WeakKeyDictionary[Tree, Routes] = WeakKeyDictionary()  # the same in every step of a fit


def tree_flow(tree: Tree, impedance_ohm: Complexes) -> PowerFlow:
    """For (lines, 3, 3) impedances. The head is the source, so a supply above it has no part in a fit."""
    if tree not in _routes:
        _routes[tree] = Routes.of_tree(tree)
    return PowerFlow(_routes[tree].zbus(impedance_ohm), tree.phase, Terminals.of(tree.connections))
