from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from feederlens import FeederlensWarning, InputError, cigre_feeder, simulate
from feederlens.network.customers import Shape
from feederlens.powerflow.circuit import Circuit
from feederlens.simulator.physics.simulation import solve
from tests import reference
from tests.feeders import behind_transformer, busy_loads, chain, path_ohm, street, times, with_welders


def power(readings):
    return readings.meters.active_power_w + 1j * readings.meters.reactive_power_var


def test_the_truth_agrees_with_opendss_at_the_houses_and_the_head():
    truth = simulate(street(), days=1, step_s=1800, solar=0.5, cars=0.5, stiff=True).truth
    solved = reference.solve(street(), power(truth), truth.head.voltage_v)
    assert truth.meters.voltage_v == pytest.approx(solved.meters.voltage_v, abs=1e-5)
    assert truth.head.stack() == pytest.approx(solved.head.stack(), abs=0.01)


def test_behind_a_transformer_the_truth_agrees_with_opendss():
    grid, loads = behind_transformer(street()), busy_loads(8, 9, peak_w=9000) - 3000
    truth, true = (
        solve(Circuit(grid), times(8), loads, np.full((8, 3), 238.0)),
        reference.solve_from_source(grid, loads, 238),
    )
    assert truth.meters.stack() == pytest.approx(true.meters.stack(), abs=1e-4)
    assert truth.head.stack() == pytest.approx(true.head.stack(), abs=0.01)
    assert np.ptp(truth.head.voltage_v) > 5


def test_a_feeder_with_no_supply_gets_a_typical_transformer_unless_it_is_to_be_stiff():
    with pytest.warns(FeederlensWarning, match="typical transformer of 100 kVA"):
        behind = simulate(street(), days=1, cars=1).truth.head
    stiff = simulate(street(), days=1, cars=1, stiff=True).truth.head
    # The source wanders alike in both. 100 kVA at 1.1 % of loss is 18 mΩ, and the network above has 5.
    drop_v = (stiff.voltage_v - behind.voltage_v).mean(axis=1)
    powers = np.column_stack([behind.active_power_w.mean(axis=1), behind.reactive_power_var.mean(axis=1)])
    assert np.linalg.lstsq(powers / 234, drop_v)[0][0] == pytest.approx(0.018 + 0.005, rel=0.1)
    assert np.ptp(stiff.voltage_v) > 3


def test_meters_read_a_load_between_phases_as_powers_to_neutral_that_give_the_same_voltages():
    grid = with_welders(street())
    truth = simulate(grid, days=0.5, step_s=1800, cars=1, stiff=True).truth
    to_neutral = replace(grid, meters=tuple(replace(each, between_phases=False) for each in grid.meters))
    for each in (grid, to_neutral):
        solved = reference.solve(each, power(truth), truth.head.voltage_v)
        assert truth.meters.voltage_v == pytest.approx(solved.meters.voltage_v, abs=1e-5)


def test_a_snapshot_is_the_voltage_of_the_ticks_last_minute_beside_the_mean_power():
    grid = chain(1, own=1)
    house = replace(grid.meters[0], load_w=1000, shape="s", voltage_sampling="snapshot")
    grid = replace(grid, meters=(house,), shapes=(Shape("s", 60, (0, 0, 6)),))
    made = simulate(grid, days=0.0125, step_s=180, meters="ideal", stiff=True)
    head_v = made.readings.head.voltage_v[:, 0]
    assert made.readings.meters.active_power_w == pytest.approx(2000)
    assert made.readings.meters.voltage_v[:, 0] == pytest.approx(
        head_v / 2 + np.sqrt(head_v**2 / 4 - 6000), abs=1.2
    )
    assert (made.truth.meters.voltage_v - made.readings.meters.voltage_v).min() > 15


def test_a_seed_fixes_everything_and_meter_errors_leave_the_loads_alone():
    first, again, other, ideal = (
        simulate(street(), days=0.2, **given) for given in ({}, {}, {"seed": 1}, {"meters": "ideal"})
    )
    assert np.array_equal(first.readings.meters.stack(), again.readings.meters.stack(), equal_nan=True)
    assert not np.array_equal(power(first.truth), power(other.truth))
    assert np.array_equal(power(first.truth), power(ideal.readings))


@pytest.mark.parametrize(
    ("step_s", "expected"),
    [(60, [1, 2, 3, 6, 1, 2]), (120, [1.5, 4.5, 1.5]), (30, [1, 1, 2, 2, 3, 3, 6, 6, 1, 1, 2, 2])],
)
def test_a_load_shape_repeats_and_is_averaged_over_each_tick(step_s, expected):
    grid = chain(1)
    grid = replace(
        grid,
        meters=(replace(grid.meters[0], load_w=100.0, load_var=30.0, shape="s"),),
        shapes=(Shape("s", 60, (1, 2, 3, 6)),),
    )
    assert power(simulate(grid, days=6 / 1440, step_s=step_s).truth)[:, 0] == pytest.approx(
        np.multiply(expected, 100 + 30j)
    )


def test_field_meters_have_gains_steps_gaps_and_spikes_and_otherwise_keep_their_class():
    made = simulate(cigre_feeder(), days=2)
    read, true = made.readings.meters.voltage_v, made.truth.meters.voltage_v
    spike = np.abs(read - true) > 3
    error = np.where(spike, np.nan, read / true - 1)
    assert np.isnan(read).mean() == pytest.approx(0.02, rel=0.2)
    assert spike.mean() == pytest.approx(0.002, rel=0.2)
    assert np.nanmax(np.abs(error)) <= 0.005
    assert np.nanmean(error, axis=0).std() == pytest.approx(0.005 / 3, rel=0.2)
    assert np.nanmax(np.abs(read * 10 - np.round(read * 10))) < 1e-9


def test_solar_cars_and_heat_pumps_come_when_they_should():
    def added(month, **share):
        start, none = datetime(2026, month, 15, tzinfo=UTC), {"solar": 0, "cars": 0, "heat_pumps": 0}
        with_it, without = (simulate(street(), start=start, **none | given).truth for given in (share, {}))
        return (
            (with_it.meters.active_power_w - without.meters.active_power_w)
            .sum(axis=1)
            .reshape(7, 24, 60)
            .mean(axis=(0, 2))
        )

    summer_sun, winter_sun, cars = added(6, solar=1), added(12, solar=1), added(1, cars=1)
    assert summer_sun[12] < winter_sun[12] < -1000
    assert summer_sun[[0, 23]] == pytest.approx(0, abs=1e-6)
    assert 17 <= cars.argmax() <= 21
    assert added(1, heat_pumps=1).mean() > 5 * added(7, heat_pumps=1).mean()


def test_synthetic_homes_keep_their_declared_limits():
    truth = simulate(
        street(max_import_a=10.0, max_export_a=2.0, min_power_factor=0.95), days=2, solar=1, cars=1
    ).truth
    amps = power(truth) / truth.meters.voltage_v
    assert 8 < np.abs(amps[amps.real > 0]).max() <= 10
    assert 1.5 < np.abs(amps[amps.real < 0]).max() <= 2
    assert (np.abs(amps.real) >= 0.95 * np.abs(amps) - 1e-9).all()


def test_a_load_that_the_feeder_cannot_carry_and_bad_settings_are_refused():
    with pytest.raises(InputError, match="cannot carry its load"):
        simulate(chain(own=10), days=1)
    with pytest.raises(InputError, match=r"(?s)3 problems.*days.*seed.*solar"):
        simulate(chain(), days=float("nan"), seed=-1, solar=25)


def test_the_built_in_feeder_has_the_benchmarks_lines_and_43_houses():
    grid = cigre_feeder()
    mains = [line for line in grid.lines if line.cable.startswith("UG")]
    positive = sum(line.impedance_ohm[0][0] - line.impedance_ohm[0][1] for line in mains)
    assert (len(mains), len(grid.meters)) == (17, 43)
    assert positive == pytest.approx(0.315 * (0.162 + 0.0832j) + 0.255 * (0.822 + 0.0847j))
    assert path_ohm(grid).real.min() > 0.05


def test_a_reactive_spread_varies_a_shapes_power_factor_and_not_its_power():
    grid = chain(1)
    shaped = replace(grid.meters[0], load_w=1000.0, load_var=300.0, shape="s")
    drawn = power(
        simulate(replace(grid, meters=(shaped,), shapes=(Shape("s", 60, (1,)),)), reactive_spread=0.2).truth
    )
    assert drawn.real == pytest.approx(1000)
    assert (drawn.imag.mean(), drawn.imag.std()) == pytest.approx((300, 200), rel=0.25)
