import itertools

import numpy as np
import pytest

from feederlens.estimation.normal_equations import (
    SCIPY_FROM_UNKNOWNS,
    cholesky,
    invert,
    nonnegative_least_squares,
)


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


@pytest.mark.parametrize("size", [5, SCIPY_FROM_UNKNOWNS + 1])
def test_a_matrix_whose_rows_differ_widely_in_scale_is_inverted_and_factored(size):
    rng = np.random.default_rng(0)
    rows, scale = rng.normal(size=(2 * size, size)), 10.0 ** rng.uniform(-6, 6, size)
    plain, scales = rows.T @ rows, np.outer(scale, scale)
    np.testing.assert_allclose(invert(plain * scales) * scales, np.linalg.inv(plain), atol=1e-10)
    lower = cholesky(plain * scales)
    np.testing.assert_allclose(lower @ lower.T / scales, plain, atol=1e-8)
