"""The loads of homes with no meter: the rule by hand, and its correction against OpenDSS."""

import numpy as np
import pytest

from feederlens import Channels
from feederlens.measurements.load_correction import correct_loads
from feederlens.measurements.pseudo_measurements import PowerFiller, complete_power
from feederlens.measurements.source_voltage import source_voltage
from feederlens.network.feeder import Connection
from feederlens.powerflow.circuit import Circuit
from tests import reference
from tests.feeders import behind_transformer, busy_loads, meter, street, without_meters

NAN, PRIOR_VA2 = np.nan, (5 * 200) ** 2  # 5 A at the 200 V of these cases


def connections(*meters):
    return [Connection(each, phase) for each in meters for phase in each.phases]


def home(**more):
    return meter("home", "bus", metered=False, **more)


def filled(watts, *meters):
    watts = np.array(watts, float)
    return complete_power(watts, 0 * watts, 200, connections(*meters))[0]


def test_a_home_draws_the_mean_of_those_read_at_that_tick_with_their_spread():
    power = filled([[1000, 3000, NAN], [NAN, 500, NAN]], meter("1", "bus"), meter("2", "bus"), home())
    assert power.values[:, 2] == pytest.approx([2000, 500])
    assert power.variance[:, 2] == pytest.approx([(2 * 1000**2 + PRIOR_VA2) / 2, PRIOR_VA2])


def test_a_three_phase_customer_is_no_peer_of_a_house():
    power = filled([[9000, 9000, 9000, 400, NAN]], meter("mill", "bus", "abc"), meter("1", "bus"), home())
    assert power.values[0, 4] == 400


def test_a_years_energy_scales_the_import_and_not_the_solar():
    peers = [meter(name, "bus", annual_energy_kwh=3000) for name in "12"]
    power = filled([[1000, -3000, NAN]], *peers, home(annual_energy_kwh=6000))
    assert power.values[0, 2].real == pytest.approx((2 * 1000 - 3000) / 2)


def test_over_a_long_record_a_home_takes_its_years_energy():
    watts = np.column_stack([np.tile([500, 3500], 5000), np.full(10_000, NAN)])
    likely_w = filled(watts, meter("1", "bus"), home(annual_energy_kwh=8760)).values[-2:, 1].real
    assert likely_w == pytest.approx([250, 1750], rel=0.01)  # a mean of 1 kW, in its peer's shape


def test_with_no_peer_read_a_home_draws_its_usual_power():
    assert filled([[NAN, NAN]], meter("1", "bus"), home(annual_energy_kwh=8760)).values[0, 1].real == 1000


def test_a_stream_gets_what_a_whole_record_gets():
    meters = meter("1", "bus"), meter("2", "bus"), home(annual_energy_kwh=5000)
    watts = busy_loads(50, 3).real * [1, 1, NAN]
    filler = PowerFiller(connections(*meters), 200)
    parts = [filler.fill(each, 0 * each)[0].values for each in np.split(watts, [0, 1, 20])]
    assert np.vstack(parts) == pytest.approx(filled(watts, *meters).values)


GRID, POWER = behind_transformer(street()), busy_loads(200, 9)


@pytest.fixture(scope="module")
def case():
    """One home on phase a and one on phase b have no meter."""
    truth = reference.solve_from_source(GRID, POWER, 240.0)
    grid, read = without_meters(GRID, truth, GRID.connections[1].meter.id, GRID.connections[5].meter.id)
    power = complete_power(read.meters.active_power_w, read.meters.reactive_power_var, 230, grid.connections)
    return Circuit(grid), power[0], read, truth


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_the_heads_power_shows_the_one_home_on_a_phase_that_has_no_meter(case):
    circuit, power, read, _ = case
    found = correct_loads(circuit, power, read.meters.voltage_v, read.head)
    assert rms((power.values - POWER).real[:, [1, 5]]) > 1000
    assert rms((found.power_va - POWER).real[:, [1, 5]]) < 50


@pytest.mark.parametrize("spike_v", [0, 15])
def test_the_neighbours_voltages_correct_a_load_and_a_spike_does_not(case, spike_v):
    circuit, power, read, truth = case
    volts, no_head = read.meters.voltage_v.copy(), Channels.unstack(read.head.stack() * NAN)
    volts[:, 6] -= spike_v  # on the bus of the home on phase a
    found = correct_loads(circuit, power, volts, no_head)
    before_w, after_w = (rms((each - POWER).real[:, 5]) for each in (power.values, found.power_va))
    assert after_w < (1.0 if spike_v else 0.75) * before_w
    source_v = source_voltage(circuit.flow, found.power_va, volts, no_head.voltage_v, 230)
    error_v = (circuit.flow.magnitudes(found.power_va, source_v) - truth.meters.voltage_v)[:, [1, 5]]
    assert 0.4 < rms(error_v / np.sqrt(found.voltage_variance_v2[:, [1, 5]])) < 1.3
