"""Telling systemd that an agent is ready, and that its event loop still turns. See sd_notify(3)."""

from __future__ import annotations

import asyncio
import math
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

STATUS_EVERY_S = 60.0
FIRST_STATUS_S = 5.0  # time enough to connect


@contextmanager
def notifier() -> Iterator[Callable[..., None]]:
    """Gives what sends some fields. Nothing happens without a service manager, and nothing waits for one."""
    if not (name := os.environ.get("NOTIFY_SOCKET", "")).startswith(("/", "@")):
        yield lambda *_: None
        return

    def notify(*fields: str) -> None:
        text = "\n".join(field.replace("\n", " ") for field in fields)
        with suppress(OSError):
            manager.sendto(text.encode(errors="replace"), f"\0{name[1:]}" if name[0] == "@" else name)

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.setblocking(False)
        yield notify


async def supervised(status: Callable[[], str]) -> None:
    """Say READY, then WATCHDOG until cancelled. Neither waits for the broker: a restart would not mend it."""
    if "NOTIFY_SOCKET" not in os.environ:
        await asyncio.Future()
    every_s = min(STATUS_EVERY_S, _watchdog_s() / 2)  # as systemd advises
    with notifier() as notify:
        notify("READY=1", f"STATUS={status()}")
        try:
            await asyncio.sleep(min(every_s, FIRST_STATUS_S))
            while True:
                notify("WATCHDOG=1", f"STATUS={status()}")
                await asyncio.sleep(every_s - time.time() % every_s)  # with a tick, which wakes it anyway
        finally:
            notify("STOPPING=1")


def _watchdog_s() -> float:
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    return (int(microseconds) / 1e6 if microseconds.isdecimal() else 0) or math.inf
