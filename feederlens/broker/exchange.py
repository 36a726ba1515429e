"""A client for an agent's traffic, which goes by callbacks and in batches, and mostly past paho."""

from __future__ import annotations

import asyncio
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import aiomqtt

from feederlens.broker import frames
from feederlens.broker.client import READ_BYTES, Client
from feederlens.broker.frames import Arrival

WINDOW = 20  # messages that await confirmation at once
MOST_DOZE_BYTES = 16_384  # well within any socket's buffer
RECORD_BYTES = 16_384  # the most that TLS gives at a time
CONFIRMATION_BYTES = 4
TLS_13_BYTES = 22  # that it adds to a record, at least (RFC 8446, section 5.2)


class Exchange(Client):
    """`serve` takes the place of `messages`, and `post` that of `publish`, which waits for each in turn."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._on_stir: Callable[[list[Arrival]], None] | None = None
        self._arrived: list[Arrival] = []  # by one read
        self._unsent = b""
        self._unconfirmed: set[int] = set()
        self._overdue: asyncio.TimerHandle | None = None
        self._answering = False  # a message that has just come
        self._doze_bytes = 0
        self._confirmation_bytes = CONFIRMATION_BYTES
        self._least_bytes = 1  # that the socket is set to wake for

    @property
    def has_room(self) -> bool:
        """For another `post`."""
        return len(self._unconfirmed) < WINDOW and not (self._watching or self._disconnected.done())

    @property
    def idle(self) -> bool:
        """Whether all that was posted has gone, and been confirmed if it was to be."""
        return not (self._unconfirmed or self._watching)

    async def serve(self, on_stir: Callable[[list[Arrival]], None]) -> None:
        """Call back with what has come, and whenever there may be room. It ends by raising."""
        self._on_stir, self._paho._handle_pubackcomp = on_stir, self._on_confirmation
        if isinstance(sock := self._paho._sock, ssl.SSLSocket) and sock.version() == "TLSv1.3":
            self._confirmation_bytes += TLS_13_BYTES
        early = [self._queue.get_nowait() for _ in range(self._queue.qsize())]
        try:
            on_stir([(each.topic.value.encode(), each.payload) for each in early])
            await asyncio.wait([self._disconnected])
        finally:
            self._on_stir = None
            if self._overdue:
                self._overdue.cancel()
        raise self._disconnected.exception() or aiomqtt.MqttError("it hung up")

    def post(self, topic: bytes, payload: bytes, confirmed: bool, retain: bool) -> None:
        """It may wait for `flush`.

        A lone answer to a message goes over a link that has just shown that it works. Its confirmation gets
        no deadline and no waking, and is read with whatever comes next.
        """
        number = 0
        if confirmed:
            if not self._overdue and (self._unconfirmed or not self._answering):
                self._overdue = self._loop.call_later(self.timeout, self._give_up)
                self.doze(self._doze_bytes)
            self._unconfirmed.add(number := self._paho._mid_generate())
        self._unsent += frames.message(topic, payload, number, retain)
        if len(self._unsent) >= RECORD_BYTES:
            self.flush()

    def flush(self) -> None:
        data, self._unsent, sock = self._unsent, b"", self._paho._sock
        if not (data and sock):
            return
        self._written_at = time.monotonic()
        try:
            if not self._paho._out_packet:
                data = data[sock.send(data) :]
        except OSError:  # paho will write again, and knows what to make of it
            pass
        if data:
            self._paho._packet_queue(frames.PUBLISH, data, 0, 1)  # at QoS 0 it would want a receipt
            self._write()

    def doze(self, size_bytes: int) -> None:
        """Leave what comes with the system until there is this much. With 0 it is read as it comes."""
        self._doze_bytes = size_bytes
        spared = self._confirmation_bytes if self._unconfirmed and not self._overdue else 0
        least = min(max(size_bytes, spared + 1), MOST_DOZE_BYTES)
        if least != self._least_bytes and (sock := self._paho._sock):
            self._least_bytes = least
            with suppress(OSError):  # Windows cannot
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, least)

    def _give_up(self) -> None:
        self._fail(aiomqtt.MqttError(f"it did not answer within {self.timeout:g} s"))

    def _gather(self) -> None:
        """TLS gives one record at a time, which is often one message."""
        sock, self._received, self._given = self._paho._sock, b"", 0
        try:
            if isinstance(sock, ssl.SSLSocket):
                while len(self._received) < READ_BYTES and (record := sock.read(RECORD_BYTES)):
                    self._received += record
            elif sock:
                self._received = sock.recv(READ_BYTES)
        except OSError:  # there is no more; or paho will read again, and knows what to make of it
            pass

    def _take_in(self) -> None:
        if not self._on_stir:
            super()._take_in()
            return
        if self._given >= len(self._received):
            self._gather()
        paho, awaited = self._paho, len(self._unconfirmed)
        while True:
            if self._received and not paho._in_packet["command"]:
                self._given = frames.read(self._received, self._given, self._arrived, self._unconfirmed)
                if self._given == len(self._received):
                    break
            if paho.loop_read() or self._given >= len(self._received):
                break
        if self._overdue and len(self._unconfirmed) < awaited:
            self._overdue.cancel()
            self._overdue = self._loop.call_later(self.timeout, self._give_up) if self._unconfirmed else None
        arrived, self._arrived = self._arrived, []
        self._answering = bool(arrived)
        self._on_stir(arrived)
        self._answering = False
        self.doze(self._doze_bytes)

    def _on_room(self) -> None:
        if self._on_stir:
            self._on_stir([])

    def _on_confirmation(self, _: str) -> int:
        """One that came in two parts."""
        self._unconfirmed.discard(int.from_bytes(self._paho._in_packet["packet"][:2]))
        return 0

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        if self._on_stir and not self._oversized:
            self._arrived.append((bytes(message._topic), message.payload))
        else:
            super()._on_message(client, userdata, message)
