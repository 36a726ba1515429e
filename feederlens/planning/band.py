"""The band that voltages must keep. A gateway imports this, so it needs no power flow."""

from __future__ import annotations

from math import isfinite

import numpy as np

from feederlens.errors import InputError
from feederlens.measurements.bad_data import plausible_voltages
from feederlens.network.feeder import Feeder
from feederlens.planning.compliance.standards import STANDARDS


def voltage_band(
    feeder: Feeder, low_v: float | None = None, high_v: float | None = None
) -> tuple[float, float]:
    usual = STANDARDS["en50160"].band_v(feeder.nominal_voltage_v)
    band_v = usual[0] if low_v is None else low_v, usual[1] if high_v is None else high_v
    check_band(*band_v, feeder.nominal_voltage_v)
    return band_v


def check_band(low_v: float, high_v: float, nominal_v: float, what: str = "The voltage band") -> None:
    if not (isfinite(low_v) and isfinite(high_v) and low_v < high_v):
        raise InputError(f"{what} must run from a lower voltage to a higher, not {low_v:g} to {high_v:g} V.")
    if np.isnan(plausible_voltages(np.array([low_v, high_v]), nominal_v)).any():
        raise InputError(
            f"{what}, {low_v:g} to {high_v:g} V, is far from the feeder's nominal {nominal_v:g} V. "
            "Give volts from phase to neutral."
        )
