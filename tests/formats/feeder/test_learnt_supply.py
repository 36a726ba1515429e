"""A model's [learnt_supply]. The stored sample must never change."""

from pathlib import Path

import numpy as np
import pytest

import feederlens
from feederlens import FeederlensWarning, InputError, read_feeder
from feederlens.voltage.scenarios import Addition, Scenario
from tests.feeders import readings

STORED = Path(__file__).with_name("format-1-supplies.toml")
TEXT = STORED.read_text(encoding="utf-8")


def test_the_stored_sample_opens_and_its_learnt_supply_answers(tmp_path):
    model = read_feeder(STORED)
    assert (model.supply.nameplate.rating_kva, model.supply.learnt.merged) == (100, ("trunk",))
    feederlens.write_feeder(tmp_path / "again.toml", model)
    assert read_feeder(tmp_path / "again.toml") == model
    kettle = Scenario("kettle", (Addition(240, ("ash",)),))
    with pytest.warns(FeederlensWarning, match="assumed zero sequence"):
        found = feederlens.whatif(model, readings([[240, np.nan]], [[0, 0]]), scenarios=[kettle])
    assert found["kettle"].values["rise_v"][0, 0] == pytest.approx(-0.03, abs=0.001)  # 1 A through 30 mΩ


def test_a_voltage_at_the_head_is_not_taken_for_that_below_the_trunk():
    model = read_feeder(STORED)
    with pytest.warns(FeederlensWarning, match='supply includes "trunk"'):
        feederlens.WhatIf(model)
    with pytest.warns(FeederlensWarning):
        found = feederlens.intervals(model, readings([[230, np.nan]], [[9000, 0]], head_v=242))
    assert found.values["min_voltage_v"][0, 0] < 230 < found.values["max_voltage_v"][0, 0]


@pytest.mark.parametrize(
    ("old", "new", "text"),
    [
        ("r_ohm = [[0.03, 0.004, 0.004], ", "r_ohm = [", "learnt_supply: r_ohm is 2×3"),
        ('merged = ["trunk"]', 'error_draws = "no"', "damaged"),
        ("[learnt_supply]", "[[learnt_supply]]", "learnt_supply must be one table"),
    ],
)
def test_a_damaged_table_is_named(tmp_path, old, new, text):
    (tmp_path / "model.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=text):
        read_feeder(tmp_path / "model.toml")
