"""The link against real brokers, and its waits between attempts."""

import logging

import paho.mqtt.publish
import pytest

from feederlens import InputError
from feederlens.agents.runtime.runner import until
from feederlens.broker.address import Address, parse_url
from feederlens.broker.backoff import Backoff
from feederlens.broker.credentials import Credentials
from feederlens.broker.topics import Packet, topic
from tests.broker.scripted import MIB, held, link_to
from tests.brokers import HOST, KINDS, real_broker


def test_the_wait_doubles_with_jitter_up_to_ten_seconds_for_years():
    backoff = Backoff()
    waits = [backoff.wait_s(None) for _ in range(5000)]
    assert all(0.05 * 2**n <= waits[n] <= 0.1 * 2**n for n in range(7))
    assert 5 <= min(waits[7:]) < 5.5 and 9.5 < max(waits) <= 10


def test_only_a_connection_that_lasts_resets_the_wait():
    backoff = Backoff()
    assert [backoff.wait_s(lasted_s) for lasted_s in [1, None] * 8][-2] >= 5
    assert not backoff.twin_suspected  # the broker was away in between
    assert backoff.wait_s(60) <= 0.1


@pytest.mark.parametrize("kind", KINDS)
async def test_it_comes_back_after_a_killed_broker_and_sends_what_was_queued(kind):
    with real_broker(kind) as broker:
        link = link_to(parse_url(broker.url))
        async with held(link) as arrived:
            await until(lambda: link.connected)
            broker.kill()
            await until(lambda: link.failure)
            link.send([Packet("a", "x", b"queued")])
            broker.start()
            await until(lambda: arrived)
        assert (arrived[0], link.connections) == (Packet("a", "x", b"queued"), 2)


@pytest.mark.parametrize("kind", KINDS)
async def test_two_devices_with_one_id_are_told_so(kind, caplog):
    with real_broker(kind) as broker:
        address = parse_url(broker.url)
        async with held(link_to(address)), held(link_to(address)):
            await until(lambda: "two devices run the same agent" in caplog.text, 0.05)
    assert len([each for each in caplog.records if each.levelno >= logging.WARNING]) <= 8


@pytest.mark.parametrize("kind", KINDS)
async def test_the_largest_message_passes_and_a_larger_one_does_not_cost_the_connection(kind, caplog):
    with real_broker(kind) as broker:
        address = parse_url(broker.url)
        link = link_to(address)
        link.send([Packet("a", "x", bytes(MIB)), Packet("a", "x", bytes(MIB - 119))])
        async with held(link) as arrived:
            await until(lambda: arrived)
        assert (len(arrived[0].payload), link.connections, link.dropped) == (MIB - 119, 1, 1)
    assert "over 1 MiB" in caplog.text


@pytest.mark.parametrize(("size", "sent", "kept"), [(1_000_000, 20, 8), (10, 1500, 1000)])
def test_with_no_connection_the_queue_fills_only_so_far(size, sent, kept):
    link = link_to(Address(HOST, 1))
    link.send([Packet("a", "x", bytes(size))] * sent)
    assert link.dropped == sent - kept


def test_credentials_that_list_their_rights_show_a_mismatch_before_connecting(caplog):
    rights = Credentials(publish=("feederlens/v1/f/a/+",), subscribe=("feederlens/v1/f/b/x",))
    address = Address(HOST, 1, credentials=rights)
    link_to(address, "a", [("b", "x")])
    assert not caplog.text
    link_to(address, "a", [("b", "x"), (None, "x")])
    assert 'denies the subscription to "feederlens/v1/f/+/x".' in caplog.text
    with pytest.raises(InputError, match="another agent's"):
        link_to(address, "b")


async def test_nats_sets_nothing_aside_when_several_kinds_come_at_once():
    """What it sets aside comes after `ack_wait`, which here is never."""
    packets = [Packet("b", kind, bytes([number])) for number in range(40) for kind in "xyz"]

    messages = [(topic("f", "b", each.kind), each.payload, 1) for each in packets]
    with real_broker("nats") as broker:
        broker.config.write_text(broker.config.read_text().replace('ack_wait: "5s"', 'ack_wait: "1h"'))
        broker.restart()
        reader = link_to(parse_url(broker.url), reads=[(None, kind) for kind in "xyz"])
        async with held(reader) as arrived:
            await until(lambda: reader.connected)
            # This blocks the event loop, so that the reader, like a busy head, acknowledges none meanwhile.
            paho.mqtt.publish.multiple(messages, HOST, broker.port, "b")
            await until(lambda: len(arrived) == len(packets))
    assert set(arrived) == set(packets)
