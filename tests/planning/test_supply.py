"""Limits behind a transformer, tried against OpenDSS with the source held."""

import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from feederlens import Channels, Envelopes, envelopes, hosting, reinforcement, uptake
from tests import reference
from tests.feeders import behind_transformer, busy_loads, street, with_welders

pytestmark = pytest.mark.filterwarnings("ignore::feederlens.FeederlensWarning")

BAND, SOURCE_V = (216.0, 253.0), 240.0
STIFF = street(max_import_a=150, max_export_a=150)
GRID = behind_transformer(STIFF)
GRID = replace(GRID, head=replace(GRID.head, rating_va=1e6))  # so that the voltage is what binds
POWER = busy_loads(24, 9)
SPREAD = 1 / np.array([1, 1, 3, 3, 3, 1, 1, 1, 1])
TERMS = {"growth_pct": 2, "discount_pct": 5, "investment": 1e4}


@pytest.fixture(scope="module")
def record():
    return reference.solve_from_source(GRID, POWER, SOURCE_V)


def excess_v(power_va, grid=GRID):
    volts = reference.solve_from_source(grid, power_va, SOURCE_V).meters.voltage_v
    return max(volts.max() - BAND[1], BAND[0] - volts.min())


def worst_use_v(limits, reactive_var, grid=GRID):
    """The excess at every corner of some limits, or for many connections at a random thousand."""
    count = len(reactive_var)
    takes = (
        np.array(list(product((0, 1), repeat=9)))
        if count == 9
        else np.random.default_rng(0).integers(2, size=(1000, count))
    )
    return excess_v(np.where(takes, limits.import_limit_w, -limits.export_limit_w) + 1j * reactive_var, grid)


def test_envelopes_are_safe_and_tight_where_those_of_a_stiff_head_are_not(record):
    given = record.meters.stack()[0], record.head.voltage_v[0]
    assert -0.05 < worst_use_v(Envelopes(GRID, *BAND).limits(*given), POWER[0].imag) <= 0
    assert worst_use_v(Envelopes(STIFF, *BAND).limits(*given), POWER[0].imag) > 3


def test_with_no_head_meter_the_customers_show_the_source(record):
    limits = Envelopes(GRID, *BAND).limits(record.meters.stack()[0], [np.nan] * 3)
    assert -1.5 < worst_use_v(limits, POWER[0].imag) <= 0  # their class is 1.2 V


def test_a_silent_customers_load_is_not_taken_for_a_low_source():
    power = POWER[:1] + 12_000 * (np.arange(9) == 0)
    now = reference.solve_from_source(GRID, power, SOURCE_V)
    meters, head_va = now.meters.stack()[0], now.head.active_power_w[0] + 1j * now.head.reactive_power_var[0]
    meters[0] = np.nan
    engine, reactive_var = Envelopes(GRID, *BAND), power[0].imag * (np.arange(9) > 0)
    balanced = engine.limits(meters, now.head.voltage_v[0], head_va)
    assert -1.5 < worst_use_v(balanced, reactive_var) <= 0
    fused = engine.limits(meters, now.head.voltage_v[0])
    assert not np.nansum(fused.export_limit_w) > balanced.export_limit_w.sum()


def test_envelopes_hold_for_loads_between_phases():
    grid, power = with_welders(GRID), busy_loads(1, 15, peak_w=1000)
    now = reference.solve_from_source(grid, power, SOURCE_V)
    limits = Envelopes(grid, *BAND).limits(now.meters.stack()[0], now.head.voltage_v[0])
    assert -1.5 < worst_use_v(limits, power[0].imag, grid) <= 0


def test_the_nameplates_rating_binds_unless_the_head_has_its_own(record):
    limits = Envelopes(behind_transformer(STIFF), 150, 330).limits(
        record.meters.stack()[0], record.head.voltage_v[0]
    )
    assert "import: rating of the transformer phase a" in limits.status[0]


@pytest.mark.parametrize(("kind", "sign"), [("solar", -1), ("charging", 1)])
def test_hosting_capacity_is_the_true_room(record, kind, sign):
    each_w = hosting(GRID, record, *BAND, kind, alone=False).each_w
    assert -0.02 < excess_v(POWER + sign * each_w * SPREAD) <= 0.001
    assert excess_v(POWER + sign * hosting(STIFF, record, *BAND, kind, alone=False).each_w * SPREAD) > 3


def test_a_sound_record_behind_a_transformer_marks_nothing_as_unsure(record):
    headless = replace(record, head=Channels.unstack(np.full((24, 3, 3), np.nan)))
    for each in (record, headless):
        assert "unsure" not in hosting(GRID, each, *BAND, alone=False).summary.lower()


def test_reinforcement_is_due_when_growth_takes_the_true_voltage_to_the_limit(record):
    costs = reinforcement(GRID, record, BAND[0], **TERMS)
    grown = POWER * (1 + costs.values["room_pct"][0] / 100)
    assert reference.solve_from_source(GRID, grown, SOURCE_V).meters.voltage_v.min() == pytest.approx(
        BAND[0], abs=0.01
    )
    assert costs.values["years"][1] > costs.values["years"][0]  # balanced
    assert reinforcement(STIFF, record, BAND[0], **TERMS).values["years"][0] > costs.values["years"][0] + 10


@pytest.mark.parametrize(
    "work",
    [
        lambda model, record: envelopes(model, record[:1], *BAND),
        lambda model, record: hosting(model, record, *BAND, alone=False),
        lambda model, record: uptake(model, record, *BAND, 3000, trials=1),
        lambda model, record: reinforcement(model, record, BAND[0], **TERMS),
    ],
)
def test_every_limit_from_a_model_with_no_supply_says_that_it_is_unsafe(work, record):
    for model, unsafe in ((STIFF, True), (GRID, False)):
        with warnings.catch_warnings(record=True, action="always") as said:
            work(model, record)
        assert any("errs on the unsafe side" in str(each.message) for each in said) == unsafe
