"""The walk from the head downwards: a regression at each junction, which drops what it estimates badly."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from feederlens.estimation.fit import Fit
from feederlens.estimation.normal_equations import NormalEquations, invert
from feederlens.estimation.observability import observable_part
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.regression.equations import Equations
from feederlens.network.arrays import Bools, Floats, Ints
from feederlens.network.reduction import HEAD, Tree

# Those that matter least to the voltage go first: s is self, m is mutual, and lower case is a service line's.
DROP_ORDER = ("x", "Xm", "Xs", "r", "Rm", "Rs")
CLEAR_SIGMAS = 3.0  # a value this far from zero is no accident of collinear currents, and is kept
ROUNDING_OHM = 1e-7  # a rule is not broken by less than this


class Descent(NamedTuple):
    values: Floats  # (unknowns,) in ohms
    without_r: Ints  # the lines whose own resistance was dropped
    without_x: Ints  # the same for the reactance
    without_mutual: Ints
    without_mutual_r: Ints  # those of them that are left with R0 = R1


class _Variables:
    """The unknowns as self and mutual impedances, which is how the rules for dropping them are put."""

    def __init__(self, tree: Tree, unknowns: Unknowns) -> None:
        index = {key: at for at, key in enumerate(zip(unknowns.line.tolist(), unknowns.name, strict=True))}
        self.mutual = np.isin(unknowns.name, ["r0", "x0", "mutual x"])
        self.reactive = np.isin(unknowns.name, ["x", "x1", "x0", "mutual x"])
        self.own = np.arange(len(unknowns))  # for a mutual value the self value, where that is an unknown
        self.resistance = np.arange(len(unknowns))  # for a reactance, the resistance beside it
        self.to_unknowns = np.eye(len(unknowns))
        for (line, name), at in index.items():
            if name in ("r0", "x0"):
                own = self.own[at] = index[line, "r" if name == "r0" else "x1"]
                self.to_unknowns[np.ix_([own, at], [own, at])] = [[1, -1], [1, 2]]
            if self.reactive[at]:
                self.resistance[at] = index[line, "r0" if self.mutual[at] else "r"]
        service = ~np.isin(unknowns.line, tree.parent)
        kinds = np.select(
            [self.mutual & self.reactive, self.mutual, service & self.reactive, service, self.reactive],
            ["Xm", "Rm", "x", "r", "Xs"],
            "Rs",
        )
        self.rank = np.array([DROP_ORDER.index(kind) for kind in kinds])

    def impossible(self, ohms: Floats) -> Bools:
        """What no passive line has: a self value below zero, or a mutual one beyond it.

        Nor is a mutual resistance below zero, which would put R0 below R1.
        """
        own, paired = ohms[self.own], self.own != np.arange(len(ohms))
        beyond = paired & ((ohms > own + ROUNDING_OHM) | (2 * ohms < -own - ROUNDING_OHM)) & (ohms != 0)
        return np.asarray((self.mutual & beyond) | ((ohms < 0) & ~(self.mutual & self.reactive)))

    def unusual(self, ohms: Floats) -> Bools:
        """What few low-voltage cables have: any value below zero, or more reactance than resistance."""
        return np.asarray((ohms < -ROUNDING_OHM) | (ohms > ohms[self.resistance] + ROUNDING_OHM))


def descend(
    tree: Tree, unknowns: Unknowns, equations: Mapping[int, Equations], pooled: Fit, learnt: Bools
) -> Descent:
    """Each step fixes the lines that are still open above the connections of one junction.

    Variables are dropped one at a time (backward elimination) while any value is impossible or unusual.
    What a step cannot tell apart, such as two lines with one current, is split as in the `pooled` fit.
    `learnt` is (lines,): the others keep an assumed value, where dropping would leave zero.
    """
    variables = _Variables(tree, unknowns)
    forward = variables.to_unknowns
    back = np.linalg.inv(forward)
    ohms = back @ pooled.values
    variance, prior_variance = (
        ((back @ each) * back).sum(axis=1) for each in (pooled.covariance, pooled.prior_covariance)
    )
    droppable = learnt[unknowns.line] & (ohms**2 < CLEAR_SIGMAS**2 * variance)
    tie = NormalEquations(np.diag(1 / prior_variance), ohms / prior_variance)
    fixed, dropped = np.zeros((2, len(unknowns)), bool)

    is_service = (tree.bus != HEAD) & ~np.isin(tree.bus, tree.parent)
    junction = np.where(is_service, tree.parent[tree.bus], tree.bus)
    for bus in np.unique(junction):  # a line comes after its parent
        read, seen = NormalEquations.empty(len(unknowns)), np.zeros(len(unknowns), bool)
        for each in (equations[at] for at in np.flatnonzero(junction == bus).tolist() if at in equations):
            read.add(each.normal, each.at)
            seen[each.at] = True
        read, part = observable_part(unknowns, read, pooled.values), forward[np.ix_(seen, seen)]
        step = NormalEquations(tie.gain_matrix.copy(), tie.right_side.copy())
        gain_matrix = part.T @ read.gain_matrix[np.ix_(seen, seen)] @ part
        step.add(NormalEquations(gain_matrix, part.T @ read.right_side[seen]), np.flatnonzero(seen))
        free = seen & ~fixed
        fixed |= free
        while free.any():
            # Solving for the change keeps the digits of the directions that only the tie holds.
            ohms[free] += (
                invert(step.gain_matrix[np.ix_(free, free)])
                @ (step.right_side - step.gain_matrix @ ohms)[free]
            )
            impossible = free & variables.impossible(ohms)
            candidates = np.flatnonzero(impossible | (free & droppable))
            if not len(candidates) or not (impossible | (free & variables.unusual(ohms))).any():
                break
            first = candidates[variables.rank[candidates].argmin()]
            out = free & (variables.own == first)  # a self value takes its mutual one with it
            out[first] = True
            ohms[out], free[out], dropped[out] = 0, False, True

    own, mutual = dropped & ~variables.mutual, dropped & variables.mutual
    lines = (own & ~variables.reactive, own & variables.reactive, mutual, mutual & ~variables.reactive)
    return Descent(forward @ ohms, *(np.unique(unknowns.line[each]) for each in lines))
