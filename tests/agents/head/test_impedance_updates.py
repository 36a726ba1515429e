from dataclasses import replace

import msgpack
import numpy as np
import pytest

from feederlens.agents.head.impedance_updates import ImpedanceUpdate
from feederlens.voltage.sectors import Impedances
from tests.agent_network import Network
from tests.feeders import chain

pytestmark = pytest.mark.filterwarnings("ignore::feederlens.FeederlensWarning")


def update(value_ohm=0.2, sigma_ohm=0.01, *, doubted=False, ticks=1000, at=0):
    """Of a line that the file gives, one that nothing is known of, and this one."""
    both = np.array([[0.1, np.nan, value_ohm], [0, np.nan, sigma_ohm]], complex)
    return ImpedanceUpdate(Impedances(*both[..., None, None] * np.eye(3)), doubted, ticks, at)


@pytest.mark.parametrize(
    ("change", "sent"),
    [
        ({}, False),
        ({"value_ohm": 0.229, "sigma_ohm": 0.019, "ticks": 1059, "at": 3599}, False),
        ({"sigma_ohm": 0.001}, False),
        ({"value_ohm": 0.231}, True),
        ({"value_ohm": 0.2 - 0.031j}, True),
        ({"sigma_ohm": 0.021}, True),
        ({"value_ohm": np.nan, "sigma_ohm": np.nan}, True),
        ({"doubted": True}, True),
        ({"ticks": 1060}, True),
        ({"at": 3600}, True),
    ],
    ids=str,
)
def test_a_refinement_waits_and_a_correction_does_not(change, sent):
    assert update(**change).supersedes(update()) is sent


def test_a_line_newly_learnt_and_doubts_that_end_do_not_wait():
    assert update().supersedes(update(np.nan, np.nan))
    assert update().supersedes(update(doubted=True))


def test_a_head_publishes_every_model_and_sends_the_agents_few(chain_truth, tmp_path):
    network = Network(chain(), tmp_path)
    network.play(chain_truth[:300])
    head, learnt = network.head, network.learn()

    def numbers(packets):
        assert "model" in [each.kind for each in packets]
        return [msgpack.unpackb(each.payload)["number"] for each in packets if each.kind == "impedances"]

    later = (head.adopt(replace(learnt, ticks=ticks), network.now) for ticks in range(301, 431))
    assert [number for packets in later for number in numbers(packets)] == [61, 121]
    assert numbers(head.connected()) == [131]
