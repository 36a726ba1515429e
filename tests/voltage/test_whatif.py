from dataclasses import replace

import numpy as np
import pytest

from feederlens import FeederlensWarning, InputError, WhatIf, whatif
from feederlens.network.feeder import without_impedances
from tests import reference
from tests.feeders import busy_loads, chain, feeder, line, meter, readings, street

UNEVEN = (
    (0.05 + 0.03j, 0.02 + 0.02j, 0.01 + 0.005j),
    (0.02 + 0.02j, 0.04 + 0.04j, 0.015 + 0.01j),
    (0.01 + 0.005j, 0.015 + 0.01j, 0.06 + 0.02j),
)
TIES = (line("tie", "h1", "h4", "a", 0.08 + 0.01j), line("twin", "p2", "p1", "bc", 0.07 + 0.02j, 0.02))


@pytest.mark.parametrize(
    "lines",
    [
        street().lines,
        tuple(
            replace(each, impedance_ohm=UNEVEN) if each.id == "main-2" else each for each in street().lines
        ),
        street().lines + TIES,
    ],
    ids=["radial", "untransposed", "meshed"],
)
def test_voltages_agree_with_opendss_within_a_millivolt(lines):
    grid = replace(street(), lines=lines)
    power = busy_loads(60, 9, peak_w=20_000) - 6000
    head_v = np.random.default_rng(0).uniform(225, 245, (60, 3))
    true = reference.solve(grid, power, head_v).meters.voltage_v
    assert np.ptp(true) > 30
    assert np.abs(WhatIf(grid).voltages(power, head_v) - true).max() < 0.001


def test_one_resistor_follows_the_quadratic_up_to_its_limit_and_has_no_solution_beyond():
    # V² − 230·V + P·1 = 0 has a root while P ≤ 230² / 4 = 13,225 W.
    watts = np.array([1000, 13_000, 13_200, 13_250, 1e6])
    volts = WhatIf(chain(1, own=1)).voltages(watts[:, None], np.full((5, 3), 230))[:, 0]
    assert volts[:3] == pytest.approx(115 + np.sqrt(115**2 - watts[:3]), abs=0.001)
    assert np.isnan(volts[3:]).all()


@pytest.mark.parametrize("own", [1, 0.6 + 0.8j, 1j])
def test_every_tick_is_within_a_millivolt_however_soon_it_stops(own):
    # One load behind one line, where the bound that stops a tick is tightest: |V|² solves a quadratic.
    rng = np.random.default_rng(0)
    power = 13_000 * rng.random(40_000) ** 2 * np.exp(2j * np.pi * rng.random(40_000))
    half = 230**2 / 2 - (power * np.conj(own)).real
    true = np.sqrt(half + np.sqrt(half**2 - np.abs(power) ** 2))
    volts = WhatIf(chain(1, own=own)).voltages(power[:, None], np.full((len(power), 3), 230))
    assert np.abs(volts[:, 0] - true).max() < 0.001


def test_a_column_of_the_head_that_the_feeder_lacks_is_ignored():
    assert WhatIf(chain(1, own=1)).voltages([[0]], [[231, np.nan, 0]]) == pytest.approx(231)


def test_arrays_in_any_memory_order_and_with_no_ticks_are_taken():
    engine, power, head = WhatIf(street()), busy_loads(40, 9), np.full((40, 3), 230.0)
    assert np.array_equal(
        engine.voltages(np.asfortranarray(power), np.asfortranarray(head)), engine.voltages(power, head)
    )
    assert engine.voltages(power[:0], head[:0]).shape == (0, 9)


@pytest.mark.parametrize(
    ("power", "head", "text"),
    [
        ([1, 2], [[230] * 3], "power_va"),
        ([[1]], [230] * 3, "head_voltage_v"),
        ([[1]], [[0, 1, 1]], "above zero"),
    ],
)
def test_wrong_arrays_are_refused(power, head, text):
    with pytest.raises(InputError, match=text):
        WhatIf(chain(1)).voltages(power, head)


def test_a_feeder_without_impedances_is_refused_by_the_lines_that_carry_current():
    with pytest.raises(InputError, match="no impedance for 9 lines") as error:
        WhatIf(without_impedances(street()))
    assert "dead-end" not in str(error.value)


def test_using_an_assumed_line_warns():
    with pytest.warns(FeederlensWarning, match='assumed impedance of 1 line: "l1"'):
        WhatIf(chain(1, origin="assumed"))


def test_a_scenario_is_completed_with_a_warning_for_each_kind_of_gap():
    grid = feeder(
        [line("l", "sub", "h", own=1), line("i", "u", "v", own=1)], [meter("m", "h"), meter("off", "v")]
    )
    nothing = complex(np.nan, np.nan)
    power = [[nothing, 5], [complex(1000, np.nan), 5], [1e6, 5]]
    with pytest.warns(FeederlensWarning) as caught:
        results = whatif(grid, readings(np.full((3, 2), np.nan), power, head_v=[240, np.nan, 230]))
    assert results.values["voltage_v"][:2, 0] == pytest.approx([240, 115 + np.sqrt(115**2 - 1000)], abs=0.001)
    assert np.isnan(results.values["voltage_v"][2]).all()
    assert [text.split(":")[0] for text in results.status[:, 0]] == ["", "", "no solution"]
    assert set(results.status[:, 1]) == {"cut off from the head"}
    said = " ".join(str(each.message) for each in caught)
    assert all(
        text in said for text in ("no power in 1 row", "empty in 1 row", "no voltage in 1 row", "at 1 tick")
    )
