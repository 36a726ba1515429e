"""A library that loads part of itself on first use would cost a running gateway memory and time."""

import pickle
import subprocess
import sys

from feederlens.agents.meter.agent import MeterAgent
from tests.agent_network import Network
from tests.feeders import street

AGAIN = """
import pickle, sys
from pathlib import Path
from feederlens.agents.meter.service import MeterAgent, MeterState, Roles, Settings, tree_to_learn

feeder, events = pickle.load(sys.stdin.buffer)
roles = Roles(tree_to_learn(feeder, relearn=True))
agent = MeterAgent(roles, "shop", Settings(), MeterState(Path("again"), feeder.name, "shop"))
before = set(sys.modules)  # numpy.ma, which np.unique loads, is too large to have come in at all
for name, arguments in events:
    getattr(agent, name)(*arguments)
print(agent.model_number, agent.own_lines()[0].origin, *sorted(set(sys.modules) - (before - {"numpy.ma"})))
"""


def test_a_meter_agent_imports_nothing_once_it_runs(street_truth, tmp_path, monkeypatch):
    network, events = Network(street(), tmp_path), []
    agent = network.meters["shop"]
    for name in ("read", "receive_all"):

        def record(*arguments, name=name):
            events.append((name, arguments))
            return getattr(MeterAgent, name)(agent, *arguments)

        monkeypatch.setattr(agent, name, record)
    network.play(street_truth[:100])
    network.learn()
    network.play(street_truth[100:120], block=1)
    given = pickle.dumps((street(), events))
    ran = subprocess.run([sys.executable, "-c", AGAIN], input=given, cwd=tmp_path, capture_output=True)
    assert ran.stdout.split() == [b"1", b"learnt"], ran.stderr.decode()
