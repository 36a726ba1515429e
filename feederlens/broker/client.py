"""An aiomqtt client that logs in, holds a bounded amount of what arrives, and says why it was turned away.

Neither aiomqtt nor paho has a public way to cap a message's size, or to hear of a connection that closes
before it is accepted. All reaching into them is here and in exchange.py, which tests/broker/ checks.
"""

from __future__ import annotations

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Awaitable
from typing import Any, Self, TypeVar, cast

import aiomqtt

from feederlens.broker.address import Address
from feederlens.broker.arrivals import MOST_QUEUED, Arrivals, Inbox
from feederlens.broker.refusals import TurnedAwayError, closed_at_once, reason

MOST_PACKET_BYTES = 2**20  # a message with its topic: NATS's default limit
READ_BYTES = 65_536  # more than a record of TLS, which would keep the rest out of the event loop's sight
TIMEOUT_S = 20.0
KEEPALIVE_S = 30  # the broker publishes the last will after one and a half times this
RENEW_S = 5.0  # traffic puts off the keep-alive's timer at most this often, which is cheaper than its waking
_HEADER_BYTES = 2 + 65_535 + 2  # the longest topic, its length, and the number that acknowledges it

T = TypeVar("T")

_quiet = logging.getLogger(__name__)
_quiet.disabled = True  # aiomqtt repeats, for every message, what its caller says once


class Client(aiomqtt.Client):
    """For one connection. Entering it raises `aiomqtt.MqttError` with a reason that a user can act on."""

    def __init__(
        self,
        address: Address,
        client_id: str,
        will: aiomqtt.Will | None = None,
        keepalive_s: int | None = None,
    ) -> None:
        credentials = address.credentials
        super().__init__(
            address.host,
            address.port,
            username=credentials.user,
            password=credentials.password,
            identifier=client_id + credentials.client_id_suffix,
            protocol=aiomqtt.ProtocolVersion.V311,
            will=will,
            tls_context=address.tls_context,
            timeout=TIMEOUT_S,
            keepalive=keepalive_s or KEEPALIVE_S,
            queue_type=Inbox,
            max_queued_incoming_messages=MOST_QUEUED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],  # or each hop takes 40 ms
            logger=_quiet,
        )
        self.dropped = 0  # messages that were too large, or found the queue full
        self._address, self._thread_id = address, threading.get_ident()
        self._oversized = False  # the packet that is being read
        self._read_at = self._written_at = self._pinged_at = self._quiet_since = time.monotonic()
        self._quiet_timer: asyncio.TimerHandle | None = None
        self._watching = False  # for room in the socket
        self._received = b""  # and not yet given to paho, from `_given` on
        self._given = 0
        self._paho = cast(Any, self._client)
        self._read_socket, self._paho._sock_recv = self._paho._sock_recv, self._read

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except aiomqtt.MqttError as error:
            self._paho._sock_close()  # aiomqtt leaves it open when the broker does not answer
            answered = isinstance(error, TurnedAwayError | aiomqtt.MqttCodeError)
            raise (TurnedAwayError if answered else aiomqtt.MqttError)(reason(error, self._address)) from None

    async def __aexit__(self, *failure: Any) -> None:
        try:
            if not isinstance(failure[1], aiomqtt.MqttError):  # a goodbye on a dead link only times out
                await super().__aexit__(*failure)
        finally:
            self._paho._sock_close()
            if self._disconnected.done() and not self._disconnected.cancelled():
                self._disconnected.exception()  # or asyncio logs it as never retrieved

    @property
    def messages(self) -> Arrivals:
        return Arrivals(self, cast(Inbox, self._queue), self._disconnected)

    def _fail(self, error: Exception) -> None:
        if not self._disconnected.done():
            self._disconnected.set_exception(error)

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:
        """aiomqtt's own waits on after the connection is lost, and on Python 3.11 can lose a cancellation."""
        waiting, seconds = asyncio.ensure_future(fut), timeout or self.timeout
        either: list[asyncio.Future[Any]] = [waiting, self._disconnected]
        try:
            await asyncio.wait(either, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
            if waiting.done():
                return waiting.result()
            lost = self._disconnected.done()
            raise aiomqtt.MqttError("it hung up" if lost else f"it did not answer within {seconds:g} s")
        finally:
            waiting.cancel()

    async def _misc_loop(self) -> None:
        """The keep-alive. aiomqtt's own wakes every second, and paho does not see all the traffic."""
        self._keep_alive()
        try:
            await asyncio.Future()
        finally:
            if self._quiet_timer:
                self._quiet_timer.cancel()
            self._quiet_timer = None

    def _keep_alive(self) -> None:
        """Ping or give up if it is time to, and set the timer for when it will be."""
        now, keepalive_s = time.monotonic(), self._paho.keepalive
        unanswered = self._read_at < self._pinged_at
        since = self._pinged_at if unanswered else min(self._read_at, self._written_at)
        if now >= since + keepalive_s:
            if unanswered:
                self._fail(aiomqtt.MqttError(f"it did not answer within {keepalive_s} s"))
                return
            self._paho._send_pingreq()
            self._written_at = self._pinged_at = since = now
        if self._quiet_timer:
            self._quiet_timer.cancel()
        self._quiet_since = since
        self._quiet_timer = self._loop.call_later(since + keepalive_s - now, self._keep_alive)

    def _read(self, count: int) -> bytes:
        """paho gathers a whole packet, of up to 256 MB. Of one too large, let it keep only the header."""
        packet = self._paho._in_packet
        if packet["have_remaining"]:
            self._oversized = packet["remaining_length"] > MOST_PACKET_BYTES
            del packet["packet"][_HEADER_BYTES if self._oversized else MOST_PACKET_BYTES :]
        if self._given >= len(self._received):  # paho would ask the system three times or more for each
            self._received, self._given = self._read_socket(READ_BYTES), 0
        start, self._given = self._given, self._given + count
        return self._received[start : self._given]

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_reader(sock.fileno(), self._on_readable)
                self._misc_task = self._loop.create_task(self._misc_loop())

        self._loop.call_soon_threadsafe(watch)

    def _take_in(self) -> None:
        while not self._paho.loop_read() and self._given < len(self._received):
            pass

    def _on_room(self) -> None:
        """In the socket, for more to be written."""

    def _on_readable(self) -> None:
        self._read_at = time.monotonic()
        try:
            self._take_in()
            if self._quiet_timer and min(self._read_at, self._written_at) > self._quiet_since + RENEW_S:
                self._keep_alive()
        except Exception as error:
            self._fail(error)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt's own watches the socket's number a moment later, when it may be closed or another's."""
        if threading.get_ident() != self._thread_id:  # the thread that connects
            self._loop.call_soon_threadsafe(self._on_writable)
        elif not self._watching:
            self._loop.call_soon(self._on_writable)

    def _on_writable(self) -> None:
        try:
            self._write()
            self._on_room()
        except Exception as error:
            self._fail(error)

    def _write(self) -> None:
        """A socket nearly always has room, and watching it takes longer than writing."""
        self._written_at = time.monotonic()
        self._paho.loop_write()
        if (sock := self._paho.socket()) and self._paho.want_write() and not self._watching:
            self._watching = True
            self._loop.add_writer(sock.fileno(), self._on_writable)

    def _on_socket_unregister_write(self, client: Any, userdata: Any, sock: Any) -> None:
        if self._watching:
            self._watching = False
            self._loop.remove_writer(sock.fileno())

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        before = self._queue.qsize()
        if not self._oversized:
            super()._on_message(client, userdata, message)
        self.dropped += self._queue.qsize() == before

    def _on_disconnect(self, *event: Any, **named: Any) -> None:
        if not self._connected.done():  # aiomqtt would wait out its timeout
            self._connected.set_exception(TurnedAwayError(closed_at_once(self._address)))
        super()._on_disconnect(*event, **named)
