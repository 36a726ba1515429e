"""One MQTT connection, which comes back by itself."""

from __future__ import annotations

import asyncio
import logging
import random
import socket
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

import aiomqtt

from feederlens.broker.address import Address
from feederlens.broker.topics import Packet, packet_from, topic

QOS = 1
MOST_QUEUED = 1000  # messages each way; agents ask again for what is dropped
RETRY_S = (0.1, 10.0)  # the first wait after a failure, and the longest
TIMEOUT_S = 20.0
KEEPALIVE_S = 30  # the broker publishes the last will after one and a half times this
FAREWELL_S = 2.0

log = logging.getLogger(__name__)
_client_log = logging.getLogger(f"{__name__}.client")
_client_log.disabled = True  # it repeats, for every message, what the link says once


class Link:
    def __init__(
        self,
        address: Address,
        client_id: str,
        feeder: str,
        subscriptions: Sequence[tuple[str | None, str]],
        will: Packet,
    ) -> None:
        self.address = address
        self.connected = False
        self.failure: str | None = None  # why there is no connection
        self._client_id = client_id
        self._feeder = feeder
        self._filters = [(topic(feeder, sender, kind), QOS) for sender, kind in subscriptions]
        self._will = will
        self._queue: deque[Packet] = deque(maxlen=MOST_QUEUED)
        self._queued = asyncio.Event()
        self._closing = False

    def send(self, packets: Sequence[Packet]) -> None:
        self._queue.extend(packets)
        self._queued.set()

    async def hold(self, on_connect: Callable[[], None], on_packet: Callable[[Packet], None]) -> None:
        """Stay connected until cancelled, or until `close` is called."""
        wait_s = RETRY_S[0]
        while not self._closing:
            try:
                async with self._client() as client:
                    if self._closing:
                        return
                    granted = await client.subscribe(self._filters)
                    if any(getattr(code, "is_failure", False) for code in granted):
                        raise aiomqtt.MqttError("it refused a subscription; see docs/agents.md on brokers")
                    self.connected, self.failure, wait_s = True, None, RETRY_S[0]
                    log.info("Connected to %s.", self.address)
                    on_connect()
                    await self._exchange(client, on_packet)
            except aiomqtt.MqttError as error:
                if self.failure is None and not self._closing:
                    log.warning("No connection to %s (%s). Trying again.", self.address, error)
                self.connected, self.failure = False, str(error)
                await asyncio.sleep(wait_s * random.uniform(0.5, 1))
                wait_s = min(2 * wait_s, RETRY_S[1])

    async def close(self, holding: asyncio.Task[None]) -> None:
        """Send what is queued and the will, which a broker keeps to itself after a clean disconnection."""
        self._closing = True
        self.send([self._will])
        if self.failure is None:  # also while it connects: aiomqtt leaks the socket if cancelled then
            await asyncio.wait([holding], timeout=FAREWELL_S)
        holding.cancel()
        with suppress(asyncio.CancelledError):
            await holding

    def _client(self) -> aiomqtt.Client:
        will = self._will
        return aiomqtt.Client(
            self.address.host,
            self.address.port,
            username=self.address.credentials.user,
            password=self.address.credentials.password,
            identifier=self._client_id + self.address.credentials.client_id_suffix,
            protocol=aiomqtt.ProtocolVersion.V311,
            will=aiomqtt.Will(topic(self._feeder, will.sender, will.kind), will.payload, QOS, will.retain),
            tls_context=self.address.credentials.tls_context() if self.address.tls else None,
            timeout=TIMEOUT_S,
            keepalive=KEEPALIVE_S,
            max_queued_incoming_messages=MOST_QUEUED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],  # or each hop takes 40 ms
            logger=_client_log,
        )

    async def _exchange(self, client: aiomqtt.Client, on_packet: Callable[[Packet], None]) -> None:
        async def receive() -> None:
            async for message in client.messages:
                on_packet(packet_from(message.topic.value, message.payload))

        async def publish() -> None:
            while self._queue or not self._closing:
                await self._queued.wait()
                self._queued.clear()
                while self._queue:
                    packet = self._queue.popleft()
                    name = topic(self._feeder, packet.sender, packet.kind)
                    await client.publish(name, packet.payload, QOS, packet.retain)

        tasks = [asyncio.create_task(receive()), asyncio.create_task(publish())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
