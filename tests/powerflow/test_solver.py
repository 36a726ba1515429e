"""One load behind 1 Ω: V² − 230·V + P = 0 has a root while P ≤ 230² / 4."""

import numpy as np
import pytest

from feederlens.powerflow.solver import EXACT_ITERATIONS, phasors
from feederlens.powerflow.sweep import Whole

LARGEST_W = 230**2 / 4


class Counted(Whole):
    passes = ticks = 0

    def __call__(self, current_a):
        self.passes += 1
        self.ticks += current_a.shape[-1]
        return super().__call__(current_a)


def solve(watts):
    coupling = Counted(np.ones((1, 1), complex))
    return phasors(coupling, watts[:, None] + 0j, np.full((len(watts), 1), 230.0))[:, 0], coupling


def test_a_load_just_under_the_largest_is_solved_among_others_that_are_given_up():
    watts = LARGEST_W * np.array([1.5, 0.99, 1.0001, 0.999, 40, 0.9999])
    volts, _ = solve(watts)
    assert volts[1::2] == pytest.approx(115 + np.sqrt(115**2 - watts[1::2]), abs=1e-5)
    assert np.isnan(volts[::2]).all()


def test_loads_with_no_solution_are_given_up_early():
    volts, work = solve(LARGEST_W * np.geomspace(1.01, 1e6, 200))
    assert np.isnan(volts).all()
    assert work.passes < EXACT_ITERATIONS
    assert work.ticks / len(volts) < EXACT_ITERATIONS / 4
