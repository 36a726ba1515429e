"""An agent is woken for its deadlines, and for nothing else."""

import asyncio
import math

from feederlens.agents.meter.agent import MeterAgent
from feederlens.agents.protocol.roles import Roles
from feederlens.agents.runtime.agent import STATUS_EVERY_S, Settings
from feederlens.agents.runtime.runner import Runner, alongside, until
from feederlens.agents.sources import meter_rows
from feederlens.agents.storage.outbox import RESEND_S
from feederlens.broker.address import parse_url
from feederlens.broker.topics import Packet
from feederlens.network.reduction import tree_to_learn
from tests.agent_network import Network
from tests.brokers import real_broker
from tests.feeders import chain


def test_an_agent_has_a_deadline_only_while_something_is_left_to_do(chain_truth, tmp_path):
    network = Network(chain(), tmp_path)
    network.play(chain_truth[:2])
    agent = network.meters["m2"]
    assert agent.wake_at == math.inf

    agent.receive(Packet("m3", "currents", b"nonsense"), network.now)  # which its status must count
    assert agent.wake_at == network.now + STATUS_EVERY_S
    assert [packet.kind for packet in agent.advance(agent.wake_at)] == ["status"]
    assert agent.wake_at == math.inf

    network.down.add("")
    network.play(chain_truth[2:3])
    assert agent.wake_at == network.now + RESEND_S[0]
    assert [packet.kind for packet in agent.advance(agent.wake_at)] == ["readings"]


async def test_by_its_deadlines_alone_it_gives_up_on_its_neighbours_and_says_so(chain_truth, monkeypatch):
    monkeypatch.setattr("feederlens.agents.runtime.agent.STATUS_EVERY_S", 0.1)
    roles, sent = Roles(tree_to_learn(chain(), relearn=False)), []
    agent = MeterAgent(roles, "m4", Settings(patience_s=0.2, private=True))

    with real_broker("mosquitto") as broker:
        url = broker.url
        runner = Runner(agent, parse_url(url), sent.append)
        async with alongside(runner.run()), asyncio.timeout(60):
            await runner.until(lambda: runner.link.connected)
            now = asyncio.get_running_loop().time()
            runner.send(agent.read(meter_rows(chain(), chain_truth[:1], "m4"), now))
            await runner.until(lambda: not agent.busy)
            await until(lambda: agent.wake_at == math.inf)
    assert "intervals" in [packet.kind for packet in sent]
    assert b'"standing_in_for":["m3"]' in [packet for packet in sent if packet.kind == "status"][-1].payload
