"""What the client does in paho's place: reading plain messages, and pacing those to be confirmed."""

import asyncio
import random
from contextlib import asynccontextmanager

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from feederlens.agents.runtime.runner import alongside, until
from feederlens.broker import client, frames
from feederlens.broker.exchange import WINDOW
from feederlens.broker.link import Link
from feederlens.broker.topics import Packet
from tests.agents.provisioning.test_access import FIRST, NAME, SECOND, WAIT_S, site_in
from tests.broker.test_link import accept, held, link_to, publication_header, server
from tests.brokers import KINDS

CONFIRMED = b"\x32\x1a\x00\x13feederlens/v1/f/b/x\x00\x07one"  # MQTT 3.1.1, section 3.3, at QoS 1


async def published(reader):
    """The QoS of the next message, and its number if it has one. It must be under 128 bytes."""
    first, size = await reader.readexactly(2)
    body = await reader.readexactly(size)
    return first >> 1 & 3, body[2 + body[1] :][:2]


@pytest.mark.parametrize("seed", range(4))
def test_messages_of_all_sizes_come_whole_and_in_order_however_the_stream_is_cut(seed):
    rng = random.Random(seed)
    # With its topic, a payload of 107 bytes needs a second digit for its length, and of 16,363 a third.
    payloads = [rng.randbytes(size) for size in (0, 1, 106, 107, 300, 16_362, 16_363, 70_000)] * 3
    payloads += [b"one"] * 6
    rng.shuffle(payloads)
    stream = b"".join(
        CONFIRMED if each == b"one" else publication_header(len(each)) + each for each in payloads
    )

    async def serve(reader, writer):
        await accept(reader, writer)
        await until(lambda: link.connected)
        at = 0
        while at < len(stream):
            writer.write(stream[at : (at := at + rng.choice([1, 2, 3, 100, 5000, 40_000]))])
            await asyncio.sleep(0.001)
        await reader.readuntil(b"gone")

    async def run():
        nonlocal link
        async with server(serve) as address, held(link := link_to(address)) as arrived:
            await until(lambda: len(arrived) == len(payloads))
            assert arrived == [Packet("b", "x", each) for each in payloads]

    link = None
    asyncio.run(run())


def test_only_so_many_await_confirmation_and_a_broker_that_gives_none_is_left(monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT_S", 1)
    got = []

    async def serve(reader, writer):
        if got:
            return
        await accept(reader, writer)
        got.extend([await published(reader) for _ in range(1 + WINDOW)])
        writer.write(b"\x40\x02" + got[1][1])  # section 3.4
        got.append(await published(reader))
        got.append(await reader.read())

    async def run():
        async with server(serve) as address, held(link := link_to(address)):
            link.send([Packet("a", "x", b"", confirmed=False), *[Packet("a", "x", b"")] * 2 * WINDOW])
            await until(lambda: len(got) == WINDOW + 3)

    asyncio.run(run())
    assert [qos for qos, _ in got[:-1]] == [0] + [1] * (WINDOW + 1)
    assert got[-1] == b""


@pytest.mark.parametrize("qos", [0, 1])
@pytest.mark.parametrize("retain", [False, True])
def test_a_message_is_written_as_paho_writes_it(qos, retain):
    written, paho = [], Client(CallbackAPIVersion.VERSION2)
    paho._sock, paho._packet_queue = True, lambda _, data, *__: written.append(bytes(data))
    for size in (0, *range(118, 124), *range(16_374, 16_380), 1_000_000):
        paho._send_publish(258, "a/é".encode(), bytes(size), qos, retain)
        assert frames.message("a/é".encode(), bytes(size), 258 * qos, retain) == written[-1]
    paho._sock = None


def test_a_confirmation_counts_however_it_is_cut():
    got = []

    async def serve(reader, writer):
        await accept(reader, writer)
        while len(got) < 3 * WINDOW:
            got.append(confirmation := b"\x40\x02" + (await published(reader))[1])
            for part in (confirmation[: 1 + len(got) % 3], confirmation[1 + len(got) % 3 :]):
                writer.write(part)
                await asyncio.sleep(0.001)
        await reader.readuntil(b"gone")

    async def run():
        async with server(serve) as address, held(link := link_to(address)):
            link.send([Packet("a", "x", b"")] * 3 * WINDOW)
            await until(lambda: len(got) == 3 * WINDOW and link._serving.idle)
            assert link.connections == 1

    asyncio.run(run())


def test_what_a_full_socket_holds_up_goes_whole_and_in_order():
    rng, got = random.Random(0), []
    payloads = [rng.randbytes(size) for size in [900_000, 5, 20_000, 300] * 8]
    stream = b"".join(publication_header(len(each)) + each for each in payloads)

    async def serve(reader, writer):
        await accept(reader, writer)
        await until(lambda: link._serving and not link._serving.has_room)
        got.append(await reader.readexactly(len(stream)))
        await reader.readuntil(b"gone")

    async def run():
        nonlocal link
        async with server(serve) as address, held(link := link_to(address, "b")):
            link.send([Packet("b", "x", each, confirmed=False) for each in payloads])
            await until(lambda: got)

    link = None
    asyncio.run(run())
    assert got[0] == stream


def test_a_dozing_link_is_woken_by_enough_or_when_told():
    async def serve(reader, writer):
        await accept(reader, writer)
        writers.append(writer)
        await reader.readuntil(b"gone")

    async def run():
        async with server(serve) as address, held(link := link_to(address)) as arrived:
            await until(lambda: writers)
            writers[0].write(message := publication_header(100) + bytes(100))
            await until(lambda: arrived)
            for count, wake in ((1, lambda: writers[0].write(message)), (3, lambda: link.doze(0))):
                link.doze(2 * len(message))
                writers[0].write(message)
                await asyncio.sleep(0.1)
                assert len(arrived) == count
                wake()
                await until(lambda before=count: len(arrived) > before)

    writers = []
    asyncio.run(run())


def test_what_has_gathered_over_tls_comes_in_one_batch(tmp_path):
    site, batches, witnessed = site_in(tmp_path, "mosquitto"), [], []
    packets = [Packet(SECOND, "currents", bytes([number]), confirmed=False) for number in range(6)]

    def link_of(who, client_id, reads):
        return Link(site.address(who), client_id, NAME, reads, Packet(who, "status", b""))

    async def run():
        reader, witness = (link_of(FIRST, each, [(SECOND, "currents")]) for each in ("reader", "witness"))
        sender = link_of(SECOND, "sender", [])
        heard = {reader: batches.append, witness: witnessed.extend, sender: print}
        async with alongside(*(link.hold(lambda: None, hear) for link, hear in heard.items())):
            await until(lambda: all(link.connected for link in heard))
            reader.doze(10_000)
            for packet in packets:  # one by one, so that each is a record of its own
                sender.send([packet])
                await until(lambda sent=packet: witnessed and witnessed[-1].payload == sent.payload)
            await asyncio.sleep(0.5)
            reader.doze(0)
            await until(lambda: sum(map(len, batches)) == len(packets))

    with site.broker.running():
        asyncio.run(asyncio.wait_for(run(), WAIT_S))
    assert [len(batch) for batch in batches if batch] == [len(packets)]


@asynccontextmanager
async def answering(link):
    """It answers each message that says "ask". Gives what it has read, in a list for each waking."""
    batches = []

    def hear(packets):
        batches.append([each.payload for each in packets])
        link.send([link._will._replace(kind="intervals") for each in packets if each.payload == b"ask"])

    async with asyncio.timeout(WAIT_S), alongside(link.hold(lambda: None, hear)):
        await until(lambda: link._serving)
        yield batches


@pytest.mark.parametrize("kind", KINDS)
def test_the_confirmation_of_a_lone_answer_wakes_nobody_and_holds_up_nothing(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT_S", 2)
    site = site_in(tmp_path, kind)
    link = Link(site.address(FIRST), "a", NAME, [(SECOND, "currents")], Packet(FIRST, "status", b""))
    asker = Link(site.address(SECOND), "b", NAME, [], Packet(SECOND, "status", b""))

    async def run():
        async with answering(link) as batches, answering(asker):
            asker.send([Packet(SECOND, "currents", b"ask", confirmed=False)])
            await until(lambda: batches)
            await asyncio.sleep(2.5)
            assert link.connected and not link._serving.idle
            asker.send([Packet(SECOND, "currents", b"", confirmed=False)])
            await until(lambda: len(batches) == 2)
            assert link._serving.idle and link.connections == 1

    with site.broker.running():
        asyncio.run(run())


def test_a_broker_that_delivers_but_does_not_confirm_is_left_after_the_second_answer(monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT_S", 0.5)
    got, serving = [], asyncio.Event()

    async def serve(reader, writer):
        if got:
            return
        await accept(reader, writer)
        await serving.wait()
        for _ in range(2):
            writer.write(publication_header(3) + b"ask")
            got.append((await published(reader))[0])
        got.append(await reader.read())

    async def run():
        async with server(serve) as address, answering(link_to(address)):
            serving.set()
            await until(lambda: len(got) == 3)

    asyncio.run(run())
    assert got == [1, 1, b""]
