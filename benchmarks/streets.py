"""Feeders for the benchmarks: the simulator's random streets, and districts of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from feederlens.network.feeder import Feeder, Head
from feederlens.network.lines import Line
from feederlens.network.phases import as_matrix
from feederlens.simulator.physics.streets import MAINS_OHM_PER_KM, street

STREET_HOUSES = 50


def district(houses: int, seed: int) -> Feeder:
    """Streets of 50 houses or so, on a trunk that forks until each has a branch of its own.

    Each line of the trunk is sized for the houses that it feeds, so that any number can be supplied. All
    share its first line, so the feeder does not fall apart into small ones.
    """
    rng, lines, meters = np.random.default_rng(seed), [], []
    positive, zero = MAINS_OHM_PER_KM[0]
    cable = positive * np.eye(3) + (zero - positive) / 3

    def supply(near: str, far: str, houses: int) -> None:
        ohm = cable * rng.uniform(0.01, 0.03) * STREET_HOUSES / houses
        lines.append(Line(f"trunk-{far}", near, f"{far}-pole-0", "abc", as_matrix(ohm)))
        if houses >= 1.5 * STREET_HOUSES:
            supply(f"{far}-pole-0", f"{far}l", houses // 2)
            supply(f"{far}-pole-0", f"{far}r", houses - houses // 2)
            return
        one = street(houses, int(rng.integers(2**31)))
        lines.extend(
            replace(e, id=f"{far}-{e.id}", from_bus=f"{far}-{e.from_bus}", to_bus=f"{far}-{e.to_bus}")
            for e in one.lines
        )
        meters.extend(replace(each, id=f"{far}-{each.id}", bus=f"{far}-{each.bus}") for each in one.meters)

    supply("substation", "s", houses)
    return Feeder(f"district-{seed}", 230.0, Head("substation", "head", 0.2), tuple(lines), tuple(meters))
