"""A joint problem at its solution, with every line taken as its unknowns say."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feederlens.estimation import noise
from feederlens.estimation.fit import Fit
from feederlens.estimation.problem import JointProblem
from feederlens.estimation.unknowns import Unknowns
from feederlens.grid.readings import Readings
from feederlens.grid.tree import Tree


class Settled(NamedTuple):
    problem: JointProblem
    fitted: Fit


def settle(tree: Tree, readings: Readings, unknowns: Unknowns) -> Settled:
    problem = JointProblem(tree, readings, noise.usable_voltages(tree, readings))
    problem.use(unknowns)
    return Settled(problem, problem.settle(np.zeros(len(unknowns))))
