import csv
import re

import numpy as np
import pytest
from click.testing import CliRunner

import feederlens
from feederlens.cli.fleet import command
from feederlens.simulator.fleets.histogram import figure, histogram
from feederlens.simulator.fleets.run import simulate_fleet
from tests import feeders

SMALL = {"feeders": 2, "houses": (4, 7), "history": 300, "ticks": 4, "meters": "ideal"}


def test_both_networks_and_any_number_of_processes_give_the_same_fleet():
    memory = simulate_fleet(**SMALL, workers=1)
    mqtt = simulate_fleet(**SMALL, network="mqtt", workers=2)
    assert (memory.processes, mqtt.processes) == (1, 2)
    assert memory.feeders[0].whatif_error_v != memory.feeders[1].whatif_error_v
    for one, other in zip(memory.feeders, mqtt.feeders, strict=True):
        assert (one.feeder, one.agents) == (other.feeder, other.agents)
        assert one.whatif_error_v == pytest.approx(other.whatif_error_v, rel=1e-3)
        for each in (one, other):
            assert 0 < each.live_error_v < 0.05 and 0 < each.whatif_error_v < 0.5
            assert len(each.latency_s) == 4 and min(each.latency_s) > 0
            # Tick by tick, a house's agent sends at least its readings, its currents and its interval.
            assert len(each.messages) == each.agents - 1 and np.median(each.messages) >= 3


def test_a_folder_runs_though_one_feeder_cannot_and_names_stay_text(tmp_path):
    (folder := tmp_path / "in").mkdir()
    feederlens.write_feeder(folder / "=elm.toml", feeders.street())
    feederlens.write_feeder(folder / "<img src=x>.toml", feeders.chain(own=None))
    arguments = [
        "simulate",
        folder,
        "--out",
        tmp_path / "out",
        "--history",
        200,
        "--ticks",
        3,
        "--workers",
        1,
    ]
    ended = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert "9 agents of 1 feeder" in ended.stdout
    bare, elm = csv.DictReader((tmp_path / "out/feeders.csv").read_text().splitlines())
    assert "impedance" in bare["status"] and not bare["whatif_error_v"]
    assert elm["feeder"] == "'=elm" and float(elm["whatif_error_v"]) > 0
    page = (tmp_path / "out/fleet.html").read_text()
    assert "<img" not in page and "&lt;img" in page and page.count("<svg") == 8


@pytest.mark.parametrize("most", [0.0, 0.0007, 0.3, 1.0, 5.0, 12_345.0])
def test_a_histogram_shows_every_value(most):
    counts = re.findall(r"<title>([\d,]+) from", histogram(np.linspace(0, most, 2001), "V", "feeders"))
    assert sum(int(each.replace(",", "")) for each in counts) == 2001


def test_figures_have_three_digits_and_no_exponent():
    assert [figure(each) for each in (0, 0.00012345, 10, 123_456)] == ["0", "0.000123", "10", "123,000"]


@pytest.mark.parametrize(
    "options",
    [{"ticks": 0}, {"houses": (5, 4)}, {"speed": 0}, {"network": "memory", "broker": "mqtt://127.0.0.1"}],
)
def test_a_fleet_that_makes_no_sense_is_refused(options):
    with pytest.raises(feederlens.InputError):
        simulate_fleet(**options)
