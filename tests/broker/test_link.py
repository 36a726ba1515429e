"""The link against real brokers, and against a server that misbehaves."""

import asyncio
import logging
import tracemalloc
from contextlib import asynccontextmanager

import pytest

from feederlens import InputError
from feederlens.agents.runtime.runner import until
from feederlens.broker import client
from feederlens.broker.address import Address, parse_url
from feederlens.broker.backoff import Backoff
from feederlens.broker.credentials import Credentials
from feederlens.broker.link import Link
from feederlens.broker.topics import Packet
from tests.brokers import HOST, KINDS, real_broker

WAIT_S = 60
MIB = 2**20


def link_to(address, name="a", reads=((None, "x"),)):
    return Link(address, name, "f", reads, Packet(name, "status", b"gone"))


@asynccontextmanager
async def held(link):
    """Gives the list of what arrives."""
    arrived = []
    holding = asyncio.create_task(link.hold(lambda: None, arrived.extend))
    try:
        async with asyncio.timeout(WAIT_S):
            yield arrived
    finally:
        await link.close(holding)


@asynccontextmanager
async def server(serve):
    async def handle(reader, writer):
        await serve(reader, writer)
        writer.close()

    async with await asyncio.start_server(handle, HOST, 0) as listening:
        yield Address(HOST, listening.sockets[0].getsockname()[1])


async def accept(reader, writer):
    """MQTT 3.1.1, sections 3.2 and 3.9: accept the connection, and grant one subscription."""
    await reader.read(1000)
    writer.write(b"\x20\x02\x00\x00")
    writer.write(b"\x90\x03" + (await reader.read(1000))[2:4] + b"\x01")


def publication_header(size):
    """Section 3.3, at QoS 0, for a payload of this size."""
    name = b"feederlens/v1/f/b/x"
    left = 2 + len(name) + size
    digits = [left >> shift & 127 for shift in range(0, left.bit_length(), 7)]
    return bytes([0x30, *(digit | 128 for digit in digits[:-1]), digits[-1], 0, len(name)]) + name


def test_the_wait_doubles_with_jitter_up_to_ten_seconds_for_years():
    backoff = Backoff()
    waits = [backoff.wait_s(None) for _ in range(5000)]
    assert all(0.05 * 2**n <= waits[n] <= 0.1 * 2**n for n in range(7))
    assert 5 <= min(waits[7:]) < 5.5 and 9.5 < max(waits) <= 10


def test_a_quiet_link_pings_without_polling_and_notices_a_dead_broker(monkeypatch):
    monkeypatch.setattr(client, "KEEPALIVE_S", 1)
    events, looks, look = [], [], client.Client._keep_alive
    monkeypatch.setattr(client.Client, "_keep_alive", lambda self: looks.append(len(events)) or look(self))

    async def answer_one_ping(reader, writer):
        await accept(reader, writer)
        assert await reader.readexactly(2) == b"\xc0\x00"  # section 3.12
        events.append("ping")
        writer.write(b"\xd0\x00")
        events.append(await reader.read())

    async def run():
        async with server(answer_one_ping) as address, held(link := link_to(address)):
            await until(lambda: link.failure)
            assert link.connections == 1
            await until(lambda: len(events) > 1)

    asyncio.run(run())
    assert events[:2] == ["ping", b"\xc0\x00"]
    assert 1 <= looks.count(0) <= 3  # before the ping


def test_traffic_puts_off_the_ping_and_silence_after_it_still_brings_one(monkeypatch):
    monkeypatch.setattr(client, "KEEPALIVE_S", 2)
    monkeypatch.setattr(client, "RENEW_S", 0)
    first_bytes, woken, look = [], [], client.Client._keep_alive

    def noting_when_its_timer_ran_out(self):
        if self._quiet_timer and self._quiet_timer.when() <= self._loop.time() + 0.01:
            woken.append(len(first_bytes))
        look(self)

    monkeypatch.setattr(client.Client, "_keep_alive", noting_when_its_timer_ran_out)

    async def serve(reader, writer):
        await accept(reader, writer)
        while 0xC0 not in first_bytes:
            first, size = await reader.readexactly(2)
            await reader.readexactly(size)
            first_bytes.append(first)
            writer.write(publication_header(0))

    async def run():
        async with server(serve) as address, held(link := link_to(address)):
            for _ in range(12):
                link.send([Packet("a", "x", b"", confirmed=False)])
                await asyncio.sleep(0.2)
            await until(lambda: 0xC0 in first_bytes)

    asyncio.run(run())
    assert first_bytes[:13] == [0x30] * 12 + [0xC0]
    assert min(woken) == 12


def test_only_a_connection_that_lasts_resets_the_wait():
    backoff = Backoff()
    assert [backoff.wait_s(lasted_s) for lasted_s in [1, None] * 8][-2] >= 5
    assert not backoff.twin_suspected  # the broker was away in between
    assert backoff.wait_s(60) <= 0.1


@pytest.mark.parametrize("kind", KINDS)
def test_it_comes_back_after_a_killed_broker_and_sends_what_was_queued(kind):
    async def run(broker):
        link = link_to(parse_url(broker.url))
        async with held(link) as arrived:
            await until(lambda: link.connected)
            broker.kill()
            await until(lambda: link.failure)
            link.send([Packet("a", "x", b"queued")])
            broker.start()
            await until(lambda: arrived)
        assert (arrived[0], link.connections) == (Packet("a", "x", b"queued"), 2)

    with real_broker(kind) as broker:
        asyncio.run(run(broker))


@pytest.mark.parametrize("kind", KINDS)
def test_two_devices_with_one_id_are_told_so(kind, caplog):
    async def run(address):
        async with held(link_to(address)), held(link_to(address)):
            await until(lambda: "two devices run the same agent" in caplog.text, 0.05)

    with real_broker(kind) as broker:
        asyncio.run(run(parse_url(broker.url)))
    assert len([each for each in caplog.records if each.levelno >= logging.WARNING]) <= 8


@pytest.mark.parametrize("kind", KINDS)
def test_the_largest_message_passes_and_a_larger_one_does_not_cost_the_connection(kind, caplog):
    async def run(address):
        link = link_to(address)
        link.send([Packet("a", "x", bytes(MIB)), Packet("a", "x", bytes(MIB - 119))])
        async with held(link) as arrived:
            await until(lambda: arrived)
        assert (len(arrived[0].payload), link.connections, link.dropped) == (MIB - 119, 1, 1)

    with real_broker(kind) as broker:
        asyncio.run(run(parse_url(broker.url)))
    assert "over 1 MiB" in caplog.text


def test_an_oversized_message_is_skipped_without_being_held():
    async def serve(reader, writer):
        await accept(reader, writer)
        writer.write(publication_header(40 * MIB))
        for _ in range(640):
            writer.write(bytes(MIB // 16))
            await writer.drain()
        writer.write(publication_header(4) + b"next")
        await reader.read(1)

    async def run():
        async with server(serve) as address, held(link := link_to(address)) as arrived:
            await until(lambda: arrived)
            assert (arrived, link.connections, link.dropped) == ([Packet("b", "x", b"next")], 1, 1)

    tracemalloc.start()
    try:
        asyncio.run(run())
        assert tracemalloc.get_traced_memory()[1] < 2 * MIB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("size", "sent", "kept"), [(1_000_000, 20, 8), (10, 1500, 1000)])
def test_a_flood_fills_the_queues_only_so_far(size, sent, kept):
    async def serve(reader, writer):
        await accept(reader, writer)
        writer.write((publication_header(size) + bytes(size)) * sent)
        await reader.read(1)

    async def run():
        async with asyncio.timeout(WAIT_S), server(serve) as address, client.Client(address, "a") as unread:
            await unread.subscribe("x")
            await until(lambda: unread.dropped + len(unread.messages) == sent)
            assert len(unread.messages) == kept
            offline = link_to(address)
            offline.send([Packet("a", "x", bytes(size))] * sent)
            assert offline.dropped == sent - kept

    asyncio.run(run())


def test_a_server_that_never_answers_is_left_with_no_open_socket(monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT_S", 0.1)
    closed = []

    async def serve(reader, _):
        closed.append(await reader.read())

    async def run():
        async with server(serve) as address, held(link := link_to(address)):
            await until(lambda: closed)
            assert "did not answer" in link.failure

    asyncio.run(run())


def test_credentials_that_list_their_rights_show_a_mismatch_before_connecting(caplog):
    rights = Credentials(publish=("feederlens/v1/f/a/+",), subscribe=("feederlens/v1/f/b/x",))
    address = Address(HOST, 1, credentials=rights)
    link_to(address, "a", [("b", "x")])
    assert not caplog.text
    link_to(address, "a", [("b", "x"), (None, "x")])
    assert 'denies the subscription to "feederlens/v1/f/+/x".' in caplog.text
    with pytest.raises(InputError, match="another agent's"):
        link_to(address, "b")


def test_nats_sets_nothing_aside_when_several_kinds_come_at_once():
    """What it sets aside comes after `ack_wait`, which here is never."""
    packets = [Packet("b", kind, bytes([number])) for number in range(40) for kind in "xyz"]

    async def run(address):
        reader, sender = link_to(address, reads=[(None, kind) for kind in "xyz"]), link_to(address, "b", ())
        async with held(reader) as arrived, held(sender):
            await until(lambda: reader.connected and sender.connected)
            reader.doze(10_000)  # as a busy head, it acknowledges none for a while
            sender.send(packets)
            await asyncio.sleep(0.5)
            reader.doze(0)
            await until(lambda: len(arrived) == len(packets))
            assert set(arrived) == set(packets)

    with real_broker("nats") as broker:
        broker.config.write_text(broker.config.read_text().replace('ack_wait: "5s"', 'ack_wait: "1h"'))
        broker.restart()
        asyncio.run(run(parse_url(broker.url)))
