"""Real agents on a real broker."""

import base64
import hashlib
import itertools
import socket
import threading
import time

import numpy as np
import pytest

import feederlens
from feederlens.agents.meter.agent import MeterAgent
from feederlens.simulator.harness import on_broker
from feederlens.simulator.harness.drive import drive_meters
from tests import reference
from tests.brokers import AS_THIS_USER, HOST, KINDS, RealBroker, free_port, real_broker
from tests.feeders import (
    busy_loads,
    chain,
    feeder,
    line,
    meter,
    path_error_pct,
    readings,
    street,
    with_meters,
)

pytestmark = pytest.mark.filterwarnings("ignore::feederlens.FeederlensWarning")


@pytest.fixture(scope="module")
def undisturbed(street_truth):
    return feederlens.replay(street(), street_truth, relearn=True)


def test_a_replay_learns_the_feeder_and_gives_its_voltages(undisturbed, street_truth):
    true = street_truth.meters.voltage_v
    assert path_error_pct(undisturbed.edge.model, street()).max() < 0.02
    assert path_error_pct(undisturbed.joint.model, street()).max() < 0.02
    assert undisturbed.voltages.values["voltage_v"] == pytest.approx(true, abs=0.002)
    low, high = undisturbed.intervals.values.values()
    assert ((low <= true) & (true <= high)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_broker_that_is_killed_in_mid_run_changes_nothing(kind, undisturbed, street_truth, monkeypatch):
    with real_broker(kind) as broker:
        restart, read, blocks = threading.Timer(0.5, broker.start), MeterAgent.read, itertools.count()

        def reading(agent, rows, now):
            if agent.sender == "shop" and next(blocks) == 3:  # with this block's messages on their way
                broker.kill()
                restart.start()
            return read(agent, rows, now)

        monkeypatch.setattr(MeterAgent, "read", reading)
        run = feederlens.replay(street(), street_truth, relearn=True, broker=broker.url)
        restart.join()
    assert run.edge.model == undisturbed.edge.model
    assert run.joint.model == undisturbed.joint.model


def test_a_meter_that_reads_no_voltage_does_not_hide_the_lines_beyond_it():
    """Nothing is drawn at m2, whose current would be off with its voltage. So only l2 + l3 shows."""
    truth = reference.solve(chain(), busy_loads(200, 4, peak_w=2500) * [1, 0, 1, 1], np.full(200, 238.0))
    volts = truth.meters.voltage_v * [1, np.nan, 1, 1]
    run = feederlens.replay(chain(), with_meters(truth, voltage_v=volts), relearn=True)
    assert path_error_pct(run.edge.model, chain())[[0, 2, 3]].max() < 1  # with no standby anchor, 3


async def test_one_tick_is_a_valid_file_also_from_inside_a_running_loop(street_truth):
    run = feederlens.replay(street(), street_truth[:1], relearn=True)  # as in a notebook
    assert {each.origin for each in run.joint.model.lines} == {"assumed"}
    assert np.isnan(run.voltages.values["voltage_v"]).all()
    assert any("no model" in note for note in run.notes)


def test_one_agent_can_have_more_neighbours_than_nats_allows_by_default():
    meters = [meter(f"flat-{n}", "block") for n in range(70)] + [meter("off", "v")]
    grid = feeder([line("l", "sub", "block", own=0.001), line("island", "u", "v", own=1)], meters)
    volts = np.where(np.arange(71) == 69, 230.0, np.nan)[None]
    run = feederlens.replay(grid, readings(volts))
    assert run.intervals.values["min_voltage_v"][0, :70] == pytest.approx([230 / 1.005] * 70, abs=0.001)
    assert run.intervals.status[0, 70] == run.voltages.status[0, 70] == "cut off from the head"


def test_a_slow_machine_is_no_stall_but_a_broker_that_stays_away_is(street_truth, monkeypatch):
    monkeypatch.setattr(on_broker, "LOOK_S", 0.05)
    monkeypatch.setattr(on_broker, "STALL_S", 2.0)
    receive, first = MeterAgent.receive_all, itertools.count()

    def receiving(agent, packet, now):
        if not next(first):
            time.sleep(2.5)
        return receive(agent, packet, now)

    monkeypatch.setattr(MeterAgent, "receive_all", receiving)
    done = []
    with (
        real_broker("mosquitto") as broker,
        pytest.raises(feederlens.FeederlensError, match="pass on readings"),
    ):
        feederlens.replay(
            street(), street_truth, broker=broker.url, progress=lambda n: (done.append(n), broker.kill())
        )
    assert done == [16]


def test_a_replay_and_simulated_meters_log_in_with_their_credentials(chain_truth, tmp_path, monkeypatch):
    (config := tmp_path / "mosquitto.conf").write_text(
        f"listener {(port := free_port())} {HOST}\npassword_file users\n{AS_THIS_USER}"
    )
    salt = b"twelve bytes"  # Mosquitto's form 6: SHA-512 of the password and the salt
    hashed = (base64.b64encode(each).decode() for each in (salt, hashlib.sha512(b"secret" + salt).digest()))
    (tmp_path / "users").write_text(f"bench:$6${'$'.join(hashed)}\n")
    (login := tmp_path / "login.toml").write_text('format = 1\nuser = "bench"\npassword = "secret"\n')
    login.chmod(0o600)
    monkeypatch.setattr("feederlens.agents.meter.service.LINGER_S", 0)
    with RealBroker("mosquitto", config, port).running() as broker:
        given, done = {"feeder": chain(), "readings": chain_truth[:4], "broker": broker.url}, []
        run = feederlens.replay(**given, credentials=login)
        assert run.voltages.values["voltage_v"] == pytest.approx(chain_truth.meters.voltage_v[:4], abs=0.002)
        drive_meters(**given, credentials=login, private=True, speed=None, progress=done.append)
        assert sum(done) == 4
        monkeypatch.setattr(on_broker, "CONNECT_S", 2.0)
        with pytest.raises(feederlens.FeederlensError, match="it needs credentials"):
            feederlens.replay(**given)


def test_a_broker_that_is_not_there_is_a_failure_that_names_it(street_truth, monkeypatch):
    monkeypatch.setattr(on_broker, "CONNECT_S", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # and never listen
        url = f"mqtt://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(feederlens.FeederlensError, match=f"No connection to {url}"):
            feederlens.replay(street(), street_truth, broker=url)
