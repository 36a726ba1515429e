import numpy as np
import pytest

from feederlens.measurements import bad_data

NAN = np.nan


def places(found):
    return np.argwhere(found).tolist()


def test_the_limit_is_five_sigmas_but_at_least_two_steps():
    assert bad_data.spike_limit_v([4, 0, 0], [0, 0, 1]) == pytest.approx([10, 0.2, 2])


def test_a_residual_is_judged_by_its_own_meters_offset_and_scatter():
    # The median absolute deviations are 0.1 and 1 V, so the limits are 0.74 and 7.4 V.
    residual = np.tile([[-0.1, -1], [0, 0], [0.1, 1]], (20, 1)) + np.array([3, 0])
    residual[[1, 4]] += [[0.7, 7], [0.8, 8]]
    residual[7] = NAN
    assert places(bad_data.residual_spikes(residual)) == [[4, 0], [4, 1]]
    assert places(bad_data.residual_spikes(residual[:, 0])) == [[4]]
    blurred = np.zeros(residual.shape)
    blurred[4, 0] = 0.01
    assert places(bad_data.residual_spikes(residual, variance_v2=blurred)) == [[4, 1]]


def test_what_all_voltmeters_share_is_no_spike():
    residual = np.random.default_rng(0).normal(0, 0.1, (200, 5))
    residual[10] += 6
    residual[20, 3] += 6
    assert places(bad_data.residual_spikes(residual, common_mode=True)) == [[20, 3]]


@pytest.mark.parametrize(
    ("middle", "spikes"),
    [
        ([230, 240, 230], [11]),
        ([NAN, 220, NAN], [11]),
        ([230, 232.9, 230], []),
        ([240, 240, 240], []),
        ([235, 240, 240], []),
    ],
)
def test_with_no_model_a_spike_leaps_away_and_straight_back(middle, spikes):
    volts = np.array([230.0] * 10 + middle + [230.0] * 10)
    assert np.flatnonzero(bad_data.series_spikes(volts)).tolist() == spikes


def test_a_series_may_start_with_a_spike_and_a_noisy_one_needs_a_larger():
    quiet, noisy = np.full(20, 230.0), np.tile([229.0, 231.0], 10)
    volts = np.column_stack([quiet, noisy])
    volts[0] += 8
    assert places(bad_data.series_spikes(volts)) == [[0, 0]]


def test_against_a_model_the_spike_is_in_whichever_jumped_and_does_not_last():
    read, model = np.full((2, 20, 1), 230.0)
    read[3], model[8], read[13:16] = 250, 250, 250
    in_reading, in_model = bad_data.passing_spikes(read, model, 5)
    assert (places(in_reading), places(in_model)) == ([[3, 0]], [[8, 0]])


def test_live_a_jump_is_a_spike_until_it_has_lasted():
    read = np.array([[230.0, 250], [250, 250]])
    assert places(bad_data.passing_spikes(read, np.full((2, 2), 230.0), 5)[0]) == [[1, 0]]


def test_cuts_and_error_codes_are_no_readings():
    volts = np.array([0, 114, 116, 344, 6553.5, NAN])
    assert np.flatnonzero(bad_data.power_cuts(volts, 230)).tolist() == [0, 1]
    assert np.flatnonzero(np.isfinite(bad_data.plausible_voltages(volts, 230))).tolist() == [2, 3]
    assert np.isnan(bad_data.plausible_powers(np.array([-5e4, 2.0**32, -np.inf]))).tolist() == [0, 1, 1]


def test_a_value_is_stuck_only_while_the_others_move():
    moving = 230 + 0.1 * np.arange(100.0)
    own = moving.copy()
    own[40:81], own[50] = 234, NAN
    ((ticks, move_v),) = bad_data.stuck_runs(np.column_stack([own, moving]), 0, np.array([False, True]))
    assert (ticks[0], ticks[-1], move_v) == (40, 80, pytest.approx(3.22))
    assert not bad_data.stuck_runs(np.column_stack([own, np.full(100, 230.0)]), 0, np.array([False, True]))


def test_a_misfit_is_half_again_the_class_and_at_least_a_fifth_of_a_volt():
    assert bad_data.misfits(np.array([2.2, 2.3, 0.03, 0.05]), [1, 1, 0, 0]).tolist() == [0, 1, 0, 1]


def test_a_disagreement_lasts_if_it_comes_in_runs_or_often():
    apart = np.zeros((1000, 4), bool)
    apart[::25, 0] = apart[::10, 1] = apart[:7, 2] = apart[:8, 3] = True
    assert bad_data.lasting_misfits(apart, np.ones_like(apart)).tolist() == [0, 1, 0, 1]
    assert bad_data.lasting_misfits(apart[:1], apart[:1]).all()
