"""Random radial streets: cable or overhead mains with branches, and one-phase services."""

from __future__ import annotations

import numpy as np

from feederlens.network.feeder import Feeder, Head, Meter
from feederlens.network.lines import Line
from feederlens.network.phases import as_matrix, from_sequences
from feederlens.simulator.physics.source import with_typical_supply

MAINS_OHM_PER_KM = (  # positive and zero sequence
    (0.125 + 0.07j, 0.45 + 0.08j),  # 240 mm² cable
    (0.32 + 0.075j, 1.28 + 0.3j),  # 95 mm² cable
    (0.44 + 0.09j, 1.76 + 0.36j),  # 70 mm² bundle
    (0.31 + 0.3j, 1.24 + 1.1j),  # open wire
)
SERVICES_OHM_PER_KM = (1.7 + 0.16j, 2.3 + 0.17j, 3.8 + 0.19j)  # out and back
HOUSES_A_POLE = 3


def street(houses: int, seed: int) -> Feeder:
    rng = np.random.default_rng(seed)
    positive, zero = MAINS_OHM_PER_KM[rng.integers(len(MAINS_OHM_PER_KM))]
    main = from_sequences(positive, zero)
    poles, lines, meters = -(-houses // HOUSES_A_POLE), [], []
    for pole in range(1, poles + 1):
        parent = pole - 1 if rng.random() < 0.7 else rng.integers(pole)
        impedance = as_matrix(main * rng.uniform(0.01, 0.04))
        lines.append(Line(f"main-{pole}", f"pole-{parent}", f"pole-{pole}", "abc", impedance))
    for house in range(houses):
        name, phase = f"house-{house + 1}", "abc"[rng.integers(3)]
        impedance = ((complex(rng.choice(SERVICES_OHM_PER_KM) * rng.uniform(0.005, 0.03)),),)
        lines.append(
            Line(f"service-{house + 1}", f"pole-{house // HOUSES_A_POLE + 1}", name, phase, impedance)
        )
        meters.append(Meter(name, name, phase, 0.5))
    head = Head("pole-0", "head", 0.2)
    return with_typical_supply(Feeder(f"street-{seed}", 230.0, head, tuple(lines), tuple(meters)))
