import numpy as np
import pytest

import feederlens
from benchmarks.streets import street as random_street
from feederlens.agents.protocol.access import readable
from feederlens.agents.protocol.roles import Roles
from feederlens.network.reduction import tree_to_learn
from tests.feeders import chain


def access(grid, **options):
    return readable(Roles(tree_to_learn(grid, relearn=True)), **options)


def test_on_a_chain_an_agent_reads_two_steps_each_way():
    assert set(access(chain(9))["m5"]) == {
        *[("m4", "currents"), ("m4", "bounds"), ("m6", "currents"), ("m6", "handover")],
        ("m7", "currents"),  # to stand in for m6
        ("m3", "currents"),  # the standby anchor
        *[("m3", "currents:m4"), ("m3", "bounds:m4"), ("m2", "currents:m3"), ("m6", "currents:m7")],
        *[(asker, "want:m5") for asker in ("m3", "m4", "m6", "m7", "m8")],
        *[("", "impedances"), ("", "stored:m5"), ("", "advice:m5")],
    }


@pytest.mark.parametrize("grid", [feederlens.cigre_feeder(), random_street(55, 0), random_street(124, 1)])
def test_on_a_real_sized_feeder_no_meter_can_read_most_others(grid):
    lists = access(grid)
    del lists[""]
    assert not any(
        sender is None or kind in ("readings", "sums") for s in lists.values() for sender, kind in s
    )
    seen = [{who for who, kind in each if who and not kind.startswith("want:")} for each in lists.values()]
    share = np.array([len(each) for each in seen]) / len(grid.meters)
    assert share.max() < 0.5
    assert np.median(share) < 0.15


def test_in_private_mode_the_head_reads_nothing_about_single_ticks():
    assert {kind for _, kind in access(chain(), private=True)[""]} == {"sums", "status", "ask"}


def test_the_heads_meter_reads_nothing_of_a_household():
    assert {kind.partition(":")[0] for who, kind in access(chain())["head"] if who} == {"ticks", "want"}
