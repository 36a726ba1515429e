"""Hold-out validation: how well a model predicts voltages that it was not learnt from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from feederlens.estimation.prediction import voltage_errors
from feederlens.measurements import bad_data
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools, Complexes
from feederlens.network.reduction import Tree


@dataclass(frozen=True)
class Score:
    """The errors hold the meters' own noise too, so a perfect model does not reach zero."""

    ticks: int
    median_v: float
    p95_v: float
    without_model_v: float  # the 95th percentile, were there no drop in any line

    def __str__(self) -> str:
        return (
            f"Learnt without {self.ticks:,} ticks, it predicts their voltages to {self.median_v:.2g} V at "
            f"the median and {self.p95_v:.2g} V at the 95th percentile, the meters' noise included. With no "
            f"model the latter is {self.without_model_v:.2g} V."
        )


def without_voltages(readings: Readings, held_out: Bools) -> Readings:
    volts = np.where(held_out[:, None], np.nan, readings.meters.voltage_v)
    return replace(readings, meters=replace(readings.meters, voltage_v=volts))


def held_out_score(tree: Tree, impedance_ohm: Complexes, readings: Readings, held_out: Bools) -> Score | None:
    """For impedances that were learnt without the meters' voltages at the `held_out` ticks."""
    usable = np.isfinite(bad_data.usable_voltages(tree, readings[np.flatnonzero(~held_out)])).any(axis=0)
    model, none = (
        np.abs(voltage_errors(tree, each, readings, ~held_out)[held_out][:, usable])
        for each in (impedance_ohm, None)
    )
    if not (read := np.isfinite(none)).any():
        return None
    errors = np.nan_to_num(model[read], nan=tree.feeder.nominal_voltage_v)  # no solution is no prediction
    median_v, p95_v = np.quantile(errors, [0.5, 0.95]).tolist()
    return Score(int(held_out.sum()), median_v, p95_v, float(np.quantile(none[read], 0.95)))
