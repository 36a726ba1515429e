"""Unchanged gateways, as real processes, on a simulated feeder."""

import json
import socket
import subprocess
import time
from contextlib import closing

import numpy as np
import pytest

import feederlens
from feederlens.agents.storage.store import Store
from feederlens.cli import simulate
from tests import reference
from tests.brokers import real_broker
from tests.feeders import busy_loads, chain, street
from tests.meters import PATIENCE_S, same


@pytest.fixture
def broker():
    with real_broker("mosquitto") as running:
        yield running


@pytest.fixture
def head(start, folder, broker):
    feederlens.write_feeder(folder / "chain.toml", chain(3))
    return start("agent", "head", "chain.toml", "--broker", broker.url, "--state", "head", "--listen", "off")


def gateway(start, broker, meter, source):
    return start(
        "agent", "meter", "chain.toml", meter, "--broker", broker.url, "--state", meter, "--source", source
    )


def stored(folder, head, time_ms):
    head.terminate()
    head.communicate(timeout=PATIENCE_S)
    with closing(Store(folder / "head", chain(3))) as store:
        return store.readings(time_ms).meters.stack()


def test_in_lockstep_the_head_gets_every_tick_from_a_real_gateway_and_the_simulated(
    start, folder, broker, head
):
    truth = reference.solve(chain(3), busy_loads(12, 3), np.full(12, 238.0))
    truth.meters.voltage_v[4, 1] = truth.meters.active_power_w[4, 1] = truth.meters.reactive_power_var[
        4, 1
    ] = np.nan
    feederlens.write_readings(folder / "truth.csv", chain(3), truth)
    options = ("--meter", "m2", "--port", 0, "--broker", broker.url, "--lockstep")
    serving = start("testbed", "serve", "chain.toml", "truth.csv", *options)
    gateway(start, broker, *serving.stdout.readline().split())
    assert serving.wait(3 * PATIENCE_S) == 0, serving.stderr.read()
    found = stored(folder, head, truth.time_ms)
    same(found[..., 0], truth.meters.voltage_v, 0.051)
    same(found, truth.meters.stack(), 0.51)


def test_by_the_clock_gateways_read_modbus_and_p1(start, folder, broker, head):
    steady = reference.solve(
        chain(3), np.tile([900 + 200j, -2500 - 100j, 1300], (600, 1)), np.full(600, 238.0)
    )
    seconds = steady.time[0] + np.arange(600) * np.timedelta64(1, "s")
    feederlens.write_readings(
        folder / "truth.csv", chain(3), feederlens.Readings(seconds, steady.meters, steady.head)
    )
    options = ("--meter", "m1", "--meter", "m2", "--port", 0, "--broker", broker.url)
    serving = start("testbed", "serve", "chain.toml", "truth.csv", *options)
    for column in (1, 2):
        meter, *sources = serving.stdout.readline().split()
        gateway(start, broker, meter, sources[column - 1])

    listen = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(broker.port), "-W", str(2 * PATIENCE_S)]
    with subprocess.Popen(
        [*listen, "-t", "feederlens/v1/test/@head/voltages"], stdout=subprocess.PIPE
    ) as heard:
        try:
            whole = next(each for each in map(json.loads, heard.stdout) if each["status"][-1] == [""] * 3)
        finally:
            heard.kill()
    same(whole["voltage_v"][-1], steady.meters.voltage_v[0], 0.01)
    time_ms = np.array([whole["time"][-1].rstrip("Z")], "datetime64[ms]").astype(np.int64)
    assert abs(time_ms[0] / 1000 - time.time()) < 2 * PATIENCE_S
    same(stored(folder, head, time_ms)[0], steady.meters.stack()[0], 0.51)


def test_simulate_leaves_out_a_meter_and_keeps_to_the_clock(run, folder, broker, head):
    began_ms = 1000 * time.time()
    options = ("--broker", broker.url, "--without", "m3", "--out", "now.csv", "--meters", "ideal")
    run("simulate", "chain.toml", "--start", "now", "--step", 1, "--days", 3 / 86_400, *options)
    sent = feederlens.read_readings(folder / "now.csv", chain(3))
    assert began_ms - 1000 <= sent.time_ms[0]
    found = stored(folder, head, np.arange(sent.time_ms[0], 1000 * time.time(), 1000, dtype=np.int64))
    same(found[np.isfinite(found[:, 0, 0])][-1, :2], sent.meters.stack()[-1, :2])
    assert np.isnan(found[:, 2]).all()


def test_simulate_runs_only_the_agents_that_are_not_left_out(folder, monkeypatch):
    driven = []
    monkeypatch.setattr(feederlens, "drive_meters", lambda *_, meters, **__: driven.extend(meters))
    given = [
        str(folder / "street.toml"),
        "--days",
        "0.01",
        "--broker",
        "mqtt://127.0.0.1:1",
        "--without",
        "head",
    ]
    simulate.command.main([*given, "--without", "shop"], standalone_mode=False)
    assert set(driven) == {meter.id for meter in street().meters} - {"shop"}
    with pytest.raises(feederlens.InputError, match='Did you mean "shop"'):
        simulate.command.main([*given, "--without", "shp"], standalone_mode=False)


def test_the_bridge_records_and_replays_from_the_command_line(start, run, folder, street_truth):
    options = ("--listen", "127.0.0.1:0", "--lockstep", "--ticks", 1, "--record", "run.jsonl")
    bridging = start("testbed", "bridge", "street.toml", *options)
    host, port = bridging.stdout.readline().split(":")
    data = np.vstack([street_truth.head.stack()[0], street_truth.meters.stack()[0]]).ravel().tolist()
    with socket.socket(type=socket.SOCK_DGRAM) as rig:
        rig.sendto(json.dumps([{"ts": {"origin": [60, 0]}, "data": data}]).encode(), (host, int(port)))
        assert bridging.wait(PATIENCE_S) == 0
    assert "as recorded" in run("testbed", "replay", "street.toml", "run.jsonl", "--out", "out.csv")[0]
    assert (folder / "out.csv").read_text().count("1970-01-01T00:01:00Z") == len(street().connections)
