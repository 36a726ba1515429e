from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from feederlens import InputError, cigre_feeder, simulate
from feederlens.network.customers import Shape
from tests import reference
from tests.feeders import chain, path_ohm, street


def power(readings):
    return readings.meters.active_power_w + 1j * readings.meters.reactive_power_var


def test_the_truth_agrees_with_opendss_at_the_houses_and_the_head():
    truth = simulate(street(), days=1, step_s=1800, solar=0.5, cars=0.5).truth
    solved = reference.solve(street(), power(truth), truth.head.voltage_v)
    assert truth.meters.voltage_v == pytest.approx(solved.meters.voltage_v, abs=1e-5)
    assert truth.head.stack() == pytest.approx(solved.head.stack(), abs=0.01)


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
