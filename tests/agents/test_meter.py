import gc
import pickle
from dataclasses import replace

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import feederlens
from feederlens.agents import outbox
from feederlens.agents.agent import Settings
from feederlens.agents.meter import MeterAgent
from feederlens.agents.meter_state import MeterState
from feederlens.agents.roles import Roles
from feederlens.agents.sources import meter_rows
from feederlens.broker.topics import Packet
from feederlens.estimation.methods import tree_to_learn
from tests.feeders import chain, path_error_pct, street, times, with_meters
from tests.network import Network

pytestmark = pytest.mark.filterwarnings("ignore::feederlens.FeederlensWarning")
LIMITED = street(max_import_a=15.0, max_export_a=5.0)


def only_from(readings, columns):
    keep = np.isin(range(readings.meters.voltage_v.shape[1]), columns)
    return with_meters(readings, voltage_v=np.where(keep, readings.meters.voltage_v, np.nan))


def test_currents_go_from_agent_to_agent_and_reach_the_head_as_its_own_meter_reads_them(
    street_truth, tmp_path
):
    network = Network(street(), tmp_path, relearn=False)
    network.play(street_truth[:16])
    (root,) = (role for role in network.roles.of.values() if role.parent is None)
    (packet,) = (each for each in network.sent if (each.sender, each.kind) == (root.meter, "currents"))
    layout = feederlens.agents.messages.currents_layout(len(root.lines))
    arrived = np.frombuffer(msgpack.unpackb(packet.payload)["rows"], layout)["current_a"][:, -1]
    head = street_truth.head[:16]
    assert arrived == pytest.approx(
        (head.active_power_w - 1j * head.reactive_power_var) / head.voltage_v, abs=0.01
    )


def test_hop_by_hop_intervals_equal_the_batch_ones(street_truth, tmp_path):
    sparse = only_from(street_truth[:50], [5, 7])
    sparse.meters.voltage_v[3, 5] += 30  # a contradiction
    network = Network(LIMITED, tmp_path, relearn=False)
    network.play(sparse)
    batch = feederlens.intervals(LIMITED, sparse).values
    low, high = network.intervals()
    assert np.isnan(low[3, 0])
    assert low == pytest.approx(batch["min_voltage_v"], abs=2e-4, nan_ok=True)
    assert high == pytest.approx(batch["max_voltage_v"], abs=2e-4, nan_ok=True)


def test_bounds_cross_a_line_only_once_it_is_learnt_and_then_hold(street_truth, tmp_path):
    network = Network(LIMITED, tmp_path)
    network.play(only_from(street_truth[:1], [5]))
    network.play(street_truth[1:500])
    network.learn()
    network.play(only_from(street_truth[500:], [5]))
    low, high = network.intervals()
    assert np.isnan(low[0, 0])
    assert ((low <= street_truth.meters.voltage_v) & (street_truth.meters.voltage_v <= high))[1:].all()


def test_lost_repeated_and_reordered_messages_change_nothing(street_truth, tmp_path):
    calm = Network(street(), tmp_path / "calm")
    rough = Network(street(), tmp_path / "rough", loss=0.2, repeats=0.2, delay_s=2)
    for network in (calm, rough):
        network.play(street_truth)
        network.wait(60)
    assert any(packet.kind.startswith("want:") for packet in rough.sent)
    assert [agent.own_lines() for agent in rough.meters.values()] == [
        a.own_lines() for a in calm.meters.values()
    ]
    stored = rough.head.store.readings(street_truth.time_ms)
    assert np.array_equal(stored.meters.stack(), street_truth.meters.stack())
    assert not any(agent.unstored_ticks for agent in rough.meters.values())


@pytest.mark.parametrize("dead", ["6", "1", "head"], ids=["a leaf", "the top carrier", "the head's meter"])
def test_a_dead_agent_is_waited_for_once_and_taken_back(dead, street_truth, tmp_path):
    network = Network(LIMITED, tmp_path, relearn=False, patience_s=5)
    network.down.add(dead)
    network.play(street_truth[:20], block=1)
    assert 5 < network.now <= 6
    low, high = network.intervals()
    true = street_truth.meters.voltage_v[:20, [meter.id != dead for meter, _ in LIMITED.connections]]
    assert ((low <= true) & (true <= high)).all()

    network.down.clear()
    network.play(street_truth[20:21])
    network.play(only_from(street_truth[21:22], []))  # only the head reads a voltage
    last = [network.published("intervals", meter.id)[-1]["status"][0] for meter in LIMITED.meters]
    assert {text for row in last for text in row} == {""}


def test_a_silent_meters_last_current_stands_in_without_spoiling_the_others(street_truth, tmp_path):
    values = street_truth.meters.stack()
    values[np.random.default_rng(0).random(values.shape[:2]) < 0.05] = np.nan
    network = Network(street(), tmp_path)
    network.play(replace(street_truth, meters=feederlens.Channels.unstack(values)))
    assert path_error_pct(network.learn().edge.model, street()).max() < 0.3


def test_memory_does_not_grow_with_time(chain_truth, tmp_path):
    network, sizes = Network(chain(), tmp_path, keep=1), []
    for round_ in range(7):
        network.play(replace(chain_truth, time=times(4800)[600 * round_ :][:600]))
        gc.collect()
        sizes.append(len(pickle.dumps(network.meters["m2"])))
    assert max(sizes[3:]) < 1.01 * sizes[2]


def test_with_the_head_down_it_goes_on_and_keeps_only_the_newest_readings(
    chain_truth, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(outbox, "KEPT_MS", 79 * 60_000)
    network = Network(chain(), tmp_path)
    network.down.add("")
    network.play(chain_truth[:160], block=20)
    assert network.meters["m4"].own_lines()[0].impedance_ohm[0][0] == pytest.approx(0.2 + 0.14j, rel=0.01)
    assert "ticks are lost" in caplog.text
    network.down.clear()
    network.wait(5)
    assert np.array_equal(network.head.store.latest_times_ms(1000), chain_truth.time_ms[60:160])


def test_a_restart_keeps_the_sums_and_the_unstored_readings_and_counts_nothing_twice(chain_truth, tmp_path):
    network = Network(chain(), tmp_path)
    network.down.add("")

    def restart():
        network.meters["m4"] = MeterAgent(
            network.roles, "m4", network.settings, MeterState(tmp_path, "test", "m4")
        )
        return network.meters["m4"]

    restart()
    network.play(chain_truth[:256])
    agent = restart()
    assert agent.own_lines()[0].impedance_ohm[0][0] == pytest.approx(0.2 + 0.14j, rel=1e-3)
    assert agent.read(meter_rows(chain(), chain_truth, "m4")[200:256], network.now) == []
    network.down.clear()
    network.wait(5)
    assert np.array_equal(
        network.head.store.readings(chain_truth.time_ms[:256]).meters.stack(),
        chain_truth.meters[:256].stack(),
    )


def test_another_meters_state_and_a_newer_format_are_refused_untouched(tmp_path):
    state = MeterState(tmp_path, "test", "m4")
    with pytest.raises(feederlens.InputError, match='state of "test/m4", not of "test/m3"'):
        MeterState(tmp_path, "test", "m3")
    state._database.execute("PRAGMA user_version = 2")
    with pytest.raises(feederlens.InputError, match="format 2, and needs a newer"):
        MeterState(tmp_path, "test", "m4")


def test_an_agent_with_another_feeder_file_is_not_believed(chain_truth, caplog):
    ours, theirs = (
        MeterAgent(Roles(tree_to_learn(chain(), relearn=relearn)), meter, Settings())
        for relearn, meter in ((True, "m3"), (False, "m4"))
    )
    (currents,) = (
        p for p in theirs.read(meter_rows(chain(), chain_truth[:1], "m4"), 0) if p.kind == "currents"
    )
    ours.receive(currents, 0)
    assert ours.dropped == 1
    assert "another feeder file" in caplog.text


@pytest.fixture(scope="module")
def talk(chain_truth, tmp_path_factory):
    """A network, and a sound packet of each kind with an agent that takes it."""
    network = Network(chain(), tmp_path_factory.mktemp("talk"), loss=0.1)
    network.play(chain_truth[:40])
    network.learn()
    samples = {}
    for packet in network.sent:
        for agent in (network.head, *network.meters.values()):
            if {(packet.sender, packet.kind), (None, packet.kind)} & set(agent.subscriptions):
                samples[packet.kind.split(":")[0]] = agent, packet
    del samples["status"]  # it is JSON
    assert sorted(samples) == [
        "bounds",
        "currents",
        "handover",
        "impedances",
        "readings",
        "stored",
        "sums",
        "want",
    ]
    return network, list(samples.values())


JUNK = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**63),
    st.floats(),
    st.text(max_size=5),
    st.binary(max_size=200),
    st.lists(st.integers(0, 9), max_size=3),
)


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_no_damaged_message_stops_an_agent(talk, data):
    network, samples = talk
    agent, packet = data.draw(st.sampled_from(samples))
    fields = msgpack.unpackb(packet.payload)
    key = data.draw(st.sampled_from(sorted(fields)))
    if isinstance(fields[key], bytes) and fields[key] and data.draw(st.booleans()):
        numbers = np.frombuffer(fields[key], "<f8").copy()
        numbers[data.draw(st.integers(0, len(numbers) - 1))] = data.draw(st.floats())
        fields[key] = numbers.tobytes()
    else:
        fields[key] = data.draw(JUNK)
    sent = agent.receive(replace(packet, payload=msgpack.packb(fields)), network.now)
    assert all(isinstance(each, Packet) for each in sent)


@pytest.mark.parametrize(
    "payload",
    [b"", b"\xc1", b"[]", b"\x91" * 5000, b"\xdb\xff\xff\xff\xff", b"\x81\x90\x01", bytes(2_000_000)],
    ids=range(7),
)
def test_a_malformed_message_is_counted_and_dropped_and_the_agent_goes_on(payload, chain_truth, tmp_path):
    network = Network(chain(), tmp_path)
    for agent in (network.head, network.meters["m2"]):
        for sender, kind in agent.subscriptions:
            network.send(agent.receive(Packet("m1" if sender is None else sender, kind, payload), 0))
        assert agent.dropped == len(agent.subscriptions)
    network.play(chain_truth[:64])
    network.wait(5)
    assert network.published("status", "m2")[-1]["dropped_messages"] == network.meters["m2"].dropped
    assert path_error_pct(network.learn().edge.model, chain()).max() < 0.5


def test_the_heads_meter_does_not_run_ahead_of_the_others(chain_truth, tmp_path):
    agent = Network(chain(), tmp_path).meters["head"]
    agent.read(meter_rows(chain(), chain_truth[:16], "head"), 0)
    assert agent.room == 0


def test_a_dead_child_does_not_cost_an_agent_its_healthy_parent(chain_truth, tmp_path, caplog):
    network = Network(chain(), tmp_path, patience_s=2)
    network.play(chain_truth[:1])
    network.wait(60)
    network.down.add("m4")
    network.play(chain_truth[1:3], block=1)
    assert {record.getMessage() for record in caplog.records} == {
        'No currents have come from "m4". Going on without them.'
    }
