"""Telling systemd that an agent is ready, and that its event loop still turns. See sd_notify(3)."""

from __future__ import annotations

import asyncio
import math
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress

STATUS_EVERY_S = 30.0


def notify(*fields: str) -> None:
    """Nothing happens without a service manager, and nothing waits for one."""
    if not (name := os.environ.get("NOTIFY_SOCKET", "")).startswith(("/", "@")):
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.setblocking(False)
        text = "\n".join(field.replace("\n", " ") for field in fields)
        manager.sendto(text.encode(errors="replace"), f"\0{name[1:]}" if name[0] == "@" else name)


async def supervised(status: Callable[[], str]) -> None:
    """Say READY, then WATCHDOG until cancelled. Neither waits for the broker: a restart would not mend it."""
    if "NOTIFY_SOCKET" not in os.environ:
        await asyncio.Future()
    every_s = min(STATUS_EVERY_S, _watchdog_s() / 4)  # systemd advises half; a busy board may be late
    notify("READY=1", f"STATUS={status()}")
    try:
        while True:
            await asyncio.sleep(every_s - time.time() % every_s)  # with a tick, which wakes it anyway
            notify("WATCHDOG=1", f"STATUS={status()}")
    finally:
        notify("STOPPING=1")


def _watchdog_s() -> float:
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    return (int(microseconds) / 1e6 if microseconds.isdecimal() else 0) or math.inf
