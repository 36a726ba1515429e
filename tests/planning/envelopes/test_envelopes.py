"""Envelopes, tried against OpenDSS at the corners and inside, and against scipy for the best shares."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq, linprog, minimize

import feederlens
from feederlens import FeederlensWarning, InputError
from feederlens.network.phases import as_matrix
from feederlens.planning.envelopes import shares
from feederlens.planning.envelopes.csip import csip_controls
from feederlens.planning.envelopes.record import SHARES, Envelopes, envelopes
from feederlens.workflows.planning_files.csip import write_csip
from tests import feeders, reference
from tests.feeders import chain, feeder, line, meter, street

BAND = (216.0, 253.0)
FUSES = {"max_import_a": 80.0, "max_export_a": 80.0}
HEAD_V = np.array([240.0, 238.0, 242.0])
CORNERS = np.array(list(product((False, True), repeat=9)))


def tick(model, power_va=None, head_v=HEAD_V):
    """One tick's true readings, as the engine takes them."""
    power_va = feeders.busy_loads(1, len(model.connections)) if power_va is None else [power_va]
    return reference.solve(model, power_va, [head_v]).meters.stack()[0]


def with_meter(model, name, **changes):
    return replace(model, meters=tuple(replace(m, **changes) if m.id == name else m for m in model.meters))


def with_line(model, name, **changes):
    return replace(model, lines=tuple(replace(x, **changes) if x.id == name else x for x in model.lines))


def uses(limits, inside=60):
    """Active power at every corner of the street's limits, and at some points inside."""
    shares = np.vstack([CORNERS, np.random.default_rng(0).random((inside, 9))])
    return shares * limits.import_limit_w - (1 - shares) * limits.export_limit_w


def solved(model, power_va, head_v=HEAD_V):
    return reference.solve(model, power_va, np.broadcast_to(head_v, (len(power_va), 3)))


def assert_safe_and_tight(volts, within_v=0.05):
    assert BAND[0] <= volts.min() and volts.max() <= BAND[1]
    assert min(volts.min() - BAND[0], BAND[1] - volts.max()) < within_v


@pytest.mark.parametrize("share", SHARES)
def test_no_mix_of_use_breaks_the_band_or_a_fuse(share):
    model = street(**FUSES)
    read = tick(model)
    power = uses(Envelopes(model, *BAND, share=share).limits(read, HEAD_V)) + 1j * read[:, 2]
    volts = solved(model, power).meters.voltage_v
    assert_safe_and_tight(volts)
    assert (np.abs(power) / volts).max() <= 80
    # Everyone exporting at once is not the worst case, which is why each voltage needs a corner of its own.
    assert volts.max() > volts[0].max() + 1


@pytest.mark.parametrize("share", SHARES)
def test_limits_hold_for_any_reactive_power_within_the_power_factor(share):
    model = street(**FUSES, min_power_factor=0.85)
    limits = Envelopes(model, *BAND, share=share).limits(tick(model), HEAD_V)
    # Each phase leads or lags, and exports or imports, as one; then each connection for itself.
    rng, phase = np.random.default_rng(0), ["abc".index(p) for _, p in model.connections]
    picks = np.vstack([np.array(list(product(range(4), repeat=3)))[:, phase], rng.integers(4, size=(300, 9))])
    watts = np.where(picks % 2, limits.import_limit_w, -limits.export_limit_w)
    power = watts * (1 + np.where(picks // 2, 1j, -1j) * np.tan(np.arccos(0.85)))
    volts = solved(model, power).meters.voltage_v
    assert_safe_and_tight(volts, within_v=0.3)
    assert (np.abs(power) / volts).max() <= 80


def test_one_customer_gets_what_a_calculation_by_hand_gives():
    model = feeder([line("l", "sub", "a", own=0.5)], [meter("m", "a", **FUSES)])
    limits = Envelopes(model, *BAND).limits([[240, 0, 0]], [240, np.nan, np.nan])
    assert limits.export_limit_w[0] == pytest.approx(253 * (253 - 240) / 0.5, abs=12)
    assert limits.import_limit_w[0] == pytest.approx(216 * (240 - 216) / 0.5, abs=12)
    assert limits.status[0] == 'export: high voltage at "m" phase a; import: low voltage at "m" phase a'


def test_a_fuse_binds_at_the_voltage_that_its_own_current_causes():
    model = feeder([line("l", "sub", "a", own=0.5)], [meter("m", "a", max_import_a=20, max_export_a=0)])
    limits = Envelopes(model, *BAND).limits([[240, 0, 0]], HEAD_V)
    assert limits.import_limit_w[0] == pytest.approx(20 * (240 - 20 * 0.5), abs=12)
    assert limits.export_limit_w[0] == 0
    assert limits.status[0].count('fuse of "m"') == 2


@pytest.mark.parametrize("share", SHARES)
def test_line_and_transformer_ratings_hold_and_are_named(share):
    plain = street(**FUSES)
    read = tick(plain)
    for model, name, used in (
        (with_line(plain, "main-1b", rating_a=40), 'line "main-1b"', lambda va: va / HEAD_V / 40),
        (replace(plain, head=replace(plain.head, rating_va=24e3)), "the transformer", lambda va: va / 8e3),
    ):
        limits = Envelopes(model, *BAND, share=share).limits(read, HEAD_V)
        head = solved(model, uses(limits, 0) + 1j * read[:, 2]).head
        assert 0.995 < used(np.hypot(head.active_power_w, head.reactive_power_var)).max() <= 1
        assert all(f"rating of {name}" in status for status in limits.status)


@pytest.mark.parametrize(("share", "objective"), [("proportional", np.log), ("total", lambda x: x)])
def test_shares_are_as_large_as_a_general_solver_finds_over_every_corner(share, objective):
    model = street(max_import_a=200, max_export_a=200)
    read, engine = tick(model), feederlens.WhatIf(model)
    limits = Envelopes(model, *BAND, share=share).limits(read, HEAD_V)

    def room(kw):
        power = 1000 * np.where(CORNERS, kw[9:], -kw[:9]) + 1j * read[:, 2]
        volts = engine.voltages(power, np.tile(HEAD_V, (len(power), 1)))
        amps = np.abs(power) / volts
        return np.concatenate([volts.min(0) - BAND[0], BAND[1] - volts.max(0), 200 - amps.max(0)])

    best = minimize(
        lambda kw: -objective(kw).sum(),
        np.full(18, 3.0),
        method="SLSQP",
        bounds=[(1e-3, 60)] * 18,
        constraints={"type": "ineq", "fun": room},
        options={"eps": 0.02, "ftol": 1e-3, "maxiter": 40},
    )
    assert room(best.x).min() > -0.05
    ours = np.concatenate([limits.export_limit_w, limits.import_limit_w]) / 1000
    ratio = ours.sum() / best.x.sum() if share == "total" else np.exp(np.log(ours / best.x).mean())
    assert 0.99 < ratio < 1.01


@pytest.mark.parametrize("rating_a", [30, 60, 900])
def test_under_free_power_factors_no_other_share_beats_the_largest_total_by_a_per_cent(rating_a):
    model = with_line(street(**FUSES, min_power_factor=0.9), "main-2", rating_a=rating_a)
    found = {share: Envelopes(model, *BAND, share=share).limits(tick(model), HEAD_V) for share in SHARES}
    total_w = {share: (each.export_limit_w + each.import_limit_w).sum() for share, each in found.items()}
    assert total_w["total"] > 0.99 * max(total_w.values())


def test_the_interior_point_method_agrees_with_linprog():
    rng = np.random.default_rng(0)
    for _ in range(10):
        usage, worth = rng.random((40, 25)) ** 4 * rng.uniform(0.2, 30), rng.uniform(1, 3, 25)
        ends, _ = shares.largest_total(usage, worth)
        assert (usage @ ends).max() <= 1
        assert worth @ ends == pytest.approx(
            -linprog(-worth, usage, np.ones(40), bounds=(0, 1)).fun, rel=1e-3
        )


def test_equal_shares_are_equal_but_for_a_smaller_fuse():
    model = with_meter(chain(), "m2", max_export_a=2.0)
    limits = Envelopes(model, *BAND, share="equal").limits(tick(model, np.zeros(4)), HEAD_V)
    assert np.ptp(limits.import_limit_w) <= 1 and np.ptp(limits.export_limit_w[[0, 2, 3]]) <= 1
    assert 2 * BAND[0] < limits.export_limit_w[1] < 2 * BAND[1] < limits.export_limit_w[0]

    def lowest(watts):
        return solved(model, np.full((1, 4), watts)).meters.voltage_v.min() - BAND[0]

    assert limits.import_limit_w[0] == pytest.approx(brentq(lowest, 0, 4000), rel=0.003)


def test_a_customer_who_is_not_flexible_keeps_what_was_read_or_else_the_whole_fuse():
    model = with_meter(street(**FUSES), "4/a#", flexible=False, max_import_a=30, max_export_a=10)
    read, engine = tick(model, np.full(9, 5000 + 500j)), Envelopes(model, *BAND)
    limits = engine.limits(read, HEAD_V)
    assert np.isnan(limits.export_limit_w[5]) and limits.status[5] == "not flexible"
    assert_safe_and_tight(solved(model, np.nan_to_num(uses(limits), nan=5000) + 500j).meters.voltage_v)

    read[5] = np.nan
    power = uses(engine.limits(read, HEAD_V), 0) + 500j
    power[:, 5] = np.where(CORNERS[:, 5], 30 * 216 * np.exp(0.4j), -10 * 253 * np.exp(0.4j))
    assert_safe_and_tight(solved(model, power).meters.voltage_v, within_v=1)


def test_a_margin_covers_each_phase_of_the_head_moving_either_way():
    model = street(**FUSES)
    read = tick(model)
    power = uses(Envelopes(model, *BAND, head_margin_v=3).limits(read, HEAD_V), 0) + 1j * read[:, 2]
    engine, heads = feederlens.WhatIf(model), HEAD_V + np.array(list(product((-3, 3), repeat=3)))
    assert_safe_and_tight(np.array([engine.voltages(power, np.tile(head, (512, 1))) for head in heads]))


@pytest.mark.parametrize("head", [np.nan, 0.0, 11e3])
def test_without_a_sound_head_voltage_the_customers_show_it(head):
    model = street(**FUSES)
    read = tick(model)
    read[:, 0] *= 0.996  # within the meters' accuracy
    read[0, 0] -= 20  # a spike
    limits = Envelopes(model, *BAND).limits(read, np.full(3, head))
    assert not limits.fallback
    assert_safe_and_tight(solved(model, uses(limits) + 1j * read[:, 2]).meters.voltage_v, within_v=0.5)


def test_stale_data_fall_back_to_limits_that_hold_for_a_range_of_the_head_and_say_so():
    model = street(**FUSES)
    engine = Envelopes(model, *BAND)
    blind = engine.fallback()
    assert blind.fallback and not blind.export_limit_w.any() and "nothing is known" in blind.status[0]

    fresh = engine.limits(tick(model), HEAD_V)
    stale = engine.limits(np.full((9, 3), np.nan), np.full(3, np.nan))
    assert stale.fallback and stale.status[0].startswith("fallback; export:")
    assert (stale.export_limit_w == engine.for_model(model).fallback().export_limit_w).all()
    assert 0 < stale.export_limit_w.sum() < fresh.export_limit_w.sum()
    for head_v, lag in ((HEAD_V + 4.6, 0.48j), (HEAD_V - 4.6, -0.48j)):
        volts = solved(model, uses(stale, 0) * (1 + lag), head_v).meters.voltage_v
        assert BAND[0] <= volts.min() and volts.max() <= BAND[1]

    given = Envelopes(model, *BAND, head_range_v=(225, 250)).fallback()
    assert 0 < given.export_limit_w.sum() < stale.export_limit_w.sum()


def test_the_limits_keep_three_standard_deviations_of_a_learnt_impedance_in_hand():
    learnt = line("l", "sub", "a", own=0.5, origin="learnt", sigma_ohm=as_matrix([[0.02]]))
    model = feeder([learnt], [meter("m", "a", **FUSES)])
    limits = Envelopes(model, *BAND).limits([[240, 0, 0]], HEAD_V)
    assert 0.97 < limits.export_limit_w[0] / (253 * (253 - 240) / 0.56) <= 1
    assert 0.97 < limits.import_limit_w[0] / (216 * (240 - 216) / 0.56) <= 1


def test_limits_from_a_learnt_model_are_safe_on_the_true_feeder(street_truth):
    truth = street(**FUSES)
    bare = replace(truth, lines=tuple(replace(each, impedance_ohm=None) for each in truth.lines))
    model = feederlens.estimate(bare, feeders.in_the_field(street_truth)).model
    read = tick(truth)
    power = uses(Envelopes(model, *BAND).limits(read, HEAD_V)) + 1j * read[:, 2]
    assert_safe_and_tight(solved(truth, power).meters.voltage_v, within_v=2)


@pytest.mark.parametrize(
    ("model", "note"),
    [
        (replace(street(**FUSES), doubts=("A meter is reversed.",)), "Do not rely"),
        (with_line(street(**FUSES), "spur", origin="assumed"), "assumed impedance"),
        (with_line(street(**FUSES), "spur", origin="learnt"), "No margin is kept"),
    ],
)
def test_a_model_that_cannot_be_trusted_marks_every_limit(model, note, street_truth):
    with pytest.warns(FeederlensWarning) as caught:
        results = envelopes(model, street_truth[:1], *BAND)
    assert any(note in str(each.message) for each in caught)
    assert all(status.startswith("unsure model; ") for status in results.status[0])


def test_a_band_that_is_already_broken_gives_the_cause_and_no_number():
    readings = feeders.readings(np.full((2, 9), np.nan), np.zeros((2, 9)), head_v=[240, 254])
    with pytest.warns(FeederlensWarning, match=r"1 tick of 2.*high voltage at .*254.0 V against 253 V"):
        results = envelopes(street(**FUSES), readings, *BAND)
    assert np.isfinite(results.values["export_limit_w"]).all(axis=1).tolist() == [True, False]
    assert np.isnan(results.values["import_limit_w"][1]).all() and "no safe limit" in results.status[1, 0]


def test_a_load_that_the_feeder_cannot_carry_gives_no_number():
    model = with_meter(chain(), "m4", flexible=False)
    limits = Envelopes(model, *BAND).limits([[240, 1e6, 0]] * 4, HEAD_V)
    assert "cannot carry" in limits.broken and np.isnan(limits.import_limit_w).all()


def test_a_band_wider_than_the_feeder_can_carry_stops_short_of_collapse():
    model = chain(own=0.5 + 1j)
    limits = Envelopes(model, 120, 340).limits(tick(model, np.zeros(4)), HEAD_V)
    volts = feederlens.WhatIf(model).voltages([limits.import_limit_w, -limits.export_limit_w], [HEAD_V] * 2)
    assert limits.import_limit_w.min() > 300 and volts.min() > 120


@pytest.mark.parametrize(
    ("band", "more", "message"),
    [
        ((253, 216), {}, "from a lower voltage to a higher"),
        ((216, np.nan), {}, "from a lower voltage to a higher"),
        ((0.9, 1.1), {}, "far from the feeder's nominal 230 V"),
        (BAND, {"share": "equl"}, 'Did you mean "equal"'),
        (BAND, {"head_margin_v": -1}, "margin"),
        (BAND, {"head_range_v": (250, 230)}, "head's range"),
    ],
)
def test_bad_settings_are_refused(band, more, message):
    with pytest.raises(InputError, match=message):
        Envelopes(street(), *band, **more)


def test_csip_controls_round_down_into_an_int16_and_give_a_site_its_weakest_phase():
    model = with_meter(street(), "6", flexible=False)
    export = np.array([4210.9, np.nan, 20e3, 15_009, 30e3, 1, 1, 1, np.nan])
    controls = csip_controls(model, export, 2 * export, 1_767_571_200, 300)
    assert "6" not in controls
    assert controls["1"] == {
        "interval": {"start": 1_767_571_200, "duration": 300},
        "DERControlBase": {
            "opModExpLimW": {"multiplier": 0, "value": 4210},
            "opModImpLimW": {"multiplier": 0, "value": 8421},
        },
    }
    assert controls["no. 2"]["DERControlBase"]["opModExpLimW"] == {"multiplier": 0, "value": 0}
    assert controls["shop"]["DERControlBase"]["opModExpLimW"] == {"multiplier": 1, "value": 4502}


def test_the_csip_file_has_a_line_for_each_tick_and_meter(tmp_path, street_truth):
    results = envelopes(street(**FUSES), street_truth[:2], *BAND)
    write_csip(tmp_path / "limits.jsonl", street(), results)
    lines = [json.loads(text) for text in (tmp_path / "limits.jsonl").read_text().splitlines()]
    assert len(lines) == 14 and lines[7]["interval"] == {"start": 1_767_571_260, "duration": 60}
    assert lines[7]["DERControlBase"]["opModImpLimW"]["value"] == results.values["import_limit_w"][1, 0]
