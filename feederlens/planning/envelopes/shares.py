"""Sharing out room under linear limits.

Each function takes `usage`, (constraints, ends): the part of each constraint's room that each end takes when
it is 1. It gives the ends, all from 0 to 1, with `usage @ ends` at most 1, and each constraint's price.
"""

from __future__ import annotations

import numpy as np

from feederlens.network.arrays import Bools, Floats, Ints

GAP = 1e-3  # of the objective, as a share, when the search stops
MOST_STEPS = 80
LEAST_CENTRING = 0.03  # how far a step aims to close the gap, after one that went the whole way
TO_BOUNDARY = 0.99


def proportional(usage: Floats) -> tuple[Floats, Floats]:
    """Proportional fairness: nobody can gain a percentage without the others losing more, summed."""
    return _maximise(usage, np.zeros(usage.shape[1]), np.ones(usage.shape[1]))


def largest_total(usage: Floats, worth: Floats, fairness: float = 0.0) -> tuple[Floats, Floats]:
    """The most of `worth @ ends`, plus `fairness` times the sum of their logarithms."""
    return _maximise(usage, worth / worth.mean(), np.full(len(worth), fairness / worth.mean()))


def equal(usage: Floats, worth: Floats, side: Ints, caps: Floats, shared: Bools) -> tuple[Floats, Floats]:
    """One level of `worth` times the end for each side, but no end above its own cap.

    The two levels are proportionally fair to each other. `shared` marks the rows that are no one's cap.
    """
    free, ends, prices = np.ones(len(side), bool), caps.copy(), np.zeros(len(usage))
    while free.any():
        sides = np.unique(side[free])
        top = np.array([(caps * worth)[free & (side == each)].max() for each in sides])
        spread = ((side[:, None] == sides) & free[:, None]) * top / worth[:, None]
        room = np.maximum(1 - usage[shared][:, ~free] @ ends[~free], 1e-9)
        levels, prices[shared] = proportional(usage[shared] @ spread / room[:, None])
        ends[free] = np.minimum(spread @ levels, caps)[free]
        capped = free & (spread @ levels > caps)
        if not capped.any():
            break
        free &= ~capped
    return ends, prices


def _maximise(usage: Floats, linear: Floats, logarithmic: Floats) -> tuple[Floats, Floats]:
    """The most of `linear @ ends + logarithmic @ log(ends)`, by a primal-dual interior point method."""
    count = usage.shape[1]
    can_bind = np.flatnonzero(usage.sum(axis=1) > 1)
    rows = usage[can_bind]
    rows = np.vstack([rows, np.eye(count)[rows.max(axis=0, initial=0) < 1]])
    ends = 1 / rows.max(axis=0)
    ends *= 0.5 / (rows @ ends).max()
    prices = np.full(len(rows), (linear @ ends + logarithmic.sum()) / len(rows))
    floors = (logarithmic + prices[0]) / ends  # the prices of staying above zero
    centring = 0.2
    for _ in range(MOST_STEPS):
        slack = 1 - rows @ ends
        gap = prices @ slack + np.abs(floors * ends - logarithmic).sum()
        unbalanced = np.abs(linear + floors - prices @ rows) @ ends
        if gap + unbalanced < GAP * (linear @ ends + logarithmic.sum()):
            break
        target = centring * gap / (len(rows) + count)
        scaled = rows * np.sqrt(prices / slack)[:, None]
        barrier = (logarithmic + target) / ends
        move = np.linalg.solve(
            scaled.T @ scaled + np.diag(floors / ends), linear + barrier - (target / slack) @ rows
        )
        used = rows @ move
        reprice, refloor = (target + prices * used) / slack - prices, barrier - floors - floors * move / ends
        primal = _reach(max((used / slack).max(), (-move / ends).max()))
        dual = _reach(max((-reprice / prices).max(), (-refloor / floors).max()))
        ends, prices, floors = ends + primal * move, prices + dual * reprice, floors + dual * refloor
        centring = max(LEAST_CENTRING, 0.5 * (1 - min(primal, dual)) ** 2)
    all_prices = np.zeros(len(usage))
    all_prices[can_bind] = prices[: len(can_bind)]
    return ends, all_prices


def _reach(fastest: float) -> float:
    """The longest step, up to 1, that keeps positive a value which falls by this share in a whole one."""
    return TO_BOUNDARY / max(fastest, TO_BOUNDARY)
