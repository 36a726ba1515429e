"""The power balance: on each phase, the head's power is the customers' plus the losses.

What the head sends beyond that is its *excess*. It is a load with no meter, or a meter's wrong sign, phase
or ratio. Arrays are (ticks, connections) or (ticks, 3), and `phase` gives each connection's as 0, 1 or 2.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from feederlens.measurements.meter_errors import FEWEST_TICKS
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Floats, Ints
from feederlens.network.reduction import Tree

OWN_USE_W = 150.0  # on a phase: the meters' own consumption, which none of them reads
LOSS_ERROR = 0.01  # of the power moved: the error of the losses that a fitted model gives
# Of the power moved: street lamps, clocks that differ, and losses taken from voltmeters that err.
# An excess within it hardly moves an impedance or a limit.
HARMLESS_SHARE = 0.07


class Imbalance(NamedTuple):
    phase: int
    mean_w: float  # of the excess: positive where the head sends more than the customers take
    mean_size_w: float  # of its absolute value


def phase_sums(values: np.ndarray, phase: Ints) -> np.ndarray:
    """(ticks, 3): the sum over each phase's connections. A NaN spoils only its own phase."""
    return np.column_stack([values[:, phase == each].sum(axis=1) for each in range(3)])


def sent_power(power: np.ndarray, voltage_v: np.ndarray, head_v: np.ndarray, phase: Ints) -> np.ndarray:
    """(ticks, 3): what the head sends for these loads, losses included: Σ S·V_head / V.

    Each load's current S*/V* leaves the head unchanged, so with complex powers and a power flow's phasors
    this is exact. With watts and the magnitudes that were read it needs no model, and is off only by the
    reactive power times the angle across the feeder. A load with no voltage is taken to cause no loss.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = head_v[:, phase] / voltage_v
    return phase_sums(power * np.where(np.isfinite(ratio), ratio, 1), phase)


def excess_as_read_w(tree: Tree, readings: Readings) -> Floats:
    """(ticks, 3): the excess with no model; NaN where the head's power or a customer's was not read."""
    meters, head = readings.meters, readings.head
    watts, volts = meters.active_power_w[:, tree.columns], meters.voltage_v[:, tree.columns]
    return np.asarray(head.active_power_w - sent_power(watts, volts, head.voltage_v, tree.phase))


def tolerance_w(active_w: Floats, phase: Ints, accuracy_pct: ArrayLike, head_accuracy_pct: float) -> Floats:
    """(ticks, 3): the largest excess that sound meters leave, by their classes for power and the head's."""
    share = (np.asarray(accuracy_pct) + head_accuracy_pct) / 100 + LOSS_ERROR
    return np.asarray(OWN_USE_W + phase_sums(share * np.abs(np.nan_to_num(active_w)), phase))


def imbalances(
    excess_w: Floats,
    active_w: Floats,
    phase: Ints,
    accuracy_pct: ArrayLike,
    head_accuracy_pct: float,
    fewest_ticks: int = FEWEST_TICKS,
) -> list[Imbalance]:
    """The phases whose excess over a record is large enough to put a model or a limit in doubt.

    On average its size is beyond `tolerance_w` by more than a harmless share of the power moved. Only the
    ticks with an excess count, and a phase needs `fewest_ticks` of them.
    """
    moved_w = phase_sums(np.abs(np.nan_to_num(active_w)), phase)
    limit_w = tolerance_w(active_w, phase, accuracy_pct, head_accuracy_pct) + HARMLESS_SHARE * moved_w
    found = []
    for each in np.unique(phase).tolist():
        if (known := np.isfinite(excess_w[:, each])).sum() >= fewest_ticks:
            mean_w, size_w = excess_w[known, each].mean(), np.abs(excess_w[known, each]).mean()
            if size_w > limit_w[known, each].mean():
                found.append(Imbalance(each, float(mean_w), float(size_w)))
    return found
