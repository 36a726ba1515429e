"""The power balance: on each phase, the head's power is the customers' plus the losses.

What the head sends beyond that is its *excess*. It is a load with no meter, or a meter's wrong sign, phase
or ratio. Arrays are (ticks, connections) or (ticks, 3), and `phase` gives each connection's as 0, 1 or 2.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from feederlens.measurements.meter_errors import FEWEST_TICKS
from feederlens.measurements.reactive_power import complete_reactive
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Floats, Ints
from feederlens.network.reduction import Tree
from feederlens.powerflow.load_models import Terminals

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


def excess_as_read_w(tree: Tree, readings: Readings) -> Floats:
    """(ticks, 3): the excess with no model; NaN where the head's power or a customer's was not read.

    A load's current is conj(S / U), for the voltage U across it, and leaves the head unchanged. So the head
    sends Σ S·V_head / U, losses included. With the voltages that were read, at their nominal angles, that is
    off only by the reactive power times the angle across the feeder. A load with no voltage loses nothing.
    """
    meters, terminals = readings.meters, Terminals.of(tree.connections)
    watts, var = meters.active_power_w[:, tree.columns], meters.reactive_power_var[:, tree.columns]
    volts, head_v = meters.voltage_v[:, tree.columns], readings.head.voltage_v[:, tree.phase]
    relative = np.divide(volts, head_v, out=np.ones(volts.shape), where=(volts > 0) & (head_v > 0))
    with np.errstate(invalid="ignore"):
        sent_va = terminals.total(complete_reactive(watts, var)[0]) / terminals.across(relative + 0j)
    return np.asarray(readings.head.active_power_w - phase_sums(sent_va.real, tree.phase))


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
