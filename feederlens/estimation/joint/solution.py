"""A joint problem at its solution, with every line taken as its unknowns say."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederlens.estimation.joint.gauss_newton import JointProblem
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.priors import Fit
from feederlens.measurements import bad_data
from feederlens.measurements.readings import Readings
from feederlens.network.reduction import Tree


class JointFit(NamedTuple):
    problem: JointProblem
    fitted: Fit


def fit_jointly(tree: Tree, readings: Readings, unknowns: Unknowns) -> JointFit:
    problem = JointProblem(tree, readings, bad_data.usable_voltages(tree, readings))
    problem.use(unknowns)
    return JointFit(problem, problem.solve(np.zeros(len(unknowns))))
