import numpy as np
import pytest

from feederlens.measurements import power_balance
from feederlens.network.reduction import reduce
from tests import feeders, reference

PHASE = np.array([0, 0, 1])


def test_the_head_sends_the_load_and_the_losses():
    # 10 A at 220 V and 2 A with no voltage read leave the head at 230 V. The second tick lacks a power.
    read = feeders.readings([[220, np.nan]] * 2, [[2200, 460], [2200, np.nan]], head_v=230)
    read.head.active_power_w[:] = 3000
    excess = power_balance.excess_as_read_w(reduce(feeders.chain(2)), read)
    np.testing.assert_allclose(excess, [[3000 - 12 * 230, 3000, 3000], [np.nan, 3000, 3000]])


def test_a_load_between_phases_is_balanced_as_opendss_has_it():
    feeder = feeders.feeder(
        [feeders.line("l", "sub", "n", "ab", 0.05, 0.01)],
        [feeders.meter("m", "n", "ab", between_phases=True)],
    )
    read = reference.solve(feeder, [[5000 + 3000j, 1000]], 230)
    assert read.head.active_power_w[0, 0] - read.head.active_power_w[0, 1] > 1500
    assert power_balance.excess_as_read_w(reduce(feeder), read)[0] == pytest.approx([0, 0, 0], abs=15)


def test_the_tolerance_follows_each_meters_class_for_power():
    tolerance = power_balance.tolerance_w(np.array([[1000, -2000, 1000.0]]), PHASE, [1, 2, 0.5], 0.5)
    assert tolerance[0] == pytest.approx([150 + 25 + 70, 150 + 20, 150])


def test_an_excess_counts_beyond_a_tenth_of_the_load_with_meters_of_class_1():
    watts, excess = np.full((20, 3), 1000.0), np.tile([340.0, -260, 9000], (20, 1))
    assert power_balance.imbalances(excess, watts, PHASE, 1, 1) == [(1, -260, 260)]
    assert not power_balance.imbalances(excess[:11], watts[:11], PHASE, 1, 1)
