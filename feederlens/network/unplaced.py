"""Homes that are known only by their number, and are given likely places."""

from __future__ import annotations

from dataclasses import replace

from feederlens.network.feeder import Feeder, Meter, unused_id
from feederlens.network.topology import trace


def with_unplaced_homes(feeder: Feeder, count: int) -> Feeder:
    """The feeder with `count` more homes that have no meter, spread over it as the listed homes are.

    This is systematic sampling. The listed connections are ordered by phase and then along their routes, and
    `count` of them are taken at even steps. Each new home gets that connection's phase, and joins the main
    where that connection's own cable leaves it, so that it loads nobody's service cable.
    """
    conductors = trace(feeder)
    routes: list[tuple[str, list[str]]] = []
    fed: dict[str, set[str]] = {}
    for meter, phase in feeder.connections:
        if conductors.supplies(meter, phase):
            buses = [each.far[0] for each in reversed(conductors.path((meter.bus, phase)))]
            routes.append((phase, buses))
            for bus in buses:
                fed.setdefault(bus, set()).add(meter.id)
    routes.sort()
    taken, homes = {feeder.head.meter, *(meter.id for meter in feeder.meters)}, []
    for number in range(count if routes else 0):
        phase, buses = routes[(2 * number + 1) * len(routes) // (2 * count)]
        main = [bus for bus in buses if len(fed[bus]) > 1] or buses or [feeder.head.bus]
        home_id = unused_id(f"unplaced-{number + 1}", taken)
        homes.append(Meter(home_id, main[-1], phase, metered=False, place_assumed=True))
    return replace(feeder, meters=(*feeder.meters, *homes))
