"""The broker, the head and the meter agents as separate processes, seen by a plain MQTT client."""

import json
import queue
import signal
import socket
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import paho.mqtt.client as mqtt
import pytest

import feederlens
from tests import reference
from tests.feeders import path_error_pct, street

TOPICS = "feederlens/v1/elm%20street"
WAIT_S = 90


@contextmanager
def client_of(url):
    """A client, and a function that waits for a JSON message of the head that passes a test."""
    arrived = queue.Queue()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe(f"{TOPICS}/@head/+", qos=1)
    client.on_message = lambda _, __, message: arrived.put(message)
    client.connect("127.0.0.1", int(url.rsplit(":", 1)[1]))
    client.loop_start()

    def wait_for(kind, test=lambda _: True):
        deadline = time.monotonic() + WAIT_S
        while True:
            message = arrived.get(timeout=max(0, deadline - time.monotonic()))
            if message.topic.endswith(f"/{kind}") and test(found := json.loads(message.payload)):
                return found

    try:
        yield client, wait_for
    finally:
        client.disconnect()
        client.loop_stop()


def eventually(condition):
    deadline = time.monotonic() + WAIT_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def processes_using(folder):
    def command(path):
        try:
            return path.read_bytes()
        except OSError:
            return b""

    return [path for path in Path("/proc").glob("[0-9]*/cmdline") if bytes(folder) in command(path)]


def test_separate_processes_give_a_model_and_a_what_if(start, folder, street_truth):
    broker = start("broker", "--port", 0)
    url = broker.stdout.readline().strip()
    common = ("--broker", url, "--relearn", "--source", "csv:readings.csv")
    (folder / "solar.toml").write_text(
        'format = 1\n[[scenario]]\nname = "solar"\nadd = [{active_power_w = -3000}]'
    )
    meters = [
        start("agent", "meter", "street.toml", each.id, *common, "--state", n)
        for n, each in enumerate(street().meters)
    ]
    head = start(
        "agent",
        "head",
        "street.toml",
        *common,
        "--state",
        "top",
        "--listen",
        "off",
        "--scenarios",
        "solar.toml",
    )

    with client_of(url) as (client, wait_for):
        wait_for("status", lambda found: found["online"])
        client.publish(f"{TOPICS}/shop/readings", b"not a message", qos=1)
        wait_for("status", lambda found: found["dropped_messages"] == 1)
        assert [process.wait(WAIT_S) for process in meters] == [0] * 7
        assert (
            'Line "s6" (learnt): R 0.0600 ohm, X 0.0050 ohm, X/R 0.08; the file has R 0.0600'
            in meters[-1].stderr.read()
        )

    with client_of(url) as (client, wait_for):  # a newcomer finds the model retained
        model = wait_for("model", lambda found: found["ticks"] == 600)["model"]
        assert model["line"][0]["r_ohm"][0] == pytest.approx([0.03, 0.01, 0.01], abs=1e-4)
        request = {"id": "car", "add": [{"meters": ["4/a#"], "active_power_w": 7000}]}
        client.publish(f"{TOPICS}/planner/ask", json.dumps(request), qos=1)
        answer = wait_for("answer")
        last = street_truth[599:]
        power = last.meters.active_power_w + 1j * last.meters.reactive_power_var + 7000 * (np.arange(9) == 5)
        assert answer["voltage_v"] == pytest.approx(
            reference.solve(street(), power, last.head.voltage_v).meters.voltage_v, abs=0.01
        )

        head.terminate()
        wait_for("status", lambda found: not found["online"])
    broker.send_signal(signal.SIGINT)
    assert (head.wait(WAIT_S), broker.wait(WAIT_S)) == (0, 0)
    for name in ("edge.toml", "model.toml"):
        assert path_error_pct(feederlens.read_feeder(folder / "top" / name), street()).max() < 0.1


def test_the_simulator_drives_agents_for_a_head_elsewhere_and_a_killed_head_is_reported(start):
    url = start("broker", "--port", 0).stdout.readline().strip()
    head = start("agent", "head", "street.toml", "--broker", url, "--state", "top", "--listen", "off")
    with client_of(url) as (_, wait_for):
        wait_for("status", lambda found: found["online"])
        simulator = start("simulate", "street.toml", "--broker", url, "--speed", 600, "--days", 10 / 1440)
        live = wait_for("voltages", lambda found: found["time"][-1] == "2026-04-06T00:09:00Z")
        assert 225 < live["voltage_v"][-1][0] < 240
        assert simulator.wait(WAIT_S) == 0
        head.kill()
        wait_for("status", lambda found: not found["online"])


@pytest.mark.skipif(not Path("/proc").is_dir(), reason="looks for processes in /proc")
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_replay_leaves_no_process_or_file_behind_however_it_ends(ending, start, folder):
    replay = start("replay", "street.toml", "readings.csv", "--speed", 60, "--out", "run")
    eventually(lambda: list((folder / "tmp").glob("*/head.sqlite")))
    assert len(processes_using(folder / "tmp")) == 2
    replay.send_signal(ending)
    assert replay.wait(WAIT_S) == (-signal.SIGKILL if ending == signal.SIGKILL else 130)
    eventually(lambda: not processes_using(folder / "tmp") and not list((folder / "tmp").iterdir()))
    assert "Traceback" not in replay.stderr.read()
    assert not (folder / "run").exists()


def test_a_port_in_use_is_a_failure_that_says_so(run):
    with socket.create_server(("127.0.0.1", 0)) as ours:
        assert "is in use" in run("broker", "--port", ours.getsockname()[1], status=1)[1]
