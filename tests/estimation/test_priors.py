import numpy as np
import pytest

from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.priors import first_prior
from feederlens.network.reduction import tree_to_learn
from tests.feeders import street


def test_the_normal_equations_have_the_mean_and_the_covariance_that_the_priors_equation_gives():
    prior = first_prior(Unknowns(tree_to_learn(street(), relearn=True).lines, untransposed={"main-2"}))
    # θ = mean + ratio·θ[base] + errors, solved for θ with whole matrices.
    identity = np.eye(len(prior.mean))
    spread = np.linalg.inv(identity - prior.ratio[:, None] * identity[prior.base])
    shared = np.outer(prior.shared_sigma, prior.shared_sigma) * (prior.family[:, None] == prior.family)
    covariance = spread @ (np.diag(prior.sigma**2) + shared) @ spread.T

    equations = prior.normal_equations()
    assert np.linalg.inv(equations.gain_matrix) == pytest.approx(covariance, abs=1e-10)
    assert covariance @ equations.right_side == pytest.approx(spread @ prior.mean, abs=1e-10)
