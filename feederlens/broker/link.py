"""One MQTT connection, which comes back by itself, on the next node if the broker is a cluster."""

from __future__ import annotations

import asyncio
import logging
import time
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

import aiomqtt

from feederlens.broker.address import Address
from feederlens.broker.arrivals import MOST_QUEUED, MOST_QUEUED_BYTES
from feederlens.broker.backoff import STEADY_S, Backoff
from feederlens.broker.client import MOST_PACKET_BYTES
from feederlens.broker.exchange import Exchange
from feederlens.broker.frames import Arrival
from feederlens.broker.refusals import TurnedAwayError
from feederlens.broker.topics import Packet, covered, packet_from, topic
from feederlens.errors import InputError, named

QOS = 1
FAREWELL_S = 2.0
RESUBSCRIBE_S = (1.0, 600.0)  # the first wait after a subscription is refused, and the longest
FRAMING_BYTES = 100  # of MQTT around a topic and a payload, and the header that NATS adds
MOST_REASONS = 8  # logged in one outage
TWIN = "it keeps closing a working connection, as it does when two devices run the same agent"

log = logging.getLogger(__name__)


class Link:
    def __init__(
        self,
        address: Address,
        client_id: str,
        feeder: str,
        subscriptions: Sequence[tuple[str | None, str]],
        will: Packet,
        keepalive_s: int | None = None,
    ) -> None:
        self._nodes = deque([address, *address.others])
        self._nodes.rotate(zlib.crc32(client_id.encode()) % len(self._nodes))  # so that clients spread out
        self.connected = False
        self.failure: str | None = None  # why there is no connection
        self.connections = 0
        self.dropped = 0  # messages either way that were too large, or found a queue full
        self._client_id = client_id
        self._feeder = feeder
        self._filters = [topic(feeder, sender, kind) for sender, kind in subscriptions]
        self._origins = {
            name.encode(): (sender, kind)
            for name, (sender, kind) in zip(self._filters, subscriptions, strict=True)
            if sender is not None and "+" not in kind
        }
        self._will, self._keepalive_s = will, keepalive_s
        self._queue: deque[tuple[bytes, Packet]] = deque()  # with their topics
        self._queued_bytes = 0
        self._serving: Exchange | None = None
        self._finished = asyncio.Event()  # with closing
        self._closing = False
        self._told: set[str] = set()  # since the last steady connection
        self._check_rights()

    @property
    def address(self) -> Address:
        """The node that it is connected to, or tries next."""
        return self._nodes[0]

    def send(self, packets: Sequence[Packet]) -> None:
        for packet in packets:
            name = self._topic(packet).encode()
            if len(packet.payload) + len(name) + FRAMING_BYTES > MOST_PACKET_BYTES:
                self.dropped += 1  # a broker would close the connection, each time that it was sent
                self._tell(f"A message of kind {packet.kind} is over 1 MiB, and was not sent.")
                continue
            self._queue.append((name, packet))
            self._queued_bytes += len(packet.payload)
            while len(self._queue) > MOST_QUEUED or self._queued_bytes > MOST_QUEUED_BYTES:
                self._oldest()
                self.dropped += 1
        self._post()

    def doze(self, size_bytes: int) -> None:
        if self._serving:
            self._serving.doze(0 if self._closing else size_bytes)

    async def hold(self, on_connect: Callable[[], None], on_packets: Callable[[list[Packet]], None]) -> None:
        """Stay connected until cancelled, or until `close` is called. Packets come in batches."""
        backoff = Backoff()
        while not self._closing:
            since = None
            try:
                async with self._client() as client:
                    if self._closing:
                        return
                    since = time.monotonic()
                    refused = await self._subscribe(client, self._filters)
                    self.connected, self.failure = True, None
                    self.connections += 1
                    if not backoff.twin_suspected:
                        log.info("Connected to %s.", self.address)
                    on_connect()
                    await self._exchange(client, on_packets, refused)
            except aiomqtt.MqttError as error:
                lasted_s = None if since is None else time.monotonic() - since
                wait_s = backoff.wait_s(lasted_s, turned_away=isinstance(error, TurnedAwayError))
                if lasted_s is not None and lasted_s >= STEADY_S:
                    self._told.clear()
                lost = TWIN if backoff.twin_suspected else "the connection was lost"
                self.connected, self.failure = False, str(error) if since is None else lost
                if not self._closing:
                    self._tell(f"No connection to {self.address} ({self.failure}). Trying again.")
                    self._nodes.rotate(-1)
                    await asyncio.sleep(wait_s)
            finally:
                self.connected = False

    async def close(self, holding: asyncio.Task[None]) -> None:
        """Send what is queued and the will, which a broker keeps to itself after a clean disconnection."""
        self._closing = True
        self.doze(0)
        self.send([self._will])
        if self.failure is None:  # also while it connects: aiomqtt leaks the socket if cancelled then
            await asyncio.wait([holding], timeout=FAREWELL_S)
        holding.cancel()
        with suppress(asyncio.CancelledError):
            await holding

    def _check_rights(self) -> None:
        """No broker tells of a publication that it denies, and Mosquitto tells of no subscription either."""
        may, own = self.address.credentials, self._topic(self._will)
        if may.publish is not None and not covered(own, may.publish):
            raise InputError(
                f"These credentials are another agent's: they publish {named(may.publish)}, not {own}."
            )
        if may.subscribe is not None:
            self._denied([each for each in self._filters if not covered(each, may.subscribe)])

    async def _subscribe(self, client: Exchange, filters: list[str]) -> list[str]:
        """Gives those that the broker refused."""
        codes = await client.subscribe([(each, self._qos(each)) for each in filters]) if filters else []
        failed = [getattr(code, "is_failure", False) for code in codes]
        self._denied(refused := [each for each, failure in zip(filters, failed, strict=False) if failure])
        return refused

    def _qos(self, subscription: str) -> int:
        """A clean session keeps nothing across connections at any QoS, and agents ask for what they miss.

        At 1 each message costs an acknowledgement, and NATS makes a consumer: slowly, in a cluster
        with a node down. It is worth that only where it paces many senders to one reader. And only the first
        of those gets it: NATS lets each fill the client's whole window, and holds up the excess for seconds.
        """
        paced = next((each for each in self._filters if "+" in each), None)
        return QOS if subscription == paced and len(self._nodes) == 1 else 0

    async def _insist(self, client: Exchange, refused: list[str]) -> None:
        """Until cancelled. A cluster that is choosing a leader refuses as it would for want of rights."""
        wait_s = RESUBSCRIBE_S[0]
        while refused:
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, RESUBSCRIBE_S[1])
            if not (refused := await self._subscribe(client, refused)):
                log.info("%s now allows every subscription.", self.address)
        await asyncio.Future()

    def _denied(self, filters: list[str]) -> None:
        """It carries on, so that its readings still reach the head while a new feeder file goes round."""
        if filters:
            self._tell(
                f"{self.address} denies the subscription to {named(filters)}. Its rules may be for "
                "another feeder file or mode, or it may allow too few subscriptions: see docs/deploy.md."
            )

    def _tell(self, text: str) -> None:
        if text not in self._told and len(self._told) < MOST_REASONS:
            self._told.add(text)
            log.warning("%s", text)

    def _topic(self, packet: Packet) -> str:
        return topic(self._feeder, packet.sender, packet.kind)

    def _oldest(self) -> tuple[bytes, Packet]:
        name, packet = self._queue.popleft()
        self._queued_bytes -= len(packet.payload)
        return name, packet

    def _client(self) -> Exchange:
        will = aiomqtt.Will(self._topic(self._will), self._will.payload, QOS, self._will.retain)
        return Exchange(self.address, self._client_id, will, self._keepalive_s)

    def _post(self) -> None:
        if (client := self._serving) is None:
            return
        while self._queue and client.has_room:
            name, packet = self._oldest()
            client.post(name, packet.payload, packet.confirmed, packet.retain)
        client.flush()
        if self._closing and not self._queue and client.idle:
            self._finished.set()

    async def _exchange(
        self, client: Exchange, on_packets: Callable[[list[Packet]], None], refused: list[str]
    ) -> None:
        def stir(arrived: list[Arrival]) -> None:
            self._serving = client
            self.dropped, client.dropped = self.dropped + client.dropped, 0
            if arrived:
                on_packets(
                    [
                        Packet(*origin, payload)
                        if (origin := self._origins.get(name))
                        else packet_from(name.decode(errors="replace"), payload)
                        for name, payload in arrived
                    ]
                )
            if self._queue or self._closing:
                self._post()

        work = client.serve(stir), self._finished.wait(), self._insist(client, refused)
        tasks = [asyncio.create_task(each) for each in work]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            self._serving = None
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
