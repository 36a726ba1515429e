"""Who carries each line's current, and which two voltages measure the lines between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feederlens.network.arrays import Bools, Ints
from feederlens.network.reduction import HEAD, Tree


@dataclass(frozen=True)
class Span:
    """The lines between a connection and its anchor. Connections and lines go by their index in the tree."""

    connection: int
    anchor: int  # a connection, or HEAD for the head's meter
    lines: tuple[int, ...]  # rising
    signs: tuple[int, ...]  # +1 for a line above the connection, −1 for one above the anchor


def by_depth(tree: Tree, silent: Bools | bool = False) -> Ints:
    """The connections, nearest to the head first; the file's order breaks ties.

    Those known to be `silent`, with no voltage, come last, so that no other's span rests on them. So do
    those that have no meter.
    """
    last = np.array([not meter.metered for meter, _ in tree.connections], bool) | silent
    return np.argsort(tree.feeds.sum(axis=0) + (len(tree.lines) + 1) * last, kind="stable")


def carriers(tree: Tree, silent: Bools | bool = False) -> Ints:
    """(lines,) the connection whose agent adds up each line's current: the first that the line feeds.

    So an agent's lines run unbroken upwards from its own bus, and all lie in its own span.
    """
    order = by_depth(tree, silent)
    return order[tree.feeds[:, order].argmax(axis=1)] if len(order) else order


def spans(tree: Tree, without: Sequence[Span] = (), silent: Bools | bool = False) -> list[Span]:
    """Each connection's span. Its anchor is the nearest one before it on its phase, or else the head.

    Given the usual spans as `without`, these are the standby spans: each avoids its usual anchor. One that
    was anchored on the head has no other to turn to, and stays as it is.
    """
    feeds = tree.feeds.astype(np.float32)
    depth = feeds.sum(axis=0)
    apart = depth[:, None] + depth - 2 * feeds.T @ feeds
    order, found = by_depth(tree, silent), {}
    for rank, connection in enumerate(order):
        earlier = order[:rank][tree.phase[order[:rank]] == tree.phase[connection]]
        if without:
            earlier = earlier[earlier != without[connection].anchor]
        anchor, sign = HEAD, feeds[:, connection]
        if len(earlier):
            anchor = earlier[apart[connection, earlier].argmin()]
            sign = sign - feeds[:, anchor]
        lines = np.flatnonzero(sign)
        signs = tuple(int(each) for each in sign[lines])
        found[connection] = Span(int(connection), int(anchor), tuple(lines.tolist()), signs)
    return [found[connection] for connection in range(len(order))]
