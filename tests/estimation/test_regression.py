from dataclasses import replace

import numpy as np
import pytest

import feederlens
from feederlens import InputError
from feederlens.estimation.regression.estimator import estimate_by_regression
from feederlens.measurements.readings import Channels
from feederlens.network.feeder import without_impedances
from feederlens.network.reduction import tree_to_learn
from feederlens.simulator.physics.metering import GRADES, measure
from tests import reference
from tests.feeders import (
    busy_loads,
    chain,
    feeder,
    line,
    meter,
    path_error_pct,
    path_ohm,
    street,
    with_meters,
)

BARE = without_impedances(street())


def regress(grid, readings, relearn=True):
    return estimate_by_regression(tree_to_learn(grid, relearn=relearn), readings)


def in_the_field(truth, seed=0, grade=GRADES["field"]):
    rng, count = np.random.default_rng(seed), truth.meters.voltage_v.shape[1]
    head = measure(truth.head, np.full(3, 0.2), np.zeros(3, int), grade, rng)
    meters = measure(truth.meters, np.full(count, 0.5), np.arange(count), grade, rng)
    return replace(truth, meters=meters, head=head)


def by_id(found):
    return {each.id: each for each in found.model.lines}


def test_perfect_readings_give_self_mutual_and_service_impedances(street_truth):
    found = regress(BARE, street_truth)
    assert by_id(found)["spur"].impedance_ohm[0] == pytest.approx([0.05 + 0.01j, 0.02 + 0.003j], abs=2e-5)
    assert path_ohm(found.model) == pytest.approx(path_ohm(street()), abs=2e-5)
    assert ({each.origin for each in found.model.lines}, found.notes) == ({"learnt"}, ())


@pytest.mark.parametrize("own", [0.2 + 0.14j, 0.1 + 0.15j], ids=["cable", "overhead"])
def test_a_long_chain_is_exact_even_with_more_reactance_than_resistance(own):
    found = regress(chain(), reference.solve(chain(own=own), busy_loads(200, 4, peak_w=2500), 238))
    assert [each.impedance_ohm[0][0] for each in found.model.lines] == pytest.approx([own] * 4, rel=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_offsets_gaps_and_spikes_leave_error_bars_that_hold(seed, street_truth):
    found = regress(BARE, in_the_field(street_truth, seed, replace(GRADES["field"], spikes=0.01)))
    assert path_error_pct(found.model, street()).max() < 6
    true = {each.id: each.impedance_ohm[0][0] for each in street().lines}
    for each in found.model.lines:
        error = each.impedance_ohm[0][0] - sum(true[name] for name in each.merged or [each.id])
        assert abs(error.real) < 4 * each.sigma_ohm[0][0].real < 0.025
        assert abs(error.imag) < 4 * each.sigma_ohm[0][0].imag
    assert not found.model.doubts


def test_the_paths_are_those_of_the_model_and_their_intervals_hold(street_truth):
    found, true = regress(BARE, in_the_field(street_truth)), path_ohm(street()).real
    paths = found.paths.values
    assert paths["r_ohm"] + 1j * paths["x_ohm"] == pytest.approx(path_ohm(found.model))
    assert ((paths["min_r_ohm"] < true) & (true < paths["max_r_ohm"])).sum() >= 8


def test_given_impedances_stay_and_a_known_x_over_r_is_used(street_truth):
    lines = tuple(
        replace(bare, x_over_r=0.375) if bare.id == "main-2" else bare if bare.id == "s4" else given
        for given, bare in zip(street().lines, BARE.lines, strict=True)
    )
    found = by_id(regress(replace(BARE, lines=lines), street_truth, relearn=False))
    assert [name for name, each in found.items() if each.origin == "learnt"] == ["main-2", "s4"]
    assert found["spur"] == street().lines[3]
    assert found["main-2"].impedance_ohm[0][:2] == pytest.approx([0.04 + 0.015j, 0.014 + 0.004j], abs=2e-5)


def test_a_feeder_with_nothing_to_learn_comes_back_as_it_is(chain_truth):
    assert regress(chain(), chain_truth, relearn=False).model.lines == chain().lines


def test_a_service_reactance_is_dropped_first_and_the_model_says_so(tmp_path):
    grid = feeder(
        [line("main", "sub", "p", own=0.1 + 0.05j), line("s", "p", "h", own=0.03 - 0.004j)],
        [meter("pole", "p"), meter("house", "h")],
    )
    found = regress(grid, in_the_field(reference.solve(grid, busy_loads(2000, 2), 235)))
    main, service = found.model.lines
    assert (service.impedance_ohm[0][0].imag, service.x_assumed, main.x_assumed) == (0, True, False)
    assert any('dropped the reactance of 1 line: "s"' in note for note in found.notes)
    feederlens.write_feeder(tmp_path / "m.toml", found.model)
    assert feederlens.read_feeder(tmp_path / "m.toml").lines[1].x_assumed


def test_no_voltage_at_the_head_is_refused(street_truth):
    values = street_truth.head.stack()
    values[:, 1] = np.nan
    with pytest.raises(
        InputError, match=r'"head" has fewer than 12 voltages on phase b\. The method "joint"'
    ):
        regress(BARE, replace(street_truth, head=Channels.unstack(values)))


def test_too_few_ticks_give_assumed_values_with_no_error_bar(street_truth):
    found = regress(BARE, street_truth[:5])
    assert {(each.origin, each.sigma_ohm) for each in found.model.lines} == {("assumed", None)}
    assert "hold 5 ticks" in found.notes[0]


@pytest.mark.parametrize("grade", GRADES)
def test_loads_that_do_not_vary_teach_nothing(grade):
    head_v = 235 + np.random.default_rng(0).normal(0, 0.5, 200)
    truth = reference.solve(chain(), np.tile([2000 + 500j, 1500, 800 + 100j, 900], (200, 1)), head_v)
    found = regress(chain(), in_the_field(truth, grade=GRADES[grade]))
    assert {each.origin for each in found.model.lines} == {"assumed"}


def test_a_constant_power_factor_leaves_the_reactance_assumed():
    truth = reference.solve(chain(), busy_loads(300, 4, peak_w=2000).real * (1 + 0.33j), 235)
    assert regress(chain(), in_the_field(truth)).model.lines[-1].x_assumed


def test_a_meter_that_never_reports_leaves_its_own_line_assumed(street_truth):
    values = street_truth.meters.stack()
    values[:, 8] = np.nan
    found = regress(BARE, replace(street_truth, meters=Channels.unstack(values)))
    assert by_id(found)["s6"].origin == "assumed"
    assert np.delete(path_error_pct(found.model, street()), 8).max() < 2


def test_a_meter_on_the_wrong_phase_is_not_passed_off_as_a_good_fit(street_truth):
    lines = tuple(replace(each, phases="a") if each.id == "s6" else each for each in BARE.lines)
    wrong = replace(BARE, lines=lines, meters=(*BARE.meters[:-1], replace(BARE.meters[-1], phases="a")))
    assert any("worse" in each and '"6"' in each for each in regress(wrong, street_truth).model.doubts)


@pytest.mark.parametrize(("watts", "var"), [(4, 4), (1e-3, 1e-3), ([1, 1, -1, 1], [1, 1, -1, 1]), (1, -1)])
def test_wrong_power_leaves_a_doubt(watts, var, chain_truth):
    meters = chain_truth.meters
    wrong = with_meters(
        chain_truth,
        active_power_w=meters.active_power_w * watts,
        reactive_power_var=meters.reactive_power_var * var,
    )
    assert regress(chain(), wrong).model.doubts
