"""Mistakes that leave every cell valid: a wrong unit, and a meter that reads when no other does."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from feederlens.errors import named, quoted
from feederlens.formats.readings.columns.connections import table_columns
from feederlens.formats.readings.problems import Problems
from feederlens.formats.readings.series.channel import Series
from feederlens.measurements.readings import Readings
from feederlens.network.feeder import Feeder

# Of the nominal voltage. No supply stays outside, and a mistaken √3 is outside on either side.
LOWEST, HIGHEST = 0.62, 1.6
NEAR = 0.2  # how closely a ratio must match a known mistake to be named as it
LEAST_PEAK_W = 50.0  # a feeder whose every reading is below this was most likely given in kW
MOST_USUAL_W = 500_000.0  # on one phase of a low-voltage customer; watts taken as kW are beyond it
MOST_HEAD_W = 5e6  # on one phase, which no low-voltage transformer gives

_SCALE = "Convert them, or give their factor under [scales] in a --mapping file."
_MISTAKES = {
    1e-3: "They look like kV: put kV in the column's name.",
    math.sqrt(3) * 1e-3: f"They look like kV, phase to phase, and not volts, phase to neutral. {_SCALE}",
    math.sqrt(3): "They look phase to phase: give them phase to neutral.",
    1 / math.sqrt(3): "The feeder's nominal_voltage_v looks phase to phase: give it phase to neutral.",
    10.0: f"They look like tenths of a volt. {_SCALE}",
    1e3: "They look like mV: put mV in the column's name.",
}


def check_voltages(meter: str, phases: Sequence[Series], nominal_v: float, problems: Problems) -> None:
    """Add a problem for voltages in another unit, and a note on those that are merely odd."""
    odd = [each[(each.value < LOWEST * nominal_v) | (each.value > HIGHEST * nominal_v)] for each in phases]
    if not any(map(len, odd)):
        return
    median_v = float(np.median(np.concatenate([each.value for each in phases])))
    rows, values = np.concatenate([each.row for each in odd]), np.concatenate([each.value for each in odd])
    if not LOWEST <= median_v / nominal_v <= HIGHEST:
        cause = _cause(median_v, nominal_v)
        text = f"the voltages of {quoted(meter)} are around {median_v:.4g}, but the feeder's nominal is"
        problems.add(rows, f"voltage_v: {text} {nominal_v:g} V. {cause}", cause)
    problems.note_rows(
        rows,
        f"voltages far from the nominal {nominal_v:g} V were kept as read, in {{count}}. "
        "The first is {example} V, in {first}.",
        f"{values[rows.argmin()]:g}",
    )


def _cause(median_v: float, nominal_v: float) -> str:
    if abs(median_v - 1) < NEAR:
        return f"They look like per-unit values. {_SCALE}"
    near = (text for ratio, text in _MISTAKES.items() if abs(median_v / nominal_v / ratio - 1) < NEAR)
    return next(near, "Give volts, phase to neutral, and check the feeder's nominal_voltage_v.")


def check_powers(feeder: Feeder, readings: Readings, problems: Problems) -> None:
    columns = [*readings.head.active_power_w.T, *readings.meters.active_power_w.T]
    peak_w = np.nan_to_num([np.fmax.reduce(np.abs(each), initial=0) for each in columns])
    advice = "A --mapping file can give a column another unit."
    if 0 < peak_w.max() < LEAST_PEAK_W:
        problems.notes.append(f"the largest active power is {peak_w.max():g} W. Are they kW? {advice}")
    meters = [meter for meter, _ in table_columns(feeder)]
    if vast := [
        meter
        for meter, peak, watts in zip(meters, peak_w, columns, strict=True)
        if meter != feeder.head.meter and peak > MOST_USUAL_W and np.nanmean(np.abs(watts)) > MOST_USUAL_W
    ]:
        problems.notes.append(f"the mean power of {named(vast)} is over {MOST_USUAL_W / 1000:g} kW. {advice}")
    limits_w = [MOST_HEAD_W if meter == feeder.head.meter else MOST_USUAL_W for meter in meters]
    if odd := [at for at in np.flatnonzero(peak_w > limits_w) if meters[at] not in vast]:
        problems.notes.append(
            f"powers of {named(meters[at] for at in odd)} reach {peak_w[odd].max() / 1000:,.0f} kW, and were "
            "kept as read. If that stands for no reading, leave the cell empty."
        )


def check_company(feeder: Feeder, readings: Readings, problems: Problems) -> None:
    """A scenario may well switch on one customer at a time, but readings are of use only together."""
    if np.isnan(readings.meters.voltage_v).all():
        return
    present: dict[str, np.ndarray] = {}
    read = np.hstack(
        [
            ~(np.isnan(each.voltage_v) & np.isnan(each.active_power_w))
            for each in (readings.head, readings.meters)
        ]
    )
    for (meter, _), column in zip(table_columns(feeder), read.T, strict=True):
        present[meter] = present.get(meter, False) | column
    shared = np.sum(list(present.values()), axis=0) > 1
    reporting = [meter for meter, ticks in present.items() if ticks.any()]
    if len(reporting) > 1 and (alone := [m for m in reporting if not (present[m] & shared).any()]):
        problems.notes.append(f"no other meter has a reading at any time of {named(alone)}.")
