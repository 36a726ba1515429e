import numpy as np
import pytest

from feederlens.measurements import power_balance

PHASE = np.array([0, 0, 1])


def test_the_head_sends_the_load_and_the_losses():
    # 10 A through 1 + 0.5j ohms loses 100 W and 50 var.
    voltage = np.array([[230 - 10 * (1 + 0.5j)]])
    sent = power_balance.sent_power(10 * voltage, voltage, np.full((1, 3), 230.0), np.array([2]))
    assert sent[0] == pytest.approx([0, 0, 10 * voltage[0, 0] + 100 + 50j])


def test_a_missing_voltage_loses_nothing_and_a_missing_power_spoils_only_its_phase():
    watts, volts = np.array([[2200, 500, np.nan]]), np.array([[220, np.nan, 230]])
    sent = power_balance.sent_power(watts, volts, np.full((1, 3), 230.0), PHASE)
    np.testing.assert_allclose(sent[0], [2800, np.nan, 0])


def test_the_tolerance_follows_each_meters_class_for_power():
    tolerance = power_balance.tolerance_w(np.array([[1000, -2000, 1000.0]]), PHASE, [1, 2, 0.5], 0.5)
    assert tolerance[0] == pytest.approx([150 + 25 + 70, 150 + 20, 150])


def test_an_excess_counts_beyond_a_tenth_of_the_load_with_meters_of_class_1():
    watts, excess = np.full((20, 3), 1000.0), np.tile([340.0, -260, 9000], (20, 1))
    assert power_balance.imbalances(excess, watts, PHASE, 1, 1) == [(1, -260, 260)]
    assert not power_balance.imbalances(excess[:11], watts[:11], PHASE, 1, 1)
