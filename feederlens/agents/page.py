"""What the dashboard shows of a running head, as plain data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from feederlens.agents.head import HeadAgent


class Page:
    def __init__(self, head: HeadAgent, *, connected: Callable[[], bool]) -> None:
        self._head, self._connected = head, connected

    def feeder(self) -> dict[str, Any]:
        return {"name": self._head.tree.feeder.name}

    def state(self) -> dict[str, Any]:
        return {"broker_connected": self._connected()}

    def whatif(self, request: bytes) -> dict[str, Any]:
        return self._head.answer(request)
