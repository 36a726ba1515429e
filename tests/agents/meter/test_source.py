"""A meter alone learns its impedance from the source. The voltages are OpenDSS's, behind a transformer."""

import json
import pickle
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import feederlens
from feederlens.agents.meter.agent import MeterAgent
from feederlens.agents.meter.source_learner import SourceLearner
from feederlens.agents.protocol.advice import Advice
from feederlens.agents.protocol.messages import Codec
from feederlens.agents.protocol.roles import Roles, fingerprint
from feederlens.agents.protocol.rows import CHANNELS
from feederlens.agents.protocol.source_report import VALUES, source_in_words
from feederlens.agents.runtime.agent import Settings
from feederlens.agents.sources import meter_rows
from feederlens.agents.storage.meter_state import MeterState
from feederlens.agents.storage.salvage import salvage_state
from feederlens.broker.topics import HEAD_AGENT
from feederlens.network.reduction import tree_to_learn
from tests import feeders, reference
from tests.agent_network import Network

TICKS, MINUTES, BAND_V = 8 * 144, 10, (207.0, 253.0)
HOUR = np.arange(TICKS) * MINUTES / 60 % 24
GRID = feeders.behind_transformer(
    feeders.feeder(
        [
            feeders.line("main", "sub", "pole", "abc", 0.1 + 0.04j, 0.04 + 0.01j),
            feeders.line("drop", "pole", "house", "a", 0.04 + 0.004j),
        ],
        [feeders.meter("home", "house"), feeders.meter("next", "pole"), feeders.meter("shop", "pole", "abc")],
    )
)
HOME, NEXT, SHOP = [0], [1], [2, 3, 4]
RNG = np.random.default_rng(0)
# It wanders, and its tap changes every eight hours.
SOURCE_V = 236 + np.cumsum(RNG.normal(0, 0.05, TICKS)) + 3 * (HOUR // 8 % 2)
SUN = np.maximum(-np.cos(2 * np.pi * HOUR / 24), 0) * RNG.uniform(0.2, 1, TICKS)


def loads():
    power = feeders.busy_loads(TICKS, 5) * [1, 0.3, 0, 0, 0]
    power[:, SHOP] = feeders.busy_loads(TICKS, 1, seed=1, peak_w=1500)
    return power


def solved(power):
    truth = reference.solve_from_source(GRID, power, SOURCE_V)
    return replace(truth, time=feeders.times(TICKS, MINUTES))


def rise_v_per_kw(columns):
    """For a kilowatt of export spread over these connections."""
    power = np.zeros((2, 5))
    power[1, columns] = -1000 / len(columns)
    return np.diff(reference.solve_from_source(GRID, power, 230.0).meters.voltage_v[:, columns], axis=0).max()


@pytest.fixture(scope="module")
def truth():
    return solved(loads())


@pytest.fixture(scope="module")
def read(truth):
    return feeders.in_the_field(truth)


def learner_of(meter="home", band_v=BAND_V, half_life_days=30, **keys):
    (own,) = (each for each in GRID.meters if each.id == meter)
    return SourceLearner(replace(own, **keys), 230.0, band_v, half_life_days)


def learnt(readings, meter="home", **keys):
    learner = learner_of(meter, **keys)
    learner.update(meter_rows(GRID, readings, meter))
    return learner.report()


def assert_holds(report, name, true, within):
    assert report[f"min_{name}"] < true < report[f"max_{name}"]
    assert report[name] == pytest.approx(true, rel=within)


def test_it_finds_the_rise_through_spikes_gaps_and_tap_changes(read):
    report = learnt(read)
    assert_holds(report, "rise_v_per_kw", rise_v_per_kw(HOME), within=0.04)
    assert_holds(report, "r_ohm", 0.14 + GRID.supply.impedance_ohm[0, 0].real, within=0.04)
    assert report["max_r_ohm"] < 1.15 * report["r_ohm"]
    assert (report["status"], report["x_origin"]) == ("", "learnt")


def test_a_balanced_load_shows_its_own_rise_and_leaves_that_of_one_phase_wide():
    report = learnt(feeders.in_the_field(solved(loads() * [0.1, 0.1, 3, 3, 3])), "shop")
    assert_holds(report, "rise_v_per_kw", rise_v_per_kw(SHOP), within=0.06)
    assert_holds(report, "r_ohm", 0.1 + GRID.supply.impedance_ohm[0, 0].real, within=0.3)
    assert report["max_r_ohm"] > 1.3 * report["r_ohm"]


def test_the_headroom_takes_the_voltage_to_its_limit(truth, read):
    report, volts = learnt(read), truth.meters.voltage_v[:, 0]
    for way, sign, tick, limit_v in (("export", -1, volts.argmax(), 253), ("import", 1, volts.argmin(), 207)):
        power = np.tile(loads()[tick], (3, 1))
        power[:, 0] += [sign * report[f"{end}{way}_headroom_w"] for end in ("min_", "", "max_")]
        reached_v = reference.solve_from_source(GRID, power, SOURCE_V[tick]).meters.voltage_v[:, 0]
        least_v, likely_v, most_v = sign * (limit_v - reached_v)
        assert least_v < 0 < most_v
        assert abs(likely_v) < 1.2  # the voltmeter's class


def test_a_voltage_past_its_limit_leaves_no_headroom_that_way(read):
    report = learnt(read, band_v=(207.0, 235.0))
    assert report["max_export_headroom_w"] == 0
    assert report["min_import_headroom_w"] > 0


def test_a_roof_is_not_credited_with_the_rise_from_its_neighbours():
    power = loads() - SUN[:, None] * [6000, 15_000, 0, 0, 0]
    report = learnt(feeders.in_the_field(solved(power)))
    assert_holds(report, "rise_v_per_kw", rise_v_per_kw(HOME), within=0.08)
    assert "dark hours" in report["notes"][0]


def test_a_roof_that_never_exports_widens_the_interval_to_what_the_night_shows():
    power = loads() + 3000 * np.eye(5)[0] - SUN[:, None] * [3000, 15_000, 0, 0, 0]
    report = learnt(feeders.in_the_field(solved(power)))
    assert report["min_rise_v_per_kw"] < rise_v_per_kw(HOME) < 0.95 * report["rise_v_per_kw"]


def test_without_reactive_power_the_reactance_is_assumed_and_the_interval_wider(read):
    report = learnt(feeders.with_meters(read, reactive_power_var=read.meters.reactive_power_var * np.nan))
    assert_holds(report, "rise_v_per_kw", rise_v_per_kw(HOME), within=0.15)
    assert report["x_origin"] == "assumed"
    assert report["max_r_ohm"] / report["r_ohm"] > learnt(read)["max_r_ohm"] / learnt(read)["r_ohm"]


def test_snapshots_do_not_shrink_the_resistance(truth):
    """Each tick's power is the mean of six instants, and its voltage is that of the last. Loads last five."""
    at = np.cumsum(np.random.default_rng(0).random(6 * TICKS) < 0.2) % TICKS
    volts, watts, var = truth.meters.stack()[at].reshape(TICKS, 6, 5, 3).transpose(3, 1, 0, 2)
    sampled = replace(feeders.readings(volts[-1], (watts + 1j * var).mean(axis=0)), time=truth.time)
    true = rise_v_per_kw(HOME)
    assert_holds(learnt(sampled, voltage_sampling="snapshot"), "rise_v_per_kw", true, within=0.25)
    assert learnt(sampled)["max_rise_v_per_kw"] < true  # where the file does not declare them


def test_error_codes_and_power_cuts_move_nothing(read):
    volts, watts = read.meters.voltage_v.copy(), read.meters.active_power_w.copy()
    volts[100:110], volts[300::50], watts[5::40], watts[7::90] = 2.0, 6553.5, 65535, 20_000
    report, sound = learnt(feeders.with_meters(read, voltage_v=volts, active_power_w=watts)), learnt(read)
    for name in ("r_ohm", "import_headroom_w", "export_headroom_w"):
        assert report[name] == pytest.approx(sound[name], rel=0.03)


def test_a_lasting_change_is_learnt_and_not_taken_for_spikes(read):
    volts = read.meters.voltage_v.copy()
    volts[300:] -= 0.4 * (read.meters.active_power_w / volts)[300:]  # a bad joint
    report = learnt(feeders.with_meters(read, voltage_v=volts), half_life_days=1)
    assert_holds(report, "r_ohm", 0.54 + GRID.supply.impedance_ohm[0, 0].real, within=0.1)


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda v, p: (v[:60], p[:60]), "too few large steps"),
        (lambda v, p: (v, 1000 + 0 * p), "too few large steps"),
        (lambda v, p: (v, p / 1000), "too few large steps"),
        (lambda v, p: (v * np.nan, p), "too few large steps"),
        (lambda v, p: (v, -p), "exports at nearly all hours"),
        (lambda v, p: (v, 5000 - p), "voltage rises with its load"),
        (lambda v, p: (v[::-1], p), "moves its voltage too little"),
        (lambda v, p: (230 + 0 * v, p), "moves its voltage too little"),
    ],
)
def test_readings_that_do_not_show_it_give_no_number(change, why, read):
    volts, watts = change(read.meters.voltage_v, read.meters.active_power_w)
    changed = replace(feeders.readings(volts, watts), time=read.time[: len(volts)])
    report = learnt(changed)
    assert report["status"].startswith("cannot say: ")
    assert why in source_in_words(report)
    assert {report[end + name] for name in VALUES for end in ("", "min_", "max_")} == {None}


@pytest.mark.parametrize("seed", range(20))
def test_any_readings_give_a_message_whose_intervals_are_in_order(seed, read):
    rng = np.random.default_rng(seed)
    meter, sampling = rng.choice(["home", "shop"]), rng.choice(["mean", "snapshot"])
    rows = meter_rows(GRID, read, meter)
    for name in CHANNELS:
        rows[name] *= rng.choice([1, 1, 1, 1, 1, 1, 0, -1, 1e-3, 1e3])
        wrong = rng.random(rows[name].shape) < rng.choice([0, 0.05, 0.5])
        rows[name][wrong] = rng.choice([np.nan, 0, 1e-6, 120, 340, -3e4, 1e12], wrong.sum())
    rows["time_ms"] = np.cumsum(rng.choice([1, 600_000, -1e10, 1e11], TICKS, p=[0.02, 0.96, 0.01, 0.01]))
    learner = learner_of(meter, half_life_days=rng.choice([1e-3, 30, 30, np.inf]), voltage_sampling=sampling)
    for block in np.array_split(rows, 8):
        learner.update(block)
        report = json.loads(json.dumps(learner.report(), allow_nan=False))
        for name in VALUES:
            least, value, most = (report[end + name] for end in ("min_", "", "max_"))
            assert report["status"] if value is None else 0 <= least <= value <= most


def test_a_few_days_give_a_rise_and_no_headroom(read):
    report = learnt(read[:500])
    assert report["status"] == "cannot say the headroom: it has voltages of fewer than 7 days"
    assert (report["rise_v_per_kw"] > 0, report["export_headroom_w"]) == (True, None)


def test_short_ticks_give_the_same_however_they_are_cut_into_calls(read):
    minutely, learner = replace(read, time=feeders.times(TICKS)), learner_of()
    for row in meter_rows(GRID, minutely, "home")[:, None]:
        learner.update(row)
    assert learner.report() == learnt(minutely)
    assert_holds(learner.report(), "rise_v_per_kw", rise_v_per_kw(HOME), within=0.04)


def test_its_memory_does_not_grow(read):
    learner, rows, sizes = learner_of(), meter_rows(GRID, read, "home"), []
    for _ in range(8):
        learner.update(rows)
        rows["time_ms"] += TICKS * MINUTES * 60_000
        sizes.append(len(pickle.dumps(learner)))
    assert sizes[3] == sizes[-1] < 30_000


def test_it_is_published_and_retained_with_every_other_agent_down(read, tmp_path):
    network = Network(GRID, tmp_path)
    network.down |= {"next", "shop", "head", HEAD_AGENT}
    network.play(read)
    *_, last = (each for each in network.sent if (each.sender, each.kind) == ("home", "lines"))
    assert last.retain
    assert_holds(json.loads(last.payload)["source"], "rise_v_per_kw", rise_v_per_kw(HOME), within=0.04)


def agent_on(folder, grid=GRID, meter="home"):
    return MeterAgent(
        Roles(tree_to_learn(grid, relearn=True)), meter, Settings(), MeterState(folder, "test", meter)
    )


def test_a_restart_changes_nothing_and_a_corrected_sign_starts_anew(read, tmp_path):
    network = Network(GRID, tmp_path, states=True)
    network.play(read[:700])
    network.meters["home"].stop()
    agent = network.restart("home")
    network.play(read[700:])
    assert agent.own_source() == learnt(read)
    agent.receive_all(
        [Advice(flip="a").pack(Codec(HEAD_AGENT, fingerprint(agent.tree)), "home", retain=True)], network.now
    )
    assert agent.own_source()["r_ohm"] is None


def test_a_state_with_no_table_of_steps_is_salvaged_whole_and_gains_one(tmp_path):
    with closing(sqlite3.connect(tmp_path / "meter.sqlite")) as database:
        database.executescript((Path(__file__).parents[1] / "storage/format-1/meter.sql").read_text())
    assert "lost" not in " ".join(salvage_state(tmp_path, tmp_path / "saved"))
    agent = agent_on(tmp_path, feeders.chain(1), "m1")
    later = replace(feeders.readings([[230.0]], [[500]]), time=feeders.times(30)[-1:])
    agent.read(meter_rows(feeders.chain(1), later, "m1"), 0.0)
    agent.stop()
    assert len(MeterState(tmp_path, "test", "m1").learning().steps.waiting) == 1


def test_a_band_that_is_upside_down_is_refused(tmp_path):
    with pytest.raises(feederlens.InputError, match="from a lower voltage to a higher"):
        feederlens.run_meter_agent(
            GRID,
            "home",
            broker="mqtt://127.0.0.1:1",
            source="csv:none.csv",
            state=tmp_path,
            max_voltage_v=200,
        )
