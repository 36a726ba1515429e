"""Signs that the readings or the feeder file are wrong. They stay with the model, whose results warn."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from feederlens.errors import counted, named
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.priors import Fit
from feederlens.measurements.meter_errors import FEWEST_TICKS
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Floats
from feederlens.network.phases import PHASES
from feederlens.network.reduction import Tree, used_phases

IMPLAUSIBLE_PATH_OHM = 5.0  # 16 A would lose a third of the voltage
NEGATIVE_SIGMAS, NEGATIVE_OHM = 6.0, 0.002  # noise often presses a short line against zero, but not this hard
# The balance is rough, with no model of the losses. Less than this hardly moves an impedance.
BALANCE_W, BALANCE_SHARE = 150.0, 0.1


def misfit(meters: list[str]) -> Iterator[str]:
    if meters:
        yield (
            f"The model fits the voltages of {counted(len(set(meters)), 'meter')} worse than their accuracy "
            f"allows: {named(meters)}. A phase, a clock or a line may be wrong, or a load unmetered."
        )


def taken_w(tree: Tree, readings: Readings) -> Floats:
    """(ticks, 3): the meters' power with the lines' losses, which the head's meter should read."""
    losses = readings.head.voltage_v[:, tree.phase] / readings.meters.voltage_v[:, tree.columns]
    each_w = readings.meters.active_power_w[:, tree.columns] * np.nan_to_num(losses, nan=1)
    return np.column_stack([each_w[:, tree.phase == phase].sum(axis=1) for phase in range(3)])


def imbalance(tree: Tree, readings: Readings) -> Iterator[str]:
    left_w = readings.head.active_power_w - taken_w(tree, readings)
    for phase in used_phases(tree):
        if (both := np.isfinite(left_w[:, phase])).sum() < FEWEST_TICKS:
            continue
        watts = readings.meters.active_power_w[:, tree.columns[tree.phase == phase]]
        off_w, moved_w = np.abs(left_w[both, phase]).mean(), np.abs(watts[both]).sum(axis=1).mean()
        if off_w > BALANCE_W + BALANCE_SHARE * moved_w:
            yield (
                f"On phase {PHASES[phase]} the meters' power is {off_w / 1000:.1f} kW from the head's on "
                "average. A load may be unmetered, or a meter's sign, phase or ratio wrong."
            )


def negative(unknowns: Unknowns, fitted: Fit) -> Iterator[str]:
    """Values that are zero only because they may not be less."""
    certainty = fitted.data.gain_matrix.diagonal().clip(min=1e-12)
    wish_ohm = (fitted.data.right_side - fitted.data.gain_matrix @ fitted.values) / certainty
    pressed = (fitted.values == 0) & (
        wish_ohm < -np.maximum(NEGATIVE_SIGMAS / np.sqrt(certainty), NEGATIVE_OHM)
    )
    if ids := [unknowns.lines[index].id for index in np.unique(unknowns.line[pressed])]:
        yield (
            f"The readings ask for a negative impedance in {counted(len(ids), 'line')}: {named(ids)}. "
            "A meter's power may have the wrong sign: import and lagging are positive."
        )


def implausible(tree: Tree, unknowns: Unknowns, fitted: Fit) -> Iterator[str]:
    path_ohm = (unknowns.impedances(fitted.values)[:, tree.phase, tree.phase] * tree.feeds).sum(axis=0)
    meters = (tree.connections[at].meter for at in np.flatnonzero(np.abs(path_ohm) > IMPLAUSIBLE_PATH_OHM))
    if ids := [meter.id for meter in meters if meter.metered]:
        yield (
            f"The impedance up to {named(ids)} is over {IMPLAUSIBLE_PATH_OHM:g} ohms, which no working "
            "feeder has. Check that power is in W and var, not kW and kvar."
        )
