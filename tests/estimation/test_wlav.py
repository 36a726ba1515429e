from dataclasses import replace

import numpy as np
import pytest

from feederlens import InputError
from feederlens.estimation.wlav.estimator import estimate_by_wlav
from feederlens.estimation.wlav.matrix_bounds import MatrixBounds
from feederlens.measurements.readings import Channels
from feederlens.network.reduction import tree_to_learn
from feederlens.simulator.physics.metering import GRADES
from tests import reference
from tests.feeders import chain, in_the_field, path_error_pct, path_ohm, street, with_meters

TREE, CHAIN = tree_to_learn(street(), relearn=True), tree_to_learn(chain(), relearn=True)


def assumed(found):
    return [each.id for each in found.model.lines if each.origin == "assumed"]


@pytest.mark.parametrize("seed", range(3))
def test_gain_errors_gaps_and_spikes_leave_a_good_model_with_error_bars_that_hold(seed, street_truth):
    found = estimate_by_wlav(TREE, in_the_field(street_truth, seed, replace(GRADES["field"], spikes=0.01)))
    assert path_error_pct(found.model, street()).max() < 4
    paths = found.paths.values
    assert (
        np.abs(paths["r_ohm"] - path_ohm(street()).real) < 2 * (paths["max_r_ohm"] - paths["r_ohm"])
    ).all()
    assert found.notes == ()


def test_the_states_undo_a_spike_and_fill_a_gap(street_truth):
    values = street_truth.meters.stack()
    values[10, 0, 0] += 20
    values[20, 1] = np.nan
    states = estimate_by_wlav(TREE, replace(street_truth, meters=Channels.unstack(values))).states
    assert states.meters.voltage_v == pytest.approx(street_truth.meters.voltage_v, abs=0.05)
    assert states.meters.active_power_w[20, 1] == pytest.approx(
        street_truth.meters.active_power_w[20, 1], abs=20
    )


def test_the_most_loaded_ticks_are_used(street_truth):
    found = estimate_by_wlav(TREE, street_truth, ticks=50)
    heaviest = np.argsort(street_truth.meters.active_power_w.sum(axis=1))[-50:]
    assert set(found.states.time) == set(street_truth.time[heaviest])
    assert "50 most loaded of the 600" in found.notes[0]


def test_without_the_head_the_first_line_is_assumed(street_truth):
    headless = replace(street_truth, head=Channels.unstack(np.full((600, 3, 3), np.nan)))
    assert assumed(estimate_by_wlav(TREE, headless)) == ["main-1a..main-1b"]


def test_a_meter_that_never_reports_leaves_its_own_line_assumed(street_truth):
    values = street_truth.meters.stack()
    values[:, 8] = np.nan
    assert "s6" in assumed(estimate_by_wlav(TREE, replace(street_truth, meters=Channels.unstack(values))))


@pytest.mark.parametrize("ticks", [1, 5])
def test_too_few_ticks_teach_nothing(ticks, street_truth):
    assert len(assumed(estimate_by_wlav(TREE, street_truth[:ticks]))) == 8


def test_steady_loads_teach_nothing():
    truth = reference.solve(chain(), np.tile([2000 + 500j, 1500, 800 + 100j, 900], (200, 1)), 235)
    assert len(assumed(estimate_by_wlav(CHAIN, in_the_field(truth)))) == 4


def test_a_feeder_with_nothing_to_learn_still_has_states(chain_truth):
    states = estimate_by_wlav(tree_to_learn(chain(), relearn=False), chain_truth).states
    assert states.meters.voltage_v == pytest.approx(chain_truth.meters.voltage_v, abs=0.01)


@pytest.mark.parametrize("factor", [0.001, 4, [1, 1, -1, 1]])
def test_wrong_powers_are_a_doubt(factor, chain_truth):
    meters = chain_truth.meters
    wrong = with_meters(
        chain_truth,
        active_power_w=meters.active_power_w * factor,
        reactive_power_var=meters.reactive_power_var * factor,
    )
    assert estimate_by_wlav(CHAIN, wrong).model.doubts


def test_bounds_hold_and_wrong_ones_are_a_doubt(chain_truth):
    read = in_the_field(chain_truth)
    assert not estimate_by_wlav(CHAIN, read, bounds=MatrixBounds()).model.doubts
    model = estimate_by_wlav(CHAIN, read, bounds=MatrixBounds(x_over_r=(0, 0.5))).model
    own = np.array([each.impedance_ohm[0][0] for each in model.lines])
    assert (own.imag / own.real).max() == pytest.approx(0.5, abs=1e-3)
    assert any("its bounds" in doubt for doubt in model.doubts)


def test_options_that_cannot_work_are_refused(street_truth):
    with pytest.raises(InputError, match="at least 12"):
        estimate_by_wlav(TREE, street_truth, ticks=3)
    with pytest.raises(InputError, match="x_over_r"):
        MatrixBounds(x_over_r=(1, 0))


def test_readings_without_reactive_power_are_refused(chain_truth):
    var = chain_truth.meters.reactive_power_var * [1, np.nan, 1, 1]
    with pytest.raises(InputError, match='1 meter: "m2"'):
        estimate_by_wlav(CHAIN, with_meters(chain_truth, reactive_power_var=var))
