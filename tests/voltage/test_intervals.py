from dataclasses import replace

import numpy as np
import pytest

from feederlens import FeederlensWarning, intervals
from feederlens.network.phases import as_matrix
from feederlens.voltage.sectors import Sectors
from tests import reference
from tests.feeders import feeder, line, meter, readings, street, with_meters

pytestmark = pytest.mark.filterwarnings("ignore::feederlens.FeederlensWarning")
LIMITS = {"max_import_a": 20.0, "max_export_a": 10.0}


def bounds(grid, read):
    results = intervals(grid, read)
    return results.values["min_voltage_v"], results.values["max_voltage_v"], results.status


def two_houses(**more):
    lines = [line("x", "sub", "g", own=0.1, **more), line("y", "sub", "h", own=0.2)]
    return feeder(lines, [meter("g", "g", **LIMITS), meter("h", "h", **LIMITS)])


def test_a_reading_travels_up_one_line_and_down_another():
    low, high, status = bounds(two_houses(), readings([[230, np.nan]]))
    # g exports 10 A while h imports 20 A, or g imports 20 A while h exports 10 A.
    assert low[0] == pytest.approx([230 / 1.005, 230 / 1.005 - 1 - 4])
    assert high[0] == pytest.approx([230 / 0.995, 230 / 0.995 + 2 + 2])
    assert set(status[0]) == {""}


def test_the_head_narrows_a_reading():
    low, high, _ = bounds(two_houses(), readings([[227.0, np.nan]], head_v=230))
    assert (low[0, 0], high[0, 0]) == pytest.approx((230 / 1.002 - 2, 227 / 0.995))


def test_a_learnt_line_widens_by_three_standard_deviations():
    learnt = two_houses(origin="learnt", sigma_ohm=((0.01 + 0j,),))
    plain, wider = (
        bounds(grid, readings([[np.nan, np.nan]], head_v=230))[0][0, 0] for grid in (two_houses(), learnt)
    )
    assert plain - wider == pytest.approx(3 * 0.01 * 20)


def test_no_bound_crosses_a_line_that_is_a_mere_guess():
    with pytest.warns(FeederlensWarning, match='No bound can cross 1 line.*"x"'):
        low, _, status = bounds(two_houses(origin="assumed"), readings([[np.nan, np.nan]], head_v=230))
    assert np.isnan(low[0, 0])
    assert status[0, 0].startswith("no bound")
    assert low[0, 1] == pytest.approx(230 / 1.002 - 4)


def test_a_current_read_beyond_its_limit_widens_the_bounds_to_hold():
    true = reference.solve(two_houses(), [[0, 60 * 218]], 230)
    with pytest.warns(FeederlensWarning, match='"h" beyond the declared limits'):
        low, _, _ = bounds(two_houses(), with_meters(true, voltage_v=np.full((1, 2), np.nan)))
    assert true.meters.voltage_v[0, 1] - 2 < low[0, 1] < true.meters.voltage_v[0, 1]


@pytest.mark.parametrize("power_factor", [None, 0.8, 1.0])
def test_a_current_s_excess_is_its_distance_from_the_nearest_current_allowed(power_factor):
    turns = np.exp(1j * np.arccos(power_factor or 0) * np.linspace(-1, 1, 201))
    allowed = np.outer(np.linspace(-10, 20, 151), turns).ravel()
    amps = np.add.outer(np.arange(-30, 31, 5), 1j * np.arange(-30, 31, 6)).ravel()
    values = np.stack([np.full(len(amps), 200), 200 * amps.real, 200 * amps.imag], axis=-1)
    sectors = Sectors.of([meter("m", "h", min_power_factor=power_factor, **LIMITS)])
    nearest = [np.abs(allowed - each).min() for each in amps]
    assert sectors.excess_a(values[:, None], 230)[:, 0] == pytest.approx(nearest, abs=0.2)


@pytest.mark.parametrize("spread_rad", [0.1, 0.5])
@pytest.mark.parametrize("power_factor", [None, 0.8, 1.0])
def test_the_most_that_a_sector_gives_is_the_largest_over_the_currents_allowed(power_factor, spread_rad):
    turns = np.exp(1j * (np.arccos(power_factor or 0) + spread_rad) * np.linspace(-1, 1, 2001))
    allowed = np.outer([-10, 0, 20], turns).ravel()
    factor = np.append(0.3 * np.exp(1j * np.radians(np.arange(0, 360, 5))), 0)[:, None]
    sectors = Sectors.of([meter("m", "h", min_power_factor=power_factor, **LIMITS)])
    for sign, most in zip((1, -1), sectors.most(factor, spread_rad), strict=True):
        assert most[:, 0] == pytest.approx((sign * factor * allowed).real.max(axis=1), abs=1e-5)


def test_a_contradiction_empties_its_whole_phase_and_no_other():
    volts = np.full((1, 9), np.nan)
    volts[0, [5, 6, 1]] = 230, 236, 230  # two meters on one bus disagree
    low, high, status = bounds(street(**LIMITS), readings(volts))
    by_phase = {p: [c for c, (_, phase) in enumerate(street().connections) if phase == p] for p in "abc"}
    assert all(text.startswith("contradiction") for text in status[0, by_phase["a"]])
    assert np.isnan([low[0, by_phase["a"]], high[0, by_phase["a"]]]).all()
    assert np.isfinite(low[0, by_phase["b"]]).all()
    assert all(text.startswith("no bound") for text in status[0, by_phase["c"]])


@pytest.mark.parametrize(("power_factor", "reactance"), [(None, 1), (0.9, 1), (1.0, 8), (0.95, 8)])
def test_no_true_voltage_is_outside_with_every_customer_at_a_corner_of_its_limits(power_factor, reactance):
    grid = street(max_import_a=40.0, max_export_a=25.0, min_power_factor=power_factor)
    scaled = [
        np.real(each.impedance_ohm) + 1j * reactance * np.imag(each.impedance_ohm) for each in grid.lines
    ]
    grid = replace(
        grid,
        lines=tuple(replace(e, impedance_ohm=as_matrix(z)) for e, z in zip(grid.lines, scaled, strict=True)),
    )
    rng = np.random.default_rng(3)
    turns = np.exp(1j * np.arccos(power_factor or 0) * np.array([-1, 0, 1]))
    corners = np.concatenate([40 * turns, -25 * turns]) * 0.9999
    phase = ["abc".index(p) for _, p in grid.connections]
    amps = np.vstack([rng.choice(corners, (150, 3))[:, phase], rng.choice(corners, (100, 9))])
    volts = 230.0
    for _ in range(9):
        volts = reference.solve(grid, amps * volts, 235).meters.voltage_v

    seen = volts * (1 + 0.00499 * rng.choice([-1, 1], volts.shape))
    for reporting in ([0, 1, 8], [5, 7, 4]):
        low, high, _ = bounds(grid, readings(np.where(np.isin(range(9), reporting), seen, np.nan)))
        assert ((low <= volts) & (volts <= high)).all()
        assert min((volts - low).min(), (high - volts).min()) < 0.1
