"""A joint problem at its solution. Diagnosis makes one first, and the estimate goes on from it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederlens.estimation.fit import Fit
from feederlens.estimation.joint.gauss_newton import JointProblem
from feederlens.estimation.parameters import Unknowns
from feederlens.measurements.readings import Readings
from feederlens.network.reduction import Tree


class JointFit(NamedTuple):
    problem: JointProblem
    fitted: Fit


def fit_jointly(tree: Tree, readings: Readings, unknowns: Unknowns, averaged: int = 1) -> JointFit:
    """Gauss-Newton from a flat start, with every unknown at zero."""
    problem = JointProblem(tree, readings, unknowns, averaged)
    return JointFit(problem, problem.solve(np.zeros(len(unknowns))))
