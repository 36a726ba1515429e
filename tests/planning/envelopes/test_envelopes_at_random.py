"""Envelopes on small random feeders, where every corner can be tried."""

from itertools import product

import numpy as np
import pytest

from feederlens import WhatIf
from feederlens.planning.envelopes.record import SHARES, Envelopes
from tests.feeders import feeder, line, meter

HOUSES = 6


def random_case(rng):
    """From stiff cable to weak open wire, with all manner of fuses, power factors and loads."""
    positive = rng.uniform(0.01, 0.15) * (1 + 1j * rng.uniform(0.1, 1.5))
    mutual = positive.real * rng.uniform(0, 1) + 1j * positive.imag * rng.uniform(0, 1)
    lines = [
        line(f"l{n}", f"p{rng.integers(n)}" if n else "sub", f"p{n}", "abc", positive + mutual, mutual)
        for n in range(HOUSES)
    ]
    meters = [
        meter(
            f"m{n}",
            f"p{n}",
            "abc"[rng.integers(3)],
            max_import_a=rng.choice([25.0, 63, 200]),
            max_export_a=rng.choice([0.0, 16, 200]),
            min_power_factor=[None, None, 1.0, 0.95, 0.7][rng.integers(5)],
        )
        for n in range(HOUSES)
    ]
    return feeder(lines, meters), rng.normal(100, 200, HOUSES), rng.uniform(226, 248, 3)


def worst_excess(seed):
    rng = np.random.default_rng(seed)
    model, var, head_v = random_case(rng)
    engine = Envelopes(model, 207, 253, share=SHARES[seed % 3])
    limits = engine.limits(np.column_stack([np.full((HOUSES, 2), np.nan), var]), head_v)
    assert not limits.broken
    picks = np.array(list(product((0, 1), repeat=2 * HOUSES)))
    share, lean = np.hsplit(np.vstack([picks, rng.random((2000, 2 * HOUSES)).round(1)]), 2)
    watts = share * limits.import_limit_w - (1 - share) * limits.export_limit_w
    ratio = np.tan(np.arccos([each.min_power_factor or np.nan for each in model.meters]))
    power = watts + 1j * np.where(np.isnan(ratio), var, (2 * lean - 1) * ratio * watts)
    volts = WhatIf(model).voltages(power, np.tile(head_v, (len(power), 1)))
    fuses = np.array([[each.max_export_a, each.max_import_a] for each in model.meters]).T
    amps = np.where(watts == 0, -np.inf, np.abs(power) / volts - np.where(watts > 0, fuses[1], fuses[0]))
    return np.max([volts.max() - 253, 207 - volts.min(), amps.max()])


@pytest.mark.parametrize(
    "seed", [*range(60), 401, 422, 815, 1446, 1630, 1911]
)  # the last have several worsts, or near collapse
def test_every_corner_is_safe_and_some_limit_is_nearly_reached(seed):
    assert -1.5 < worst_excess(seed) <= 0
