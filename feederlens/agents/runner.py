"""Joins an agent to MQTT and to the clock."""

from __future__ import annotations

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from feederlens.agents.agent import Agent
from feederlens.broker.address import Address
from feederlens.broker.link import Link
from feederlens.broker.topics import Packet, topic

TIMER_S = 0.25  # how often deadlines are looked at; messages are handled as they come
IDLE_S = 5.0  # and how often while there are none: waking up costs a gateway more than its ticks do
POLL_S = 0.005

T = TypeVar("T")


class Runner:
    def __init__(
        self, agent: Agent, address: Address, tap: Callable[[Packet], None] = lambda _: None
    ) -> None:
        self.agent = agent
        self._tap = tap
        self._stirred = asyncio.Event()
        feeder = agent.tree.feeder.name
        # Brokers evict the older of two clients with one id, so the id is as unique as the topic.
        client_id = topic(feeder, agent.sender, agent.settings.replay).replace("/", ":")
        self.link = Link(address, client_id, feeder, agent.subscriptions, agent.status(online=False))

    @property
    def condition(self) -> str:
        return f"{'Connected' if self.link.connected else 'No connection'} to {self.link.address}"

    def send(self, packets: Sequence[Packet]) -> None:
        """What the agent gave for an event, even if nothing: it may have a deadline now."""
        self._stirred.set()
        if packets:
            self.link.send(packets)
        for packet in packets:
            self._tap(packet)

    async def run(self) -> None:
        """Until cancelled."""
        agent = self.agent
        holding = asyncio.create_task(
            self.link.hold(
                on_connect=lambda: self.send(agent.connected()),
                on_packet=lambda packet: self.send(agent.receive(packet, time.monotonic())),
            )
        )
        holding.add_done_callback(lambda _: self._stirred.set())
        try:
            while not holding.done():
                self._stirred.clear()
                if agent.idle or not self.link.connected:
                    with suppress(TimeoutError):
                        async with asyncio.timeout(IDLE_S):
                            await self._stirred.wait()
                await asyncio.wait([holding], timeout=TIMER_S)
                if self.link.connected:  # cut off from the broker, it cannot tell who else is silent
                    self.send(agent.advance(time.monotonic()))
        finally:
            await self.link.close(holding)


@asynccontextmanager
async def alongside(*work: Coroutine[Any, Any, object]) -> AsyncIterator[None]:
    """Run some work while the block lasts. The first failure of either ends both, and is raised."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(each) for each in work]
            yield
            for task in tasks:
                task.cancel()
    except BaseExceptionGroup as failures:
        raise failures.exceptions[0] from None


async def until(condition: Callable[[], object], poll_s: float = POLL_S) -> None:
    while not condition():
        await asyncio.sleep(poll_s)


async def in_background(work: Callable[[], T]) -> T:
    """`asyncio.to_thread` for work that changes nothing, so that the program can stop without waiting."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(future)


def run_to_end(work: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run` that also works in a notebook, whose own loop is already running."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(asyncio.run, work).result()
    return asyncio.run(work)
