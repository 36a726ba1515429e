"""Hosting capacity, against OpenDSS over the whole period and against calculations by hand."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from feederlens import FeederlensWarning, InputError, WhatIf
from feederlens.measurements.results import CUT_OFF
from feederlens.network.feeder import Bus
from feederlens.network.phases import as_matrix
from feederlens.planning.hosting.capacity import hosting
from feederlens.planning.hosting.uptake import uptake
from feederlens.workflows.planning_files.tables import write_hosting
from tests import feeders, reference
from tests.feeders import feeder, line, meter, street

pytestmark = pytest.mark.filterwarnings("ignore::feederlens.FeederlensWarning")

BAND = (216.0, 253.0)
MODEL = street(max_import_a=150, max_export_a=150)
SPREAD = np.array([[m is each for m, _ in MODEL.connections] for each in MODEL.meters]) / [
    [1],
    [1],
    [3],
    *[[1]] * 4,
]


def one_house(**line_changes):
    return feeder([line("l", "sub", "a", own=0.5, **line_changes)], [meter("m", "a")])


def a_day(watts, head_v, minutes=10):
    """From a value for each hour, or one for all."""
    watts, head_v = (np.repeat(np.broadcast_to(each, 24), 60 // minutes) for each in (watts, head_v))
    readings = feeders.readings(np.full((len(watts), 1), np.nan), watts[:, None], head_v)
    return replace(readings, time=feeders.times(len(watts), minutes))


def excess(truth, added_w):
    power = truth.meters.active_power_w + 1j * truth.meters.reactive_power_var + added_w
    volts = reference.solve(MODEL, power, truth.head.voltage_v).meters.voltage_v
    return max(volts.max() - BAND[1], BAND[0] - volts.min(), (np.abs(power) / volts).max() - 150)


@pytest.mark.parametrize(("kind", "sign"), [("solar", -1), ("charging", 1)])
def test_each_capacity_is_safe_at_every_tick_and_a_little_more_is_not(kind, sign, street_truth):
    found = hosting(MODEL, street_truth, *BAND, kind)
    cases = [watts * own for watts, own in zip(found.alone_w, SPREAD, strict=True)][::2]
    for added_w in (*cases, found.together_w @ SPREAD):
        assert excess(street_truth, sign * added_w) <= 0 < excess(street_truth, sign * added_w * 1.002)
    assert found.total_w == 7 * found.each_w
    assert found.bound_by.startswith("high voltage" if kind == "solar" else "low voltage")


def test_solar_runs_at_full_power_unless_it_is_given_a_noon():
    head_v = np.where(np.arange(24) == 2, 250, 243)  # highest in the night
    flat = hosting(one_house(), a_day(0, head_v), *BAND)
    assert flat.each_w == pytest.approx(253 * 3 / 0.5, abs=2)
    assert flat.bound_by.startswith('high voltage at "m" phase a at 2026-01-05T02:')
    by_day = hosting(one_house(), a_day(0, head_v), *BAND, solar_noon_h=12)
    assert by_day.each_w == pytest.approx(253 * 10 / 0.5, abs=3) and "T12:00" in by_day.bound_by
    assert hosting(one_house(), a_day(0, head_v), *BAND, solar_noon_h=2).each_w == flat.each_w


def test_a_rating_or_the_models_error_stops_it_sooner():
    rated = hosting(one_house(rating_a=20), a_day(1000, 240), *BAND, "charging")
    assert rated.each_w == pytest.approx(20 * 230 - 1000, abs=2) and 'line "l"' in rated.bound_by
    learnt = hosting(one_house(origin="learnt", sigma_ohm=as_matrix([[0.02]])), a_day(0, 240), *BAND)
    assert 0.98 < learnt.each_w / (253 * 13 / 0.56) <= 1.002


def test_one_customers_small_fuse_does_not_hold_the_others_back(street_truth):
    model = replace(MODEL, meters=(replace(MODEL.meters[0], max_export_a=0.0), *MODEL.meters[1:]))
    found = hosting(model, street_truth, *BAND)
    assert found.alone_w[0] < 5 and found.alone_bound_by[0].startswith('fuse of "1"')
    assert found.together_w[0] < 5 and found.each_w > 3000


def test_gaps_and_a_missing_head_are_filled_with_a_warning_and_a_margin(street_truth):
    whole = hosting(MODEL, street_truth, *BAND).each_w
    field = feeders.in_the_field(street_truth)
    field = replace(field, head=replace(field.head, voltage_v=field.head.voltage_v * np.nan))
    with pytest.warns(FeederlensWarning) as caught:
        assert 0.6 * whole < hosting(MODEL, field, *BAND).each_w < whole
    said = str([w.message for w in caught])
    assert "is missing" in said and "stand in for the head's" not in said  # no head meter is ordinary


def test_a_guessed_load_or_a_doubted_model_marks_every_result(street_truth):
    silent = feeders.with_meters(
        street_truth, active_power_w=street_truth.meters.active_power_w * [np.nan, *[1] * 8]
    )
    found = hosting(replace(MODEL, doubts=("No.",)), silent, *BAND)
    assert all(
        text.startswith("unsure model; unsure loads") for text in (*found.alone_bound_by, found.bound_by)
    )


@pytest.mark.parametrize(
    ("watts", "head_v", "cause"),
    [(0, 254, 'high voltage at "m" phase a, by 1.00 V'), (1e5, 240, "cannot carry the load")],
)
def test_a_period_that_already_breaks_a_limit_gives_the_cause_and_no_number(watts, head_v, cause):
    with pytest.warns(FeederlensWarning, match="already broken"):
        found = hosting(one_house(), a_day(watts, head_v), *BAND)
    assert np.isnan([found.each_w, found.total_w, *found.alone_w]).all() and cause in found.summary
    with pytest.raises(InputError, match=cause):
        uptake(one_house(), a_day(watts, head_v), *BAND, 5000)


def test_a_limit_that_only_the_margin_breaks_is_said_to_be_so():
    """5.1 kW leaves 216.7 V, and three standard deviations are 1.4 V."""
    model = one_house(origin="learnt", sigma_ohm=as_matrix([[0.02]]))
    assert "only within the model's error" in hosting(model, a_day(5100, 228.5), *BAND, "charging").summary
    assert "only within" not in hosting(model, a_day(5100, 227), *BAND, "charging").summary


def test_random_placement_finds_the_share_that_counting_every_placement_gives(street_truth):
    found = uptake(MODEL, street_truth, *BAND, 11e3, trials=150)
    engine, meters = WhatIf(MODEL), street_truth.meters
    for count, broken_pct, highest_v in zip(
        *(found.values[n] for n in ("customers", "broken_pct", "highest_v")), strict=True
    ):
        highs = []
        for takers in combinations(range(7), count):
            power = (
                meters.active_power_w + 1j * meters.reactive_power_var - 11e3 * SPREAD[list(takers)].sum(0)
            )
            highs.append(engine.voltages(power, street_truth.head.voltage_v).max())
        assert broken_pct == pytest.approx(100 * np.mean(np.array(highs) > BAND[1]), abs=12)
        assert highest_v == pytest.approx(max(highs), abs=0.005)
    assert found.values["broken_pct"][0] == 0 and found.values["broken_pct"][-1] == 100


def test_a_size_that_fits_nobody_is_not_said_to_fit_no_customers():
    summary = uptake(one_house(), a_day(500, 240), *BAND, 90e3, trials=2).summary
    assert "100 % of 2 random placements break a limit with only 1 of 1 customers" in summary
    assert "none of" not in summary


def test_the_same_seed_gives_the_same_placements(street_truth):
    def medians(seed):
        return (
            uptake(MODEL, street_truth[:50], *BAND, 5e3, trials=3, seed=seed)
            .values["median_highest_v"]
            .tolist()
        )

    assert medians(1) == medians(1) != medians(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda day: hosting(one_house(), day, *BAND, "wind"), "The kind is one of"),
        (lambda day: hosting(one_house(), day, *BAND, "charging", solar_noon_h=12), "solar only"),
        (lambda day: hosting(one_house(), day[:48], *BAND, solar_noon_h=12), "no tick near solar noon"),
        (lambda day: hosting(one_house(), a_day(np.nan, 240), *BAND), "No tick has both"),
        (lambda day: uptake(one_house(), day, *BAND, -5), "size must be above 0"),
        (lambda day: uptake(one_house(), day, *BAND, 5, trials=0), "at least one trial"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(a_day(0, 240))


def test_a_customer_who_is_cut_off_keeps_a_row_that_says_so(tmp_path):
    house = one_house()
    model = replace(house, meters=(meter("far", "island"), *house.meters), buses=(Bus("island", phases="a"),))
    readings = feeders.readings(np.full((3, 2), np.nan), np.zeros((3, 2)), 240)
    found = hosting(model, readings, *BAND)
    assert found.total_w == found.each_w == pytest.approx(253 * 13 / 0.5, abs=2)
    write_hosting(tmp_path / "hosting.csv", found)
    assert (tmp_path / "hosting.csv").read_text().splitlines()[1] == f"far,,,{CUT_OFF}"


def test_what_all_can_add_is_the_same_without_what_each_can_alone(street_truth):
    both, quick = (hosting(MODEL, street_truth, *BAND, alone=alone) for alone in (True, False))
    assert quick.each_w == both.each_w and np.isnan(quick.alone_w).all() and "Alone" not in quick.summary


def test_the_models_error_is_that_of_the_power_found_and_not_of_a_larger_one():
    """At full power the error is more than the 0.5 V to the top of the band."""
    model = one_house(origin="learnt", sigma_ohm=as_matrix([[0.02]]))
    found = hosting(model, a_day(0, 252.5), *BAND, "charging")
    assert found.each_w == pytest.approx(216 * 36.5 / 0.56, rel=0.005)  # the margin is of first order
    assert found.bound_by.startswith("low voltage")


def test_the_summary_says_when_customers_on_one_phase_can_add_less_than_all_together():
    """Balanced currents meet 0.5 − 0.2 Ω, and one phase's the whole 0.5 Ω."""
    model = feeder([line("l", "sub", "p", "abc", 0.5, 0.2)], [meter(phase, "p", phase) for phase in "abc"])
    found = hosting(model, feeders.readings(np.full((1, 3), np.nan), np.zeros((1, 3)), 240), *BAND)
    assert found.each_w == pytest.approx(253 * 13 / 0.3, abs=2)
    assert re.search(r"If only those on phase . add, it is 6\.5 kW each", found.summary)  # 253 × 13 / 0.5


def test_half_hour_means_keep_a_margin_for_the_peaks_that_they_hide():
    """4 kW in appliances of 2 kVA behind 0.5 Ω, and a source that swings by 0.46 V. Half an hour holds
    1800/2250 of their variance, and ten minutes 600/1050. Two standard deviations are kept, and at 216 V
    a watt costs 230 / (2·216 − 240) of what it does at the nominal voltage."""
    margin_v = 2 * np.sqrt((1800 / 2250 - 600 / 1050) * (0.5**2 * 2000 * 4000 / 230**2 + 0.46**2)) * 230 / 192
    for minutes, lowest_v in ((10, 216), (30, 216 + margin_v)):
        found = hosting(one_house(), a_day(4000, 240, minutes), *BAND, "charging")
        assert found.each_w == pytest.approx(lowest_v * (240 - lowest_v) / 0.5 - 4000, abs=2)


def test_a_high_voltage_at_noon_leaves_the_room_for_charging():
    day = a_day(0, np.where(np.arange(24) == 12, 255, 240))
    with pytest.warns(FeederlensWarning, match="already broken, and not counted against charging"):
        found = hosting(one_house(), day, *BAND, "charging")
    assert found.each_w == pytest.approx(216 * 24 / 0.5, abs=2)
    assert all('high voltage at "m" phase a, by 2.00 V' in text for text in (found.summary, found.bound_by))
    assert np.isnan(hosting(one_house(), day, *BAND, "solar").each_w)


@pytest.mark.parametrize("hour", [1, 4])  # in the dark, and in the first hour of a day of 16
def test_a_high_voltage_at_night_leaves_the_room_for_solar_that_has_a_noon(hour):
    day = a_day(0, np.where(np.arange(24) == hour, 255, 243))
    found = hosting(one_house(), day, *BAND, solar_noon_h=12)
    assert found.each_w == pytest.approx(253 * 10 / 0.5, abs=3)
    assert f"by 2.00 V at 2026-01-05T0{hour}:" in found.summary
    assert np.isnan(hosting(one_house(), day, *BAND, solar_noon_h=hour).each_w)


def test_a_rating_that_demand_breaks_leaves_the_room_for_solar():
    """6 kW is 26 A, through a line of 20 A. Solar may take it to 20 A the other way, at 250 V."""
    model, day = one_house(rating_a=20.0), a_day(np.where(np.arange(24) == 18, 6000, 0), 240)
    found = hosting(model, day, *BAND, solar_noon_h=None)
    assert found.each_w == pytest.approx(20 * 250, abs=2) and "not counted against solar" in found.summary
    assert np.isnan(hosting(model, day, *BAND, "charging").each_w)
