"""A feeder's results from an earlier release must be recalled. Never regenerate these: add a folder instead.

They are of three houses on lines of 0.05 + 0.02j ohm, of which the second has its meter reversed.
"""

import shutil
from pathlib import Path

import pytest

import feederlens
from feederlens.workflows.batch import ledger

stored_results = pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parent.glob("format-*")), ids=lambda path: path.name
)


@stored_results
def test_stored_results_open_whole(stored):
    outcome = ledger.recall(stored)
    row = outcome.row
    assert outcome.digest
    assert (row.feeder, row.verdict, row.faults, row.ticks) == ("miswired", "faulty", 1, 1008)
    assert (row.solar_w, row.charging_w, row.lowest_mean_v) == (14437, 16922, 231.71)
    for line in feederlens.read_feeder(stored / "model.toml").lines:
        assert line.impedance_ohm[0][0] == pytest.approx(0.05 + 0.02j, rel=1e-3)


@stored_results
def test_a_stored_figure_that_has_changed_is_not_recalled(stored, tmp_path):
    record = shutil.copytree(stored, tmp_path / "copy") / ledger.RECORD
    record.write_text(record.read_text().replace("14437", "94437"))
    assert ledger.recall(record.parent) is None
