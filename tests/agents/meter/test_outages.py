"""Nothing lost: long outages, wrong clocks and a full disk."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from feederlens.agents.sources import meter_rows
from feederlens.agents.storage.timeline import Timeline
from tests.agent_network import Network, only_from
from tests.feeders import START, chain, times

pytestmark = pytest.mark.filterwarnings("ignore::feederlens.FeederlensWarning")
YEAR = np.timedelta64(365, "D")


def resistance(network, meter):
    return network.meters[meter].own_lines()[0].impedance_ohm[0][0].real


def stored(network, meter, time):
    column = int(meter[1:]) - 1
    return np.isfinite(network.head.store.readings(time.astype(np.int64)).meters.voltage_v[:, column])


@pytest.mark.parametrize("step_min", [1, 30])
def test_with_the_broker_down_for_days_it_keeps_a_week_and_catches_up(
    step_min, chain_truth, tmp_path, caplog
):
    network = Network(chain(), tmp_path, keep=2000)
    network.play(replace(chain_truth[:200], time=times(200) - np.timedelta64(200, "m")))
    time, size = times(10 * 1440 // step_min, step_min), []
    for meter, agent in network.meters.items():
        rows = np.resize(meter_rows(chain(), chain_truth, meter), len(time))
        rows["time_ms"] = time.astype(np.int64)
        for number, block in enumerate(np.split(rows, 40)):
            agent.read(block, network.now + 60 * number)  # and what it sends goes nowhere
            size.append(len(pickle.dumps(agent)) if meter == "m2" and number in (34, 39) else 0)
    if step_min == 1:
        assert max(size) < 1.02 * min(filter(None, size))
    network.now += 3000
    for agent in network.meters.values():
        network.send(agent.connected())
    network.wait(10)
    assert not any(agent.busy for agent in network.meters.values())
    assert network.published("intervals", "m2")[-1]["time"][-1].startswith(str(time[-1])[:16])
    network.wait(120)
    kept = stored(network, "m2", time)
    assert kept[time >= START + np.timedelta64(3, "D")].all()
    assert network.published("status", "m2")[-1]["lost_ticks"] == (~kept).sum() > 0
    assert "ticks are lost" in caplog.text
    assert resistance(network, "m2") == pytest.approx(0.2, rel=1e-3)


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("shift", [70 * YEAR, -26 * YEAR], ids=["far ahead", "the year 2000"])
def test_a_wrong_clock_costs_only_its_own_ticks(shift, restart, chain_truth, tmp_path):
    network = Network(chain(), tmp_path, states=True)
    network.down.add("")  # so that the buffer must hold
    network.play(chain_truth[:200])
    blind = only_from(chain_truth, [])

    def tick(at, wrong):
        for meter, agent in network.meters.items():
            rows = meter_rows(chain(), blind[at : at + 1], meter)
            rows["time_ms"] += shift // np.timedelta64(1, "ms") * (wrong and meter == "m2")
            network.send(agent.read(rows, network.now))
        network.wait(60)

    for at in range(200, 205):
        tick(at, wrong=True)
    last = network.published("intervals", "m4")[-1]
    assert (last["time"], last["status"]) == (["2026-01-05T03:24:00Z"], [[""]])  # from the head, past m2
    if restart:
        network.restart("m2")
    for at in range(205, 208):
        tick(at, wrong=False)
    assert network.published("intervals", "m2")[-1]["status"] == [[""]]
    assert not network.meters["m1"].condition()["standing_in_for"]
    assert resistance(network, "m2") == pytest.approx(0.2, rel=1e-3)
    assert network.meters["m2"].read(meter_rows(chain(), chain_truth[190:200], "m2"), network.now) == []
    network.down.clear()
    network.wait(70)
    watts = network.head.store.readings(chain_truth.time_ms[:208]).meters.active_power_w[:, 1]
    assert np.flatnonzero(np.isnan(watts)).tolist() == [200, 201, 202, 203, 204]


def test_no_tick_is_taken_twice_however_the_clock_jumps(chain_truth):
    rng, timeline, taken = np.random.default_rng(0), Timeline(), []
    row, minute = meter_rows(chain(), chain_truth[:1], "m1"), 0
    for _ in range(3000):
        minute += 1 if rng.random() < 0.95 else int(rng.integers(-500, 500))
        row["time_ms"] = 60_000 * minute
        taken += timeline.take(row)["time_ms"].tolist()
    assert len(set(taken)) == len(taken) > 500
    assert len(timeline.stretches) <= 32


def test_a_full_disk_is_said_once_and_made_up_for(chain_truth, tmp_path, caplog):
    network = Network(chain(1), tmp_path, states=True)
    readings = replace(chain_truth, meters=chain_truth.meters.unstack(chain_truth.meters.stack()[:, :1]))
    network.down.add("")
    network.play(readings[:20])
    agent = network.meters["m1"]
    database = agent._state._database
    database.execute("PRAGMA max_page_count = 1")  # which stops it at its present size
    network.play(readings[20:300], block=20)
    network.wait(5)
    assert caplog.text.count("cannot be written") == 1
    assert "full" in network.published("status", "m1")[-1]["disk"]
    (on_disk,) = database.execute("SELECT count(*) FROM unstored").fetchone()
    assert (agent.unstored_ticks, agent.uncommitted_ticks) == (300, 300 - on_disk)
    assert on_disk < 100

    database.execute("PRAGMA max_page_count = 1000000")
    network.play(readings[300:301])
    assert agent.uncommitted_ticks == 0
    assert network.restart("m1").unstored_ticks == 301


def test_in_private_mode_the_head_learns_from_sums_far_apart_and_gets_no_reading(chain_truth, tmp_path):
    network = Network(chain(), tmp_path, private=True)
    for start in range(0, 600, 20):
        network.play(chain_truth[start : start + 20], block=20)
        network.send(network.meters["m4"].report())  # as at each new connection
    assert not [packet for packet in network.sent if packet.kind == "readings"]
    assert (
        len({packet.payload for packet in network.sent if (packet.sender, packet.kind) == ("m4", "sums")})
        == 3
    )
    lines = network.learn().edge.model.lines
    assert [each.impedance_ohm[0][0].real for each in lines] == pytest.approx([0.2] * 4, rel=1e-3)
