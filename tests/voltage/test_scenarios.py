"""Scenarios added to readings, against OpenDSS with a real transformer."""

from dataclasses import replace

import numpy as np
import pytest

from feederlens import Channels, FeederlensWarning, InputError, WhatIf, estimate, whatif
from feederlens.voltage.scenarios import Addition, Scenario
from tests import reference
from tests.feeders import behind_transformer, busy_loads, in_the_field, street, with_meters, with_welders

pytestmark = pytest.mark.filterwarnings("ignore::feederlens.FeederlensWarning")

GRID = behind_transformer(street())
POWER, SOURCE_V = busy_loads(6, 9), np.linspace(228, 246, 6)
SOLAR, SOLAR_VA = Scenario("solar", (Addition(-5000),)), -5000 / np.array([1, 1, 3, 3, 3, 1, 1, 1, 1])


@pytest.fixture(scope="module")
def now():
    return reference.solve_from_source(GRID, POWER, SOURCE_V)


@pytest.fixture(scope="module")
def sunny_v():
    return reference.solve_from_source(GRID, POWER + SOLAR_VA, SOURCE_V).meters.voltage_v


def without_head(readings):
    return replace(readings, head=Channels.unstack(np.full((len(readings), 3, 3), np.nan)))


def head_alone(readings):
    return with_meters(readings, voltage_v=np.full(POWER.shape, np.nan))


def spiked(readings):
    return without_head(with_meters(readings, voltage_v=readings.meters.voltage_v + 25 * (np.arange(9) == 0)))


@pytest.mark.parametrize("read", [lambda all_of_it: all_of_it, without_head, head_alone, spiked])
def test_a_rise_is_that_behind_the_real_transformer_whoever_shows_the_source(read, now, sunny_v):
    found = whatif(GRID, read(now), scenarios=[SOLAR])["solar"].values
    assert found["rise_v"] == pytest.approx(sunny_v - now.meters.voltage_v, abs=0.003)
    assert found["voltage_v"] == pytest.approx(sunny_v, abs=0.02)


def test_with_no_supply_the_rise_is_too_small_and_says_so(now, sunny_v):
    with pytest.warns(FeederlensWarning, match="no supply.*errs on the unsafe side"):
        rise_v = whatif(street(), now, scenarios=[SOLAR])["solar"].values["rise_v"]
    assert rise_v.max() < 0.75 * (sunny_v - now.meters.voltage_v).max()


def test_a_nameplate_with_nothing_above_it_says_so_too(now):
    supply = replace(GRID.supply, nameplate=replace(GRID.supply.nameplate, upstream_short_circuit_mva=None))
    with pytest.warns(FeederlensWarning, match="upstream_short_circuit_mva.*errs on the unsafe side"):
        whatif(replace(GRID, supply=supply), now, scenarios=[SOLAR])


def test_a_load_added_between_phases_is_exact():
    grid, power = with_welders(GRID), busy_loads(2, 15, peak_w=2000)
    weld = Scenario("weld", (Addition(9000, ("welder-ab",)),))
    found = whatif(grid, without_head(reference.solve_from_source(grid, power, 238)), scenarios=[weld])[
        "weld"
    ]
    true = reference.solve_from_source(grid, power + 4500 * np.isin(range(15), (9, 10)), 238)
    assert found.values["voltage_v"] == pytest.approx(true.meters.voltage_v, abs=0.003)


def test_without_scenarios_the_head_is_as_given_and_the_supply_has_no_part(now):
    true_v = reference.solve(street(), POWER, now.head.voltage_v).meters.voltage_v
    with pytest.warns(FeederlensWarning, match="as the table gives it"):
        assert whatif(GRID, now).values["voltage_v"] == pytest.approx(true_v, abs=0.001)
    assert WhatIf(GRID).voltages(POWER, now.head.voltage_v) == pytest.approx(true_v, abs=0.001)


def test_a_learnt_model_keeps_its_supply_and_its_bars_hold_the_true_rise(now, sunny_v):
    week = reference.solve_from_source(
        GRID, busy_loads(600, 9), 238 + np.random.default_rng(0).normal(size=600)
    )
    model = estimate(GRID, in_the_field(week), relearn=True).model
    found = whatif(model, now, scenarios=[SOLAR], error_bars=True)["solar"].values
    true_v = sunny_v - now.meters.voltage_v
    assert ((found["min_rise_v"] <= true_v) & (true_v <= found["max_rise_v"])).mean() > 0.85
    assert 0.01 < (found["max_rise_v"] - found["min_rise_v"]).max() < 0.1 * true_v.max()


def test_what_has_no_voltage_or_no_solution_is_said(now):
    blind = without_head(head_alone(now))
    with pytest.warns(FeederlensWarning, match="In 54 rows of the readings, the phase has no voltage"):
        assert np.isfinite(whatif(GRID, blind, scenarios=[SOLAR])["solar"].values["rise_v"]).all()
    with pytest.warns(FeederlensWarning, match="no solution at 6 ticks"):
        found = whatif(GRID, now, scenarios=[Scenario("smelter", (Addition(1e6),))])["smelter"]
    assert np.isnan(found.values["rise_v"]).all()
    assert found.status[0, 0].startswith("no solution")


@pytest.mark.parametrize(
    ("given", "text"),
    [({"scenarios": []}, "no scenario"), ({"scenarios": [SOLAR], "linear": True}, "linear")],
)
def test_a_question_that_cannot_be_asked_is_refused(now, given, text):
    with pytest.raises(InputError, match=text):
        whatif(GRID, now, **given)
