import itertools

import numpy as np
import pytest

from feederlens.estimation.normal_equations import nonnegative_least_squares


@pytest.mark.parametrize("seed", range(20))
def test_bounded_values_are_the_best_of_every_choice_of_zeros(seed):
    rng = np.random.default_rng(seed)
    rows, targets = (
        rng.normal(size=(8, 6)) + 2 * rng.normal(size=(8, 1)),
        rng.normal(size=8),
    )
    bounded = np.arange(6) > 0
    candidates = []
    for choice in itertools.product([True, False], repeat=5):
        free, values = np.array([True, *choice]), np.zeros(6)
        values[free] = np.linalg.lstsq(rows[:, free], targets)[0]
        candidates += [values] * bool((values[bounded] >= 0).all())
    best = min(candidates, key=lambda values: np.linalg.norm(rows @ values - targets))

    covariance = np.linalg.inv(rows.T @ rows)
    found = nonnegative_least_squares(covariance @ rows.T @ targets, covariance, bounded, rng.random(6) < 0.5)
    assert found == pytest.approx(best, abs=1e-7)
