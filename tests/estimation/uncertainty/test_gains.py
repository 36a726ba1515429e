from dataclasses import replace

import numpy as np
import pytest

from feederlens.estimation.uncertainty.gains import GainErrors
from feederlens.network.feeder import without_impedances
from feederlens.network.reduction import reduce, tree_to_learn
from tests.feeders import chain, street


def test_two_lines_in_a_chain_err_as_worked_out_by_hand():
    # With σ = 1 %, g₁ = σ·(e₁ + e₂ + √2·e_all) / 2 and g₂ = σ·e₂. So both have the variance σ², and their
    # covariance is σ² / 2. The second line errs by 2·g₂ − g₁ ohms, whose variance is (4 + 1 − 2)·σ².
    feeder = chain(2, own=1)
    errors = GainErrors(tree_to_learn(feeder, relearn=True), reduce(feeder).impedance_ohm, np.full(2, 0.01))
    assert errors.line_sigmas()[:, 0, 0] == pytest.approx([0.01, 0.01 * 3**0.5])
    assert errors.path_sigmas() == pytest.approx([0.01, 0.02])


def test_the_draws_have_those_standard_deviations_and_leave_a_given_line_alone():
    pairs = zip(street().lines, without_impedances(street()).lines, strict=True)
    tree = reduce(
        replace(street(), lines=tuple(given if given.id == "main-2" else bare for given, bare in pairs))
    )
    errors = GainErrors(tree, reduce(street()).impedance_ohm, np.linspace(0.002, 0.01, 9))
    each_cause = errors.draws(np.eye(errors.causes))
    assert np.linalg.norm(each_cause.view(float), axis=1).view(complex) == pytest.approx(errors.line_sigmas())
    assert not each_cause[[line.id for line in tree.lines].index("main-2")].any()
