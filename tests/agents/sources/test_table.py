import json
import subprocess
import sys

import numpy as np
import pytest

import feederlens
from feederlens.agents.sources import open_source
from tests.feeders import street

AS_AN_AGENT = """
import asyncio, json, sys
import feederlens
from feederlens.agents.sources import open_source

async def volts():
    source = open_source("csv:readings.csv", feederlens.read_feeder("street.toml"), "no. 2")
    return [float(row[1]) async for rows in source.ticks() for row in rows["voltage_v"]]

print(json.dumps([asyncio.run(volts()), "polars" in sys.modules]))
"""


@pytest.fixture
def table(tmp_path, street_truth):
    feederlens.write_feeder(tmp_path / "street.toml", street())
    feederlens.write_readings(tmp_path / "readings.csv", street(), street_truth)
    return tmp_path / "readings.csv"


def as_an_agent(folder):
    return subprocess.run([sys.executable, "-c", AS_AN_AGENT], cwd=folder, capture_output=True, text=True)


def test_an_agent_reads_a_table_without_loading_polars(table, street_truth):
    table.write_text(table.read_text().replace("Z,", ","), encoding="utf-16")
    done = as_an_agent(table.parent)
    volts, loaded = json.loads(done.stdout)
    assert not loaded
    assert volts == pytest.approx(street_truth.meters.voltage_v[:, 1], abs=1e-3)
    assert "taken as UTC" in done.stderr


def test_the_readers_error_reaches_the_agent(table):
    table.unlink()
    assert "InputError: readings.csv cannot be read" in as_an_agent(table.parent).stderr


async def test_ticks_read_before_a_restart_are_skipped(table, street_truth):
    source = open_source(f"csv:{table}", street(), "shop")
    times = [rows["time_ms"] async for rows in source.ticks(int(street_truth.time_ms[499]))]
    assert np.concatenate(times).tolist() == street_truth.time_ms[500:].tolist()


async def test_a_table_takes_the_readers_options(table, street_truth):
    table.write_text(table.read_text().replace("Z,", ","))
    first = await anext(open_source(f"csv:{table}?timezone=Europe/Oslo", street(), "shop").ticks())
    assert first["time_ms"][0] == street_truth.time_ms[0] - 3_600_000
    with pytest.raises(feederlens.InputError, match="day-first"):
        open_source(f"csv:{table}?dates=any", street(), "shop")


def test_a_slim_install_is_told_what_to_add(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "polars", None)
    with pytest.raises(feederlens.InputError, match="pip install polars"):
        open_source(f"csv:{table}", street(), "shop")
