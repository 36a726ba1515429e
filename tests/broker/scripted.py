"""A server on loopback that plays a broker's part byte by byte, and a link to it."""

import asyncio
from contextlib import asynccontextmanager, closing, suppress

from feederlens.broker.address import Address
from feederlens.broker.link import Link
from feederlens.broker.topics import Packet
from tests.brokers import HOST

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
async def server(serve, tls=None):
    async def handle(reader, writer):
        with closing(writer), suppress(ConnectionError, asyncio.IncompleteReadError):
            await serve(reader, writer)

    async with await asyncio.start_server(handle, HOST, 0, ssl=tls) as listening:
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


async def published(reader):
    """The QoS of the next message, and its number if it has one. It must be under 128 bytes."""
    first, size = await reader.readexactly(2)
    body = await reader.readexactly(size)
    return first >> 1 & 3, body[2 + body[1] :][:2]
