"""Two head processes and three feeders' meters, on a NATS cluster with TLS and logins."""

import asyncio
import json
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing
from dataclasses import replace

import aiomqtt
import numpy as np
import pytest

import feederlens
from feederlens.agents.head.many_heads import shares
from feederlens.agents.meter.agent import MeterAgent
from feederlens.agents.meter.service import feed
from feederlens.agents.protocol.roles import Roles
from feederlens.agents.provisioning.users import gateway
from feederlens.agents.runtime.agent import Settings
from feederlens.agents.runtime.credentials_file import broker_address
from feederlens.agents.runtime.runner import Runner, alongside, until
from feederlens.agents.sources import Pace, meter_rows
from feederlens.agents.storage.store import Store
from feederlens.broker.address import parse_url
from feederlens.broker.client import Client
from feederlens.broker.credentials import Credentials
from feederlens.broker.embedded.nats_config import nats_settings
from feederlens.broker.failures import NoConnectionError
from feederlens.broker.link import Link
from feederlens.broker.topics import Packet, topic
from feederlens.network.reduction import tree_to_learn
from tests import feeders, reference
from tests.brokers import DEPLOY, HOST, RealBroker, free_port
from tests.deploy.cluster import cluster

NAMES, HEADS = ("ash", "elm", "yew"), ("one", "two")
TICKS, SPEED = 60, 900
WAIT_S = 240


async def test_nothing_is_lost_when_a_node_is_killed_in_mid_run(tmp_path):
    folder, state, shape = tmp_path / "feeders", tmp_path / "state", feeders.chain(2)
    models = {name: replace(shape, name=name) for name in NAMES}
    readings = {
        name: reference.solve(shape, feeders.busy_loads(TICKS, 2, seed), np.full(TICKS, 238.0))
        for seed, name in enumerate(NAMES)
    }
    for name, model in models.items():
        feederlens.provision(model, tmp_path / name, hosts=[HOST])

    with cluster(tmp_path / "cluster", [tmp_path / name for name in NAMES]) as nodes, ExitStack() as stack:
        for name in NAMES:
            shutil.copytree(tmp_path / name / "head", folder / name)
        (folder / "broken.toml").write_text("format = ")
        command = [sys.executable, "-m", "feederlens", "fleet", "heads", folder, "--broker", ",".join(nodes)]
        heads = []
        for name in HEADS:
            share = ["--state", state / name, "--name", name, "--among", ",".join(HEADS)]
            log = stack.enter_context((tmp_path / f"{name}.log").open("wb"))
            heads.append(stack.enter_context(subprocess.Popen([*command, *share], stderr=log)))
            stack.callback(heads[-1].kill)
        meters = []
        for name, model in models.items():
            for meter in (roles := Roles(tree_to_learn(model, relearn=False))).of:
                address = broker_address(
                    ",".join(nodes), tmp_path / name / gateway(meter) / "credentials.toml"
                )
                agent = MeterAgent(roles, meter, Settings())
                meters.append((Runner(agent, address), agent, meter_rows(model, readings[name], meter)))
        async with asyncio.timeout(WAIT_S), alongside(*(runner.run() for runner, _, _ in meters)):
            await until(lambda: all(runner.link.connected for runner, _, _ in meters))
            with pytest.raises(NoConnectionError, match="needs credentials"):
                async with Client(parse_url(next(iter(nodes)), Credentials(ca=address.credentials.ca)), "x"):
                    pass
            first, *_ = (runner for runner, _, _ in meters)
            said = tmp_path / f"{shares(folder, HEADS)['ash']}.log"
            await until(lambda: '"ash": Connected to' in said.read_text(), 0.05)
            head_node = said.read_text().rpartition('"ash": Connected to ')[2].split()[0].rstrip(".")
            feeding = asyncio.gather(*(feed(*each, Pace(SPEED)) for each in meters))
            await until(lambda: (first.agent.read_through_ms or 0) >= readings["ash"].time_ms[TICKS // 3])
            assert first.agent.read_through_ms < readings["ash"].time_ms[-1]
            nodes[head_node].kill()
            await feeding
            assert all(
                str(runner.link.address) != head_node for runner, _, _ in meters if runner.link.connected
            )
        for head in heads:
            head.terminate()
        assert [head.wait(WAIT_S) for head in heads] == [0, 0]

    servers = shares(folder, HEADS)
    assert {servers[name] for name in NAMES} == set(HEADS)
    assert sorted(path.name for path in state.glob("*/*")) == list(NAMES)
    assert 'error: "broken": ' in (tmp_path / f"{servers['broken']}.log").read_text()
    for name, sent in readings.items():
        with closing(Store(state / servers[name] / name, models[name])) as store:
            stored = store.readings(sent.time_ms)
        np.testing.assert_allclose(stored.meters.stack(), sent.meters.stack(), rtol=1e-6)
        np.testing.assert_allclose(stored.head.stack(), sent.head.stack(), rtol=1e-6)


@pytest.mark.parametrize(
    ("given", "says"), [([], "PROVISIONED"), (["keys"], "--login password"), (["a", "a"], "one name")]
)
def test_no_list_of_users_is_written_that_would_let_others_in(tmp_path, given, says):
    feederlens.provision(feeders.chain(1), tmp_path / "a")
    feederlens.provision(feeders.chain(1), tmp_path / "keys", login="certificate")
    command = [sys.executable, DEPLOY / "cluster/users.py", *given]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode and says in ended.stderr and not (tmp_path / "users.conf").exists()


async def test_a_subscription_that_was_refused_for_a_while_is_asked_for_again(tmp_path, caplog):
    """NATS is made to refuse by a limit of one subscription, which another client holds at first."""
    config, port, heard = tmp_path / "nats.conf", free_port(), []
    settings = nats_settings(HOST, port, str(tmp_path))
    settings["jetstream"]["limits"] = {"default_max_consumers": 1}
    config.write_text(json.dumps(settings))

    with RealBroker("nats", config, port).running() as broker:
        address = parse_url(broker.url)
        link = Link(address, "late", "elm", [(None, "news")], Packet("b", "status", b""))
        async with asyncio.timeout(WAIT_S), aiomqtt.Client(HOST, port) as early:
            await early.subscribe("other", 1)
            async with alongside(link.hold(lambda: None, heard.extend)):
                await until(lambda: link.connected)
                assert "denies the subscription" in caplog.text
                await early.unsubscribe("other")
                await early.publish(topic("elm", "a", "news"), b"x", 1, retain=True)
                await until(lambda: heard)
        assert link.connections == 1
