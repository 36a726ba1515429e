"""An agent that is woken only when as much has come as it expects."""

from collections import defaultdict
from random import Random

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from feederlens import simulate
from feederlens.agents.sources import meter_rows
from feederlens.broker.topics import Packet, framing_bytes, topic
from feederlens.simulator.physics.streets import street
from tests.agent_network import Network

FEEDER = street(20, 0)


def on_the_wire(packet):
    """As paho writes it."""
    written, client = [], Client(CallbackAPIVersion.VERSION2)
    client._sock, client._packet_queue = True, lambda _, data, *__: written.append(len(data))
    client.publish(topic(FEEDER.name, packet.sender, packet.kind), packet.payload)
    client._sock = None
    return written[0]


class Dozing(Network):
    wakes = 0

    def __init__(self, *arguments, **named):
        super().__init__(*arguments, **named)
        self.gathered = defaultdict(list)

    def _arrived(self):
        for reader, packets in super()._arrived().items():
            self.gathered[reader] += packets
        woken = {
            reader: packets
            for reader, packets in self.gathered.items()
            if sum(map(on_the_wire, packets)) >= self.meters.get(reader, self.head).awaited_bytes
        }
        self.wakes += len(woken)
        return {reader: self.gathered.pop(reader) for reader in woken}


@pytest.fixture(scope="module")
def minutes():
    return simulate(FEEDER, days=0.01).readings


def test_a_message_is_expected_a_byte_short_at_most_and_never_too_long():
    for size in range(300):
        packet = Packet("Müller 3/a", "currents", bytes(size))
        expected = size + framing_bytes(FEEDER.name, *packet[:2])
        assert on_the_wire(packet) == expected + (expected - 2 > 127)  # its length then takes a second digit


def test_it_is_woken_less_often_and_no_later(minutes, tmp_path):
    network = Dozing(FEEDER, tmp_path)
    network.play(minutes[:1])
    first, network.wakes = network.wakes, 0
    network.play(minutes[1:11], block=1)
    assert network.now == 0
    assert network.wakes / 10 < 0.8 * first


@pytest.mark.parametrize("seed", range(3))
def test_no_agents_wait_for_each_other_in_whatever_order_they_read(seed, minutes, tmp_path):
    network, rng = Dozing(FEEDER, tmp_path), Random(seed)
    for tick in range(12):
        for agent in rng.sample(list(network.meters.values()), len(network.meters)):
            network.send(agent.read(meter_rows(FEEDER, minutes[tick : tick + 1], agent.sender), network.now))
            network.wait(0)
        assert network.now == 0 and not any(agent.busy for agent in network.meters.values())


@pytest.mark.parametrize("dead", ["house-1", "house-7", "house-20", "head"])
def test_a_death_costs_a_few_seconds_once_and_changes_no_interval(dead, minutes, tmp_path):
    both = [kind(FEEDER, tmp_path / kind.__name__, relearn=False) for kind in (Network, Dozing)]
    for network in both:
        network.play(minutes[:2], block=1)
        network.down.add(dead)
        network.play(minutes[2:4], block=1)
        settled_at = network.now
        network.play(minutes[4:8], block=1)
        assert network.now == settled_at
    assert both[1].now <= both[0].now + 6
    for meter in FEEDER.meters:
        assert both[0].published("intervals", meter.id) == both[1].published("intervals", meter.id)
