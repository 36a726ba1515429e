"""State that an earlier release stored must open whole. Never regenerate these files: add a folder instead.

Both hold 16 ticks on one line of 0.2 + 0.14j ohm. The meter also has a 17th, which the head has not stored.
"""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from feederlens.agents.head.agent import HeadAgent
from feederlens.agents.meter.agent import MeterAgent
from feederlens.agents.protocol.roles import Roles
from feederlens.agents.runtime.agent import Settings
from feederlens.agents.storage.meter_state import MeterState
from feederlens.agents.storage.store import Store
from feederlens.network.reduction import tree_to_learn
from tests.feeders import chain


@pytest.mark.parametrize("stored", sorted(Path(__file__).parent.glob("format-*")), ids=lambda path: path.name)
def test_stored_state_opens_whole(stored, tmp_path):
    for name in ("head", "meter"):
        with closing(sqlite3.connect(tmp_path / f"{name}.sqlite")) as database:
            database.executescript((stored / f"{name}.sql").read_text())
    roles = Roles(tree_to_learn(chain(1), relearn=True))

    meter = MeterAgent(roles, "m1", Settings(), MeterState(tmp_path, "test", "m1"))
    learnt = HeadAgent(roles, Store(tmp_path, chain(1)), Settings()).job(0)()
    assert (meter.unstored_ticks, learnt.ticks) == (1, 16)
    for line in (*meter.own_lines(), *learnt.edge.model.lines, *learnt.joint.model.lines):
        assert (line.origin, line.impedance_ohm[0][0].real) == ("learnt", pytest.approx(0.2, rel=0.1))
