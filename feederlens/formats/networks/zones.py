"""Which buses are joined to which, whatever their phases."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias, TypeVar

Link: TypeAlias = tuple[str, str]  # two buses
Place = TypeVar("Place")


def nearest_labels(labels: dict[Place, str], links: Iterable[tuple[Place, Place]]) -> dict[Place, str]:
    """Each place that the links join to a labelled one, with the nearest label."""
    beside = _neighbours(links)
    queue = list(labels)
    for place in queue:
        for other in beside.get(place, ()):
            if other not in labels:
                labels[other] = labels[place]
                queue.append(other)
    return labels


def _neighbours(links: Iterable[tuple[Place, Place]]) -> dict[Place, list[Place]]:
    beside: dict[Place, list[Place]] = {}
    for one, other in links:
        beside.setdefault(one, []).append(other)
        beside.setdefault(other, []).append(one)
    return beside


def zones(buses: Iterable[str], links: Iterable[Link]) -> dict[str, str]:
    """For each bus, the first of those that closed lines join it to."""
    beside = _neighbours(links)
    zone: dict[str, str] = {}
    for start in buses:
        stack = [start]
        while stack:
            if (bus := stack.pop()) not in zone:
                zone[bus] = start
                stack += beside.get(bus, ())
    return zone
