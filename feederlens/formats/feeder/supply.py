"""Reading a feeder file's [supply], which is a nameplate or an impedance, and a model's [learnt_supply]."""

from __future__ import annotations

from dataclasses import fields as attributes
from dataclasses import replace
from math import sqrt
from typing import cast

import numpy as np

from feederlens.errors import quoted
from feederlens.formats.feeder.error_draws import TABLE, with_draws
from feederlens.formats.feeder.matrices import complex_matrix
from feederlens.formats.fields import Fields
from feederlens.network.lines import Origin
from feederlens.network.phases import PHASES
from feederlens.network.supply import (
    DEFAULT_UPSTREAM_X_OVER_R,
    NEAR_NOMINAL,
    Nameplate,
    Supply,
    supply_line,
    windings,
)

LEARNT_SUPPLY = "learnt_supply"
NAMEPLATE_KEYS = tuple(each.name for each in attributes(Nameplate))
RATING_KVA = (1, 20_000)  # beyond these the number is in another unit
SHORT_CIRCUIT_VOLTAGE_PCT = (0.5, 25)  # real ones have 1.5 to 8 %, and 0.04 is a share
LEAST_LOAD_LOSS = 1e-4  # of the rating: real ones lose 0.5 to 3 %, so less is a number in kilowatts
MOST_NO_LOAD_LOSS = 0.1  # of the rating: real ones lose 0.1 to 1 %
MOST_UPSTREAM_MVA = 20_000  # ten times any medium-voltage network's. A number in kVA would pass for stiff
LARGEST_TAP_PCT = 20
ROUNDING = 1e-6  # of the largest entry, by which a matrix may fall short of being passive


def read_supply(fields: Fields, nominal_v: float) -> Supply:
    source_v = _voltage(fields, "source_voltage_v", nominal_v, "from phase to neutral")
    given_ohm = complex_matrix(fields, "r_ohm", "x_ohm", PHASES)
    on_plate = [key for key in NAMEPLATE_KEYS if fields.raw(key) is not None]
    if on_impedance := [key for key in ("r_ohm", "x_ohm") if key in fields]:
        if on_plate:
            fields.complain(
                f"give a nameplate or an impedance, not both. It has {on_plate[0]} and {on_impedance[0]}."
            )
        matrix = np.array(given_ohm or np.zeros((3, 3)))
        for key, part in (("r_ohm", matrix.real), ("x_ohm", matrix.imag)):
            if np.linalg.eigvalsh(part).min() < -ROUNDING * np.abs(part).max():
                fields.complain(f"{key} is impossible: one of its sequence impedances is negative.")
        return Supply(given_ohm=given_ohm, source_voltage_v=source_v)
    return Supply(_nameplate(fields, nominal_v), source_voltage_v=source_v)


def read_learnt_supply(fields: Fields, given: Supply | None, nominal_v: float) -> Supply:
    """What the file gives of the supply, with what was learnt of it."""
    if "r_ohm" not in fields and "x_ohm" not in fields:
        fields.complain("r_ohm and x_ohm are missing. Learn the model again, or delete this table.")
    line = replace(
        supply_line(complex_matrix(fields, "r_ohm", "x_ohm", PHASES)),
        sigma_ohm=complex_matrix(fields, "r_sigma_ohm", "x_sigma_ohm", PHASES),
        origin=cast(Origin, fields.choice("origin", ("learnt", "assumed")) or "learnt"),
        x_assumed=fields.choice("x_origin", ("assumed",)) is not None,
        z0_assumed=fields.choice("z0_origin", ("assumed",)) is not None,
        merged=fields.texts("merged") or (),
    )
    draws = fields.raw(TABLE)
    (line,) = with_draws([line], {} if draws is None else {line.id: draws}, fields.complain)
    source_v = _voltage(fields, "source_voltage_v", nominal_v, "from phase to neutral")
    return replace(given or Supply(source_voltage_v=source_v), learnt=line)


def _nameplate(fields: Fields, nominal_v: float) -> Nameplate | None:
    rating_kva = fields.number("rating_kva", required=True, least=RATING_KVA[0], most=RATING_KVA[1])
    least, most = SHORT_CIRCUIT_VOLTAGE_PCT
    short_circuit_pct = fields.number("short_circuit_voltage_pct", required=True, least=least, most=most)
    load_loss_w = fields.number("load_loss_w", required=True, above=0)
    rated_v = sqrt(3) * nominal_v
    plate = Nameplate(
        rating_kva or 0.0,
        short_circuit_pct or 0.0,
        load_loss_w or 0.0,
        secondary_voltage_v=_voltage(fields, "secondary_voltage_v", rated_v, "between phases") or rated_v,
        vector_group=fields.text("vector_group") or Nameplate.vector_group,
        tap_pct=fields.number("tap_pct", least=-LARGEST_TAP_PCT, most=LARGEST_TAP_PCT) or 0.0,
        r0_over_r1=fields.number("r0_over_r1", above=0),
        x0_over_x1=fields.number("x0_over_x1", above=0),
        upstream_short_circuit_mva=fields.number("upstream_short_circuit_mva", above=0),
        upstream_x_over_r=_upstream_x_over_r(fields),
        primary_voltage_v=fields.number("primary_voltage_v", above=0),
        no_load_loss_w=fields.number("no_load_loss_w", least=0),
    )
    _check_windings(fields, plate)
    if (volts := plate.primary_voltage_v) and volts < rated_v * NEAR_NOMINAL[0]:
        fields.complain(f"primary_voltage_v is {volts:g} V, below the low side. Give volts, not kilovolts.")
    if (mva := plate.upstream_short_circuit_mva) and mva > MOST_UPSTREAM_MVA:
        fields.complain(
            f"upstream_short_circuit_mva must be at most {MOST_UPSTREAM_MVA}, not {mva:g}. Give MVA, not kVA."
        )
    if not (rating_kva and short_circuit_pct and load_loss_w):
        return None
    if plate.resistive_voltage_pct > short_circuit_pct:
        fields.complain(
            f"load_loss_w is {plate.resistive_voltage_pct:.3g} % of rating_kva, and cannot be more than "
            f"short_circuit_voltage_pct, which is {short_circuit_pct:g} %."
        )
    if load_loss_w < LEAST_LOAD_LOSS * 1000 * rating_kva:
        fields.complain(f"load_loss_w is too small for {rating_kva:g} kVA. Give watts, not kilowatts.")
    if (plate.no_load_loss_w or 0) > MOST_NO_LOAD_LOSS * 1000 * rating_kva:
        fields.complain(f"no_load_loss_w is too large for {rating_kva:g} kVA.")
    if mva and 1000 * mva <= rating_kva:
        fields.complain(
            f"upstream_short_circuit_mva must be above the transformer's rating, not {mva:g} MVA."
        )
    return plate


def _upstream_x_over_r(fields: Fields) -> float:
    ratio = fields.number("upstream_x_over_r", least=0)
    if "upstream_x_over_r" in fields and "upstream_short_circuit_mva" not in fields:
        fields.complain("upstream_x_over_r needs upstream_short_circuit_mva.")
    return DEFAULT_UPSTREAM_X_OVER_R if ratio is None else ratio


def _check_windings(fields: Fields, plate: Nameplate) -> None:
    group, text = windings(plate.vector_group), quoted(plate.vector_group)
    if group is None:
        fields.complain(
            f'vector_group must have a neutral on its low side, as "Dyn11", "Yzn5" and "Yyn0" do, not {text}.'
        )
    elif group.clock is not None and group.clock % 2 != ((group.high == "D") != (group.low == "zn")):
        fields.complain(f"vector_group {text} is impossible: those windings cannot give that clock number.")
    elif group.zero_sequence_ratios is None and "x0_over_x1" not in fields:
        fields.complain(
            f"vector_group {text} needs x0_over_x1. With two stars the zero-sequence reactance may be many "
            "times the positive, so take it from the transformer's test report."
        )


def _voltage(fields: Fields, key: str, nominal_v: float, measured: str) -> float | None:
    value = fields.number(key, above=0)
    if value and nominal_v and not NEAR_NOMINAL[0] <= value / nominal_v <= NEAR_NOMINAL[1]:
        fields.complain(
            f"{key} is {value:g} V, far from the nominal {nominal_v:.0f} V. Give volts {measured}."
        )
    return value
