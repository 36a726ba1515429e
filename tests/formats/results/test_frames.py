import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import feederlens
from feederlens.formats.results.frames import to_pandas, to_polars
from tests.feeders import START, chain, street

pytestmark = pytest.mark.filterwarnings("error")

FEEDER = street()
ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def readings():
    return feederlens.simulate(FEEDER, days=0.2, step_s=300, stiff=True).readings


def assert_same(found, readings):
    assert_array_equal(found.time, readings.time)
    assert_array_equal(found.meters.stack(), readings.meters.stack())
    assert_array_equal(found.head.stack(), readings.head.stack())


def pivoted(frame):
    return frame.pivot(index="time", columns=["meter", "phase"]).reorder_levels([1, 2, 0], axis=1)


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.set_index(["time", "meter"]),
        lambda frame: frame.convert_dtypes().astype({"meter": "category"}),
        lambda frame: frame.set_index(frame["time"].dt.tz_convert("Asia/Tokyo").rename(None)).drop(
            columns="time"
        ),
        pivoted,
    ],
)
def test_readings_come_back_from_pandas(readings, change):
    assert_same(feederlens.read_readings(change(to_pandas(FEEDER, readings)), FEEDER), readings)


def test_readings_come_back_from_polars(readings):
    assert_same(feederlens.read_readings(to_polars(FEEDER, readings).lazy(), FEEDER), readings)


def test_a_frame_has_a_file_s_checks_with_rows_from_0():
    frame = pd.DataFrame({"time": [START, START, pd.NaT], "meter": [1, 6, 6], "V": ["230", -1, None]})
    with pytest.raises(feederlens.InputError, match=r'(?s)frame:1: V: "-1" is negative.*frame:2: time: ""'):
        feederlens.read_readings(frame, FEEDER)
    with pytest.raises(feederlens.InputError, match="A dict is no table"):
        feederlens.read_readings({}, FEEDER)


def test_results_keep_their_places_and_their_ids_as_they_are():
    feeder = chain(2)
    time = START + np.array([0, 60_000])
    status = np.array([["", "no solution"], ["", ""]], object)
    results = feederlens.Results(time, {"voltage_v": np.array([[230.00001, np.nan], [231, 232]])}, status)
    frame = to_polars(feeder, {"=sun": results})
    assert frame.columns == ["time", "meter", "phase", "scenario", "voltage_v", "status"]
    assert frame.drop("time").rows()[:2] == [
        ("m1", "a", "=sun", 230.00001, ""),
        ("m2", "a", "=sun", None, "no solution"),
    ]
    assert to_pandas(feeder, results)["time"][2] == pd.Timestamp("2026-01-05T00:01Z")


def test_findings_and_paths_have_their_files_columns(readings, tmp_path):
    estimate = feederlens.estimate(FEEDER, readings, relearn=True)
    feederlens.write_paths(tmp_path / "p.csv", FEEDER, estimate)
    written, frame = (
        pl.read_csv(tmp_path / "p.csv", schema_overrides={"meter": pl.String}),
        to_polars(FEEDER, estimate),
    )
    assert frame.columns == written.columns
    assert frame["r_ohm"].to_list() == pytest.approx(written["r_ohm"].to_list(), abs=1e-6)
    findings = to_pandas(FEEDER, [feederlens.Finding("fault", "stuck", "6", START, "Why.")])
    assert findings.iloc[0].tolist() == ["fault", "stuck", "6", pd.Timestamp("2026-01-05T00:00Z"), "Why."]
    assert list(to_polars(FEEDER, []).columns) == ["severity", "kind", "element", "since", "detail"]


def test_pandas_is_not_imported_unless_it_is_used():
    code = (
        "import sys, feederlens as f; feeder = f.cigre_feeder(); r = f.simulate(feeder, days=0.01).readings;"
        "f.read_readings(f.to_polars(feeder, r), feeder); sys.exit('pandas' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=False).returncode == 0


def test_the_worked_example_runs(capsys):
    with warnings.catch_warnings(action="ignore", category=feederlens.FeederlensWarning):
        runpy.run_path(str(ROOT / "examples" / "frames.py"), run_name="__main__")
    highest_v = float(re.search(r"highest voltage would be (\S+) V", capsys.readouterr().out)[1])
    feeder = feederlens.cigre_feeder()
    truth = feederlens.simulate(feeder, days=2, step_s=300).truth
    hour = truth.time.astype("datetime64[h]").astype(int) % 24
    sun_w = 3000 * ((hour >= 10) & (hour <= 13))[:, None]
    power_va = truth.meters.active_power_w - sun_w + 1j * truth.meters.reactive_power_var
    assert highest_v == pytest.approx(
        feederlens.WhatIf(feeder).voltages(power_va, truth.head.voltage_v).max(), abs=1
    )
