"""The sweep by sections, which large feeders use, against OpenDSS."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from feederlens import FeederlensWarning, InputError, WhatIf, intervals
from feederlens.network.phases import as_matrix
from feederlens.powerflow import routes
from feederlens.powerflow.solver import PowerFlow
from tests import reference
from tests.feeders import busy_loads, chain, feeder, line, meter, readings, street


@pytest.fixture(params=[1, 3])
def small_sections(request, monkeypatch):
    monkeypatch.setattr(routes, "DENSE_CONNECTIONS", 0)
    monkeypatch.setattr(routes, "SECTION_TAPS", request.param)


def town(houses, seed=0, ties=0, ohm=0.01 + 0.005j):
    """Untransposed mains in any order, direction and order of phases, with ties of one to three phases."""
    rng, poles = np.random.default_rng(seed), ["sub", *(f"p{n}" for n in range(houses // 3))]

    def main(name, ends, phases="abc"):
        skew = rng.uniform(0.1, 0.2, (len(phases),) * 2)
        matrix = as_matrix(ohm * (np.eye(len(phases)) + skew + skew.T))
        order = "".join(rng.permutation(list(phases)))
        return replace(line(name, *map(str, rng.permutation(ends)), order), impedance_ohm=matrix)

    lines = [main(pole, [poles[rng.integers(at // 2, at + 1)], pole]) for at, pole in enumerate(poles[1:])]
    lines += [main(f"t{n}", rng.choice(poles, 2, replace=False), "abc"[n % 3 :]) for n in range(ties)]
    meters = [meter(f"m{n}", f"h{n}", "abc"[rng.integers(3)]) for n in range(houses)]
    lines += [line(m.id, poles[rng.integers(len(poles))], m.bus, m.phases, 0.03 + 0.003j) for m in meters]
    return feeder([lines[at] for at in rng.permutation(len(lines))], [*meters, meter("pump", "sub", "ca")])


def loading(grid, ticks=12, peak_w=6000):
    power = busy_loads(ticks, len(grid.connections), peak_w=peak_w) - peak_w / 3
    power += np.linspace(-1, 1, ticks)[:, None] * peak_w / 3
    return power, np.random.default_rng(0).uniform(230, 245, (ticks, 3))


def off_v(grid, power, head_v):
    true = reference.solve(grid, power, head_v).meters.voltage_v
    assert np.ptp(true) > 20
    return np.abs(WhatIf(grid).voltages(power, head_v) - true).max()


@pytest.mark.parametrize("ties", [0, 1, 9])
@pytest.mark.parametrize("seed", range(3))
def test_a_large_feeder_agrees_with_opendss_within_a_millivolt(seed, ties):
    grid = town(150, seed, ties)
    assert len(PowerFlow.of(grid).zbus.sections) > 5
    assert off_v(grid, *loading(grid)) < 0.001


@pytest.mark.parametrize("ties", [0, 9])
def test_one_tick_at_a_time_agrees_as_well(ties):
    grid = town(150, ties=ties)
    (power, head_v), engine = loading(grid), WhatIf(grid)
    volts = np.vstack([engine.voltages(power[[at]], head_v[[at]]) for at in range(len(power))])
    assert volts == pytest.approx(reference.solve(grid, power, head_v).meters.voltage_v, abs=0.001)


def test_double_precision_agrees_within_ten_microvolts():
    grid = town(150, ties=4)
    power, head_v = loading(grid)
    volts = np.abs(PowerFlow.of(grid).phasors(power, head_v))
    assert volts == pytest.approx(reference.solve(grid, power, head_v).meters.voltage_v, abs=1e-5)


FUSES = [line(f"fuse-{phase}", "sub", "bar", phase, 0.01 + 0.002j) for phase in "abc"]
ODD_FEEDERS = {
    "street": street(),
    "a line for each phase, then one for all": feeder(
        [*FUSES, line("main", "end", "bar", "abc", 0.1 + 0.03j, 0.03)],
        [meter("bar", "bar", "b"), meter("end", "end", "abc")],
    ),
    "phases fed from opposite ends": feeder(
        [FUSES[0], line("b", "sub", "end", "b", 0.1), line("main", "bar", "end", "ab", 0.1 + 0.03j, 0.03)],
        [meter("bar", "bar", "ab"), meter("end", "end", "ab")],
    ),
    "a tie that closes one phase and brings another": feeder(
        [*FUSES, line("a", "sub", "end", "a", 0.1), line("tie", "end", "bar", "ab", 0.1 + 0.03j, 0.03)],
        [meter("bar", "bar", "abc"), meter("end", "end", "ab")],
    ),
    "a loop back to the head": replace(
        street(), lines=(*street().lines, line("back", "p3", "sub", "ab", 0.1 + 0.03j, 0.03))
    ),
}


@pytest.mark.parametrize("grid", ODD_FEEDERS.values(), ids=ODD_FEEDERS)
def test_odd_wiring_agrees_with_opendss_wherever_it_is_cut(grid, small_sections):
    assert off_v(grid, *loading(grid, peak_w=40_000)) < 0.001


def test_a_loop_of_ideal_switches_changes_nothing(small_sections):
    switches = [line(name, "n2", "bar", own=0) for name in ("one", "other")]
    plain = chain(3)
    grid = feeder([*plain.lines, *switches], [*plain.meters[:1], meter("m2", "bar"), *plain.meters[2:]])
    power, head_v = loading(plain)
    true = reference.solve(plain, power, head_v).meters.voltage_v
    assert WhatIf(grid).voltages(power, head_v) == pytest.approx(true, abs=0.001)


@pytest.mark.parametrize("seed", range(4))
def test_doubled_ideal_switches_in_a_ring_keep_full_precision(seed):
    plain = town(150, seed, ties=3)
    switches = [line(f"{pole}-{n}", "sub", pole, "abc", 0) for pole in ("p20", "p40") for n in range(2)]
    grid = replace(plain, lines=(*plain.lines, *switches))
    # For OpenDSS, which cannot hold an ideal switch, one of ten nanoohms.
    near = replace(plain, lines=(*plain.lines, *(line(s.id, "sub", s.to_bus, "abc", 1e-8) for s in switches)))
    power, head_v = loading(grid)
    volts = np.abs(PowerFlow.of(grid).phasors(power, head_v))
    assert volts == pytest.approx(reference.solve(near, power, head_v).meters.voltage_v, abs=5e-5)


def test_a_loading_has_a_solution_up_to_the_limit_and_none_beyond():
    # A hundred equal loads on 50 Ω each, behind 0.5 Ω, are one load behind 1 Ω: at most 230² / 4 = 13,225 W.
    lines = [line("main", "sub", "p", own=0.5), *(line(f"s{n}", "p", f"h{n}", own=50) for n in range(100))]
    grid = feeder(lines, [meter(f"m{n}", f"h{n}") for n in range(100)])
    watts = np.array([1000, 13_000, 13_200, 13_250, 1e6, np.nan])
    volts = WhatIf(grid).voltages(np.outer(watts, np.full(100, 0.01)), np.full((6, 3), 230))
    assert np.abs(volts[:3].T - (115 + np.sqrt(115**2 - watts[:3]))).max() < 0.001
    assert np.isnan(volts[3:]).all()


def test_what_is_cut_off_has_no_voltage_and_needs_no_impedance(small_sections):
    lines = [line("l", "sub", "h", own=1), line("dead-end", "h", "x"), line("island", "u", "v")]
    meters = [meter("m", "h", "ab"), meter("off", "v"), meter("at-head", "sub")]
    volts = WhatIf(feeder(lines, meters)).voltages([[1000, 5, 5, 5]], [[230] * 3])
    assert volts[0] == pytest.approx(
        [115 + np.sqrt(115**2 - 1000), np.nan, np.nan, 230], abs=1e-3, nan_ok=True
    )
    assert np.isnan(WhatIf(feeder(lines, meters[1:2])).voltages([[5]], [[230] * 3])).all()
    assert WhatIf(feeder(lines, meters[2:])).voltages([[5]], [[230] * 3]) == pytest.approx(230)
    with pytest.raises(InputError, match='no impedance for 1 line: "dead-end"'):
        WhatIf(feeder(lines, [meter("m", "x")]))


@pytest.mark.parametrize("ties", [0, 2])
def test_the_linear_form_is_near_and_gives_no_number_without_a_solution(ties):
    grid = town(150, ties=ties)
    power, head_v = loading(grid, peak_w=1000)
    true = reference.solve(grid, power, head_v).meters.voltage_v
    power[3] *= 1000
    with pytest.warns(FeederlensWarning, match="left 1 tick"):
        volts = WhatIf(grid, linear=True).voltages(power, head_v)
    assert np.isnan(volts[3]).all()
    assert 0.001 < np.delete(np.abs(volts - true), 3, axis=0).max() < 0.1


@pytest.mark.filterwarnings("ignore::feederlens.FeederlensWarning")
@pytest.mark.parametrize(
    "work",
    [
        lambda grid, power: WhatIf(grid).voltages(power, [[230] * 3]),
        lambda grid, power: intervals(grid, readings(power + 230, power, 230)),
    ],
    ids=["what-if", "intervals"],
)
def test_memory_grows_with_the_feeder_and_not_with_its_square(work):
    peaks = []
    for grid in (town(150), town(1200)):
        tracemalloc.start()
        work(grid, np.ones((1, len(grid.connections))))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 16 * peaks[0]  # eight times the houses, on paths half as long again; the square is 64
