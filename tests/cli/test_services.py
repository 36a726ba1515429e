"""The agents as services: what systemd, a log reader, Prometheus and an operator see of them."""

import json
import logging
import re
import resource
import select
import socket
import subprocess
import sys
import tempfile
import urllib.error
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

import feederlens
from feederlens.cli.terminal import RateLimit
from tests.brokers import real_broker
from tests.cli.test_processes import WAIT_S, eventually
from tests.feeders import chain

HEAD = ("agent", "head", "chain.toml", "--state", "top")
METER = ("agent", "meter", "chain.toml", "m1", "--source", "csv:chain.csv", "--state", "m1")


@pytest.fixture(autouse=True)
def one_line(folder, chain_truth):
    feederlens.write_feeder(folder / "chain.toml", chain(1))
    feederlens.write_readings(folder / "chain.csv", chain(), chain_truth[:200])
    rows = (folder / "chain.csv").read_text().splitlines(keepends=True)
    (folder / "chain.csv").write_text("".join(row for row in rows if not re.search(",m[234],", row)))


@pytest.fixture
def no_broker():
    """The URL of a port that is ours, and refuses connections."""
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        yield f"mqtt://127.0.0.1:{ours.getsockname()[1]}"


@pytest.fixture
def manager(monkeypatch):
    """Stands in for systemd. It gives a function that waits for a message with some field."""
    with tempfile.TemporaryDirectory() as short, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as ours:
        ours.bind(f"{short}/notify")
        ours.settimeout(WAIT_S)
        monkeypatch.setenv("NOTIFY_SOCKET", f"{short}/notify")
        monkeypatch.setenv("WATCHDOG_USEC", "400000")

        def told(field, after=None):
            if after:  # a full queue would drop what it causes, and systemd never lets the queue fill
                while select.select([ours], [], [], 0)[0]:
                    ours.recv(4096)
                after()
            while field not in (fields := ours.recv(4096).decode().split("\n")):
                pass
            return fields

        yield told


def logged(process, pattern):
    for row in process.stderr:
        if found := re.search(pattern, row):
            return found
    raise AssertionError(f"It ended without saying {pattern}.")


def get(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=WAIT_S) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def metric(url, name):
    families = text_string_to_metric_families(get(f"{url}metrics")[1])
    return next(
        each.value for family in families for each in family.samples if each.name == f"feederlens_{name}"
    )


@pytest.mark.parametrize("agent", [METER, (*HEAD, "--listen", "off")], ids=["meter", "head"])
def test_an_agent_is_ready_with_no_broker_keeps_its_folder_and_stops_cleanly(
    agent, manager, no_broker, start, run
):
    process = start(*agent, "--broker", no_broker, "--log-format", "json")
    assert manager("READY=1")[1].startswith(f"STATUS=No connection to {no_broker}")
    manager("WATCHDOG=1")
    refusal = json.loads(run(*agent, "--broker", no_broker, "--log-format", "json", status=2)[1])
    assert (refusal["level"], refusal["message"][:24]) == ("error", "Another agent is running")
    manager("STOPPING=1", after=process.terminate)
    assert process.wait(WAIT_S) == 0
    records = [json.loads(row) for row in process.stderr]
    assert any(each["level"] == "warning" and no_broker in each["message"] for each in records)
    assert records[-1].keys() == {"time", "level", "logger", "message"}
    assert records[-1]["message"] == "Stopped."


def test_a_head_whose_disk_fills_says_so_and_then_stores_all(start, run, folder, chain_truth):
    with real_broker("mosquitto") as broker:
        head = start(*HEAD, "--broker", broker.url, "--listen", "127.0.0.1:0", "--patience", 0.5)
        url = logged(head, r"The page is at (\S+)")[1]
        resource.prlimit(head.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        meter = start(*METER, "--broker", broker.url, "--patience", 0.2)
        logged(head, r"error: top/head.sqlite cannot be written.*Free some space")
        status, text = get(f"{url}health")
        assert (status, json.loads(text)["checks"]["store"]) == (503, False)
        assert (metric(url, "readings_stored_total"), meter.poll()) == (0, None)

        resource.prlimit(head.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert meter.wait(WAIT_S) == 0
        eventually(lambda: get(f"{url}health")[0] == 200)
        assert metric(url, "readings_stored_total") == 200
        run("store", "backup", "top", "--out", "copy")
    assert "with 200 ticks" in run("store", "check", "copy")[0]
    run("store", "export", "copy", "--out", "stored.csv")
    found = feederlens.read_readings(folder / "stored.csv", chain(1))
    assert found.meters.stack()[:, 0] == pytest.approx(chain_truth.meters.stack()[:200, 0], abs=1e-4)
    assert "would be lost" in run("store", "export", "copy", "--out", "copy/head.sqlite", status=2)[1]


def test_a_head_that_meets_damage_stops_and_gives_the_way_on(start, run, folder):
    with real_broker("mosquitto") as broker:
        head = start(*HEAD, "--broker", broker.url, "--listen", "off")
        logged(head, "Published a model")
        with (folder / "top/head.sqlite").open("r+b") as file:
            file.seek(3 * 4096)  # the index of connections, which the head does not write again
            file.write(b"\xff" * 4096)
        start(*METER, "--broker", broker.url, "--patience", 0.2)
        assert head.wait(WAIT_S) == 1
    last = head.stderr.readlines()[-1]
    assert last.startswith("error: top/head.sqlite is damaged")
    run(*re.search("`feederlens (.*?)`", last)[1].split())
    assert "is sound" in run("store", "check", "NEW")[0]


def test_neither_a_port_in_use_nor_a_failed_estimate_ends_the_head(no_broker, folder):
    script = """if True:
        from feederlens.agents.head import estimates
        from feederlens.agents.head import service
        from feederlens.cli.main import main
        sound = estimates.EstimateJob.__call__
        def fail_once(job):
            estimates.EstimateJob.__call__ = sound
            raise MemoryError
        estimates.EstimateJob.__call__, service.RETRY_S = fail_once, (0.1, 0.1)
        main()"""
    with socket.create_server(("127.0.0.1", 0)) as ours:
        options = "--broker", no_broker, "--listen", f"127.0.0.1:{ours.getsockname()[1]}"
        command = [sys.executable, "-c", script, *HEAD, *options]
        with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as head:
            try:
                for text in ("cannot listen.*works on", "An estimate failed", "Published a model"):
                    logged(head, text)
            finally:
                head.kill()


@pytest.mark.parametrize(
    ("options", "text"),
    [
        (("--retention", -1), "whole days"),
        (("--listen", "here"), "HOST:PORT"),
        (("--private", "--envelopes", "equal"), "private head gets no readings"),
        (("--envelopes", "equal", "--head-margin", -1), "margin must be"),
    ],
)
def test_a_bad_option_is_refused_before_anything_is_made(options, text, no_broker, run, folder):
    assert text in run(*HEAD, "--broker", no_broker, *options, status=2)[1]
    assert not (folder / "top").exists()


def test_a_meter_agent_imports_nothing_that_a_gateway_lacks():
    script = "import sys, feederlens.cli.main, feederlens; feederlens.run_meter_agent; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    packages = {name.partition(".")[0] for name in loaded.split()} - sys.stdlib_module_names
    ours = {name for name in packages if not name.startswith("_") and "cython" not in name}
    assert ours <= {
        "feederlens",
        "numpy",
        "msgpack",
        "click",
        "lazy_loader",
        "paho",
        "sitecustomize",
    }


def test_a_fault_that_repeats_is_logged_in_a_burst_then_once_a_minute_with_its_count():
    now = 0.0
    limit = RateLimit(lambda: now)

    def passed(row, count):
        records = [logging.LogRecord("", 30, "a.py", row, f"no. {n}", (), None) for n in range(count)]
        return [record.suppressed for record in records if limit.filter(record)]

    assert passed(1, 1000) == [0] * 20
    assert passed(2, 1) == [0]
    now = 61
    assert passed(1, 5) == [980]
