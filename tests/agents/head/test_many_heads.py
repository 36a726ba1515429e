import sqlite3
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing, contextmanager
from dataclasses import replace

import pytest

import feederlens
from feederlens.agents.head.many_heads import run_head_agents, server_of
from feederlens.agents.storage.store import FILE_NAME
from feederlens.broker.address import parse_url
from feederlens.cli.terminal import LOG_BURST
from tests import feeders
from tests.brokers import real_broker

FEEDERS = [f"feeder-{number}" for number in range(3000)]
WAIT_S = 120


def test_a_process_that_joins_takes_an_even_share_and_moves_no_other_feeder():
    before = {name: server_of(name, ["a", "b", "c"]) for name in FEEDERS}
    after = {name: server_of(name, ["d", "c", "b", "a"]) for name in FEEDERS}
    assert all(after[name] in (before[name], "d") for name in FEEDERS)
    assert all(650 < count < 850 for count in Counter(after.values()).values())  # 750 ± 4 σ


def test_the_rule_is_the_documented_one_for_ever():
    # By `printf 'a\0elm' | sha256sum`, and so on.
    assert [server_of(name, ["a", "b", "c"]) for name in ("ash", "elm", "oak", "yew")] == list("abcc")


@contextmanager
def running(folder, state, broker, log):
    def wait_for(text):
        deadline = time.monotonic() + WAIT_S
        while text not in log.read_text():
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)

    command = [sys.executable, "-m", "feederlens", "fleet", "heads", folder, "--broker", broker.url]
    with log.open("wb") as output, subprocess.Popen([*command, "--state", state], stderr=output) as heads:
        try:
            yield wait_for
        finally:
            heads.kill()


def test_no_feeder_s_messages_crowd_out_another_s(tmp_path):
    (folder := tmp_path / "in").mkdir()
    names = [f"f{at}" for at in range(LOG_BURST + 3)]
    for name in names:
        feederlens.write_feeder(folder / f"{name}.toml", replace(feeders.chain(), name=name))
    state, log = tmp_path / "state", tmp_path / "log"
    with real_broker("mosquitto") as broker, running(folder, state, broker, log) as wait_for:
        for name in names:
            wait_for(f'"{name}": Connected')
    assert "of this kind were left out" not in log.read_text()


def test_a_damaged_store_or_a_twin_stops_no_other_feeder_and_a_mended_one_starts(tmp_path, chain_truth):
    folder, state, log = tmp_path / "in", tmp_path / "state", tmp_path / "log"
    for each in (folder, state / "damaged"):
        each.mkdir(parents=True)
    for file, name in (("damaged", "damaged"), ("good", "good"), ("twin", "good")):
        feederlens.write_feeder(folder / f"{file}.toml", replace(feeders.chain(), name=name))
    (state / "damaged" / FILE_NAME).write_bytes(b"no database" * 1000)

    with real_broker("mosquitto") as broker, running(folder, state, broker, log) as wait_for:
        wait_for('"good": Connected')
        (state / "damaged" / FILE_NAME).unlink()
        good = replace(feeders.chain(), name="good")
        feederlens.drive_meters(good, chain_truth[:20], broker=broker.url, speed=None)
        wait_for('"damaged": Connected')
    assert "is damaged" in log.read_text() and '"twin": Another feeder file' in log.read_text()
    with closing(sqlite3.connect(state / "good" / FILE_NAME)) as database:
        assert database.execute("SELECT count(*) FROM reading").fetchone() == (20 * (4 + 3),)


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"name": "a"}, "both --name and --among"),
        ({"name": "head-3", "among": ["head-1", "head-2"]}, "is not among"),
        ({"name": "a", "among": ["a", "a"]}, "a name of its own"),
    ],
)
def test_a_share_that_is_not_clear_is_refused(tmp_path, options, says):
    with pytest.raises(feederlens.InputError, match=says):
        run_head_agents(tmp_path, broker="mqtt://127.0.0.1:1", state=tmp_path / "state", **options)


def test_every_node_of_a_cluster_is_held_to_the_same_rules():
    address = parse_url("mqtts://a, mqtts://b:1,mqtts://[::1]")
    assert [str(each) for each in (address, *address.others)] == [
        "mqtts://a:8883",
        "mqtts://b:1",
        "mqtts://[::1]:8883",
    ]
    for url, says in (("mqtts://a,mqtt://b", "all be mqtts"), ("mqtt://a,b", "must be given as")):
        with pytest.raises(feederlens.InputError, match=says):
            parse_url(url)
