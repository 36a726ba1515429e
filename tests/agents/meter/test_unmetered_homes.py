"""Agents on a street where some homes have no meter, and so no agent. OpenDSS makes the truth."""

from dataclasses import replace

import numpy as np
import pytest

from feederlens import InputError, replay
from feederlens.agents.protocol.roles import Roles, fingerprint
from feederlens.network.reduction import reduce
from tests.agent_network import Network
from tests.feeders import chain, street, without_meters


def test_a_metered_agent_carries_the_lines_above_a_home_with_no_meter(chain_truth, tmp_path):
    grid, readings = without_meters(chain(), chain_truth[:8], "m1", "m4")
    network = Network(grid, tmp_path, relearn=False)
    assert {meter: role.lines for meter, role in network.roles.of.items()} == {
        "head": (),
        "m2": (1, 0),
        "m3": (2,),
    }
    assert network.roles.unmetered == {0: [0], 2: [3]}
    network.play(readings, 1)
    (low_v, high_v) = (
        np.ravel([each[name] for each in network.published("intervals", "m3")])
        for name in ("min_voltage_v", "max_voltage_v")
    )
    true_v = chain_truth.meters.voltage_v[:8, 2]
    assert ((low_v <= true_v) & (true_v <= high_v)).all()
    assert list(network.head.health(0.0)) == ["head", "m2", "m3"]


def test_such_a_home_has_no_agent_and_changes_the_fingerprint():
    grid = chain()
    marked = replace(grid, meters=(*grid.meters[:3], replace(grid.meters[3], metered=False)))
    assert fingerprint(reduce(marked)) != fingerprint(reduce(grid))
    with pytest.raises(InputError, match='"m4" has metered = false in the feeder file, so it has no agent'):
        Roles(reduce(marked)).require("m4")


@pytest.mark.parametrize("relearn", [False, True])
def test_a_replay_gives_such_homes_likely_voltages_and_no_warning(street_truth, relearn):
    ids = street().meters[0].id, street().meters[-1].id
    grid, readings = without_meters(street(max_import_a=80.0, max_export_a=80.0), street_truth[:300], *ids)
    found = replay(grid, readings, relearn=relearn)
    assert not any("Power is missing" in note for note in found.notes)
    assert set(found.intervals.status[:, 0]) == {"no meter"}
    assert set(found.voltages.status[:, 0]) == {"no meter: a likely load stands in"}
    error_v = found.voltages.values["voltage_v"] - street_truth.meters.voltage_v[:300]
    assert np.sqrt(np.mean(error_v**2)) < 0.5
