import numpy as np
import pytest

from feederlens.measurements import bad_data, meter_errors
from feederlens.network.sensors import Sensor
from tests import feeders

MEAN, SNAPSHOT = (Sensor("m", "bus", "a", 0.2, voltage_sampling=each) for each in ("mean", "snapshot"))


def test_a_class_is_three_sigmas_and_rounding_is_uniform():
    assert meter_errors.voltage_variance([0.3, 1.5], 200, [0, 1.2]) == pytest.approx([0.04, 1 + 0.12])


def test_a_class_is_a_share_of_the_true_voltage():
    low, high = meter_errors.voltage_bounds(np.array([202.0, 198.0, 202.5]), 1, [0, 0, 1])
    assert (low[0], high[1], low[2]) == pytest.approx((200, 200, 200))


def test_power_errs_by_its_own_class():
    variance = meter_errors.power_variance(np.array([3000 + 4000j, 3000 + 4000j, 0]), [0.6, 3, 3])
    assert variance == pytest.approx([10**2 + 4, 50**2 + 4, 4])


def test_the_rounding_step_is_the_least_distance_between_values():
    volts = np.array([[230.0, 230, 230], [230.5, 230, 240], [np.nan, 230, 220], [232, 230, 230]])
    assert meter_errors.rounding_steps_v(volts).tolist() == [0.5, 0, 1]


def test_a_snapshot_adds_the_loads_swing_times_the_impedance():
    coupling, power = np.full((1, 2), 0.3 + 0.4j), np.array([[500.0 + 0j]])
    # √(2000·500) VA is 5 A at 200 V, which drops 2.5 V. The source adds 0.4 V.
    whole = 2.5**2 + 0.4**2
    assert meter_errors.snapshot_variance([MEAN, SNAPSHOT], coupling, power, 200, common_mode=False)[
        0
    ] == pytest.approx([0, whole])
    half = meter_errors.snapshot_variance([MEAN, SNAPSHOT], coupling, power, 200, tick_s=450)
    assert half[0, 1] == pytest.approx(whole / 2)


def test_where_the_source_is_fitted_a_mean_differs_from_snapshots_by_what_they_share():
    coupling, power = np.array([[0, 0.1, 0.5 + 0j]]), np.array([[500.0 + 0j]])
    found = meter_errors.snapshot_variance([MEAN, SNAPSHOT, SNAPSHOT], coupling, power, 200)
    assert found[0] == pytest.approx([3.25 + 0.16, 0.25 + 0.16, 6.25 + 0.16])


def test_the_tolerance_is_both_classes_the_models_error_and_three_sigmas():
    feeder = feeders.chain(1)  # its meter is of class 0.5
    expected = (0.5 + feeder.head.voltage_accuracy_pct) / 100 * feeder.nominal_voltage_v + 0.5
    assert meter_errors.tolerance_v(feeder, [[0], [4]])[:, 0] == pytest.approx([expected, expected + 6])


@pytest.mark.parametrize("minutes", [5, 30])
def test_snapshots_are_a_misfit_unless_they_are_declared(minutes):
    """Four homes along a line, each with appliances of 1 and 3 kW that run for three minutes at a time."""
    rng, ticks = np.random.default_rng(0), 600
    on = rng.random((ticks * minutes // 3, 4, 2)) < 0.1
    watts = (200 + np.repeat(on, 3, axis=0) @ [1000, 3000]).reshape(ticks, minutes, 4)
    coupling = 0.08 * (1 + np.minimum.outer(range(4), range(4))) + 0j
    residual_v = (watts[:, -1] - watts.mean(axis=1)) / 230 @ coupling.real

    def misfits(sensor):
        swing = meter_errors.snapshot_variance([sensor] * 4, coupling, watts.mean(axis=1), 230, 60 * minutes)
        allowed = meter_errors.voltage_variance(0.2, 230) + swing.mean(axis=0)
        spikes = bad_data.residual_spikes(residual_v, variance_v2=swing).sum(axis=0)
        return bad_data.misfits(residual_v.var(axis=0), allowed) | bad_data.too_many_spikes(spikes, ticks)

    assert misfits(MEAN).all()
    assert not misfits(SNAPSHOT).any()


def test_the_robust_sigma_ignores_a_spike():
    assert meter_errors.robust_sigma(np.array([1, -1, 1, np.nan, 90])) == pytest.approx(1.4826)


def test_noise_is_believed_only_from_enough_ticks_and_never_far_below_the_others():
    found = np.array([0.04, 0.04, 0.04, 1e-6, np.nan, 0.04])
    ticks, steps = [100, 20, 100, 100, 100, 100], [0, 0, 0, 0, 0, 1.2]
    variance = meter_errors.noise_variance(found, ticks, np.full(6, 0.5), steps)
    assert variance == pytest.approx([0.04, 0.5, 0.04, 0.002, 0.5, 0.12])


def test_errors_that_last_ten_ticks_inflate_a_sums_variance_tenfold():
    errors = np.random.default_rng(0).normal(size=(280, 1))
    assert meter_errors.persistence(errors) == 1
    assert meter_errors.persistence(np.repeat(errors[:28], 10, axis=0)) == pytest.approx(10)
