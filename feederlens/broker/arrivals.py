"""What comes from a broker: how much of it is held, and a quick way to it."""

from __future__ import annotations

import asyncio
from typing import Any

import aiomqtt

MOST_QUEUED = 1000  # messages each way; agents ask again for what is dropped
MOST_QUEUED_BYTES = 8 * 2**20  # each way


class Inbox(asyncio.Queue[aiomqtt.Message]):
    def __init__(self, maxsize: int) -> None:
        super().__init__(maxsize)
        self.size_bytes = 0
        self.stirred = asyncio.Event()  # by a message, or the connection's end

    def put_nowait(self, item: aiomqtt.Message) -> None:
        if self.size_bytes + len(item.payload) > MOST_QUEUED_BYTES:
            raise asyncio.QueueFull
        super().put_nowait(item)
        self.size_bytes += len(item.payload) + len(item.topic.value)
        self.stirred.set()

    def get_nowait(self) -> aiomqtt.Message:
        item = super().get_nowait()
        self.size_bytes -= len(item.payload) + len(item.topic.value)
        return item


class Arrivals(aiomqtt.MessagesIterator):
    """aiomqtt's own makes a task for each message, which takes longer than an agent's work on it."""

    def __init__(self, client: aiomqtt.Client, inbox: Inbox, ended: asyncio.Future[Any]) -> None:
        super().__init__(client)
        self._inbox, self._ended = inbox, ended
        ended.add_done_callback(lambda _: inbox.stirred.set())

    async def __anext__(self) -> aiomqtt.Message:
        while self._inbox.empty():
            if self._ended.done():
                raise aiomqtt.MqttError("it hung up")
            self._inbox.stirred.clear()
            await self._inbox.stirred.wait()
        return self._inbox.get_nowait()
