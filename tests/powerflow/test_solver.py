"""One load behind 1 Ω: V² − 230·V + P = 0 has a root while P ≤ 230² / 4."""

from unittest.mock import patch

import numpy as np
import pytest

from feederlens.powerflow.solver import MOST_PASSES, PowerFlow
from feederlens.powerflow.zbus import Dense

LARGEST_W = 230**2 / 4


def solve(watts):
    """The voltages, and the ticks in each pass."""
    flow = PowerFlow(Dense(np.ones((1, 1), complex)), np.zeros(1, int))
    with patch.object(Dense, "product", autospec=True, side_effect=Dense.product) as product:
        volts = flow.phasors(watts[:, None] + 0j, np.full((len(watts), 3), 230.0))[:, 0]
    return volts, [call.args[1].shape[-1] for call in product.call_args_list]


def test_a_load_just_under_the_largest_is_solved_among_others_that_are_given_up():
    watts = LARGEST_W * np.array([1.5, 0.99, 1.0001, 0.999, 40, 0.9999])
    volts, _ = solve(watts)
    assert volts[1::2] == pytest.approx(115 + np.sqrt(115**2 - watts[1::2]), abs=1e-5)
    assert np.isnan(volts[::2]).all()


def test_loads_with_no_solution_are_given_up_early():
    volts, work = solve(LARGEST_W * np.geomspace(1.01, 1e6, 200))
    assert np.isnan(volts).all()
    assert len(work) < MOST_PASSES
    assert sum(work) / len(volts) < MOST_PASSES / 4
