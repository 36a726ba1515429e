"""A meter's P1 port, on a serial port or behind a serial-to-network adapter."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, closing
from functools import partial

from feederlens.agents.sources.notices import Notices
from feederlens.agents.sources.samples import Device, Sample
from feederlens.agents.sources.serial_port import CHUNK_BYTES, SerialPort
from feederlens.agents.sources.spec import Spec
from feederlens.agents.sources.telegrams import Telegrams

BAUD = 115_200  # from DSMR 4 on


def p1_device(spec: Spec, notices: Notices) -> Device:
    connect = partial(_chunks, *spec.endpoint()) if spec.remote else SerialPort.of(spec, BAUD).chunks
    checked = spec.choice("checksum", ("required", "none")) != "none"

    async def samples() -> AsyncGenerator[Sample, None]:
        telegrams = Telegrams(notices, checked=checked)
        async with aclosing(connect()) as chunks:
            async for chunk in chunks:
                for sample in telegrams.feed(chunk):
                    yield sample

    return samples


async def _chunks(host: str, port: int) -> AsyncGenerator[bytes, None]:
    reader, writer = await asyncio.open_connection(host, port)
    with closing(writer):
        while chunk := await reader.read(CHUNK_BYTES):
            yield chunk
