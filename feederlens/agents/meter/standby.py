"""Watching over a neighbour, and doing its part for the ticks at which it is silent."""

from __future__ import annotations

import logging

import numpy as np

from feederlens.agents.meter.known_lines import KnownLines
from feederlens.agents.meter.neighbours import Neighbours
from feederlens.agents.meter.tick_queue import MOST_WAITING_TICKS, TickQueue
from feederlens.agents.protocol.messages import Body
from feederlens.agents.protocol.roles import Roles
from feederlens.agents.protocol.rows import READINGS_LAYOUT, blank
from feederlens.broker.topics import Packet
from feederlens.errors import quoted

log = logging.getLogger("feederlens.agents.standby")


class Standby:
    """It works as the ward would with a meter that reads nothing."""

    def __init__(
        self, roles: Roles, ward: str, agent: str, neighbours: Neighbours, lines: KnownLines
    ) -> None:
        self.ward = ward
        self.active = False
        self._queue = TickQueue(roles, ward, agent, neighbours, lines)
        self._neighbours, self._lines = neighbours, lines
        self._times_ms: list[int] = []  # the ticks that the ward has yet to see to
        self._since: list[float] = []

    @property
    def waiting_ms(self) -> list[int]:
        """Ticks that are not done with, the oldest first."""
        return self._queue.times_ms or self._times_ms

    def watch(self, times_ms: list[int], now: float) -> None:
        self._times_ms = (self._times_ms + times_ms)[-MOST_WAITING_TICKS:]
        self._since = (self._since + [now] * len(times_ms))[-MOST_WAITING_TICKS:]

    def clear(self) -> None:
        self._times_ms, self._since = [], []
        self._queue.skip(len(self._queue.times_ms))

    def take_handover(self, body: Body) -> None:
        usual_a = body.complexes("usual_a", (3,))
        self._lines.take_handover(self._queue.role, body)
        self._queue.sweep.usual_a = np.nan_to_num(usual_a)

    def work(self, now: float) -> list[Packet]:
        while self._times_ms:
            count = self._neighbours.done_by_ward(self.ward, self._times_ms, self._since[0], now)
            if count == 0:
                break
            if count is None:
                self._queue.add(blank(READINGS_LAYOUT, np.array(self._times_ms)), now)
            if self.active != (count is None):
                self.active = not self.active
                text = "Carrying the lines of %s." if self.active else "%s carries its own lines again."
                log.info(text, quoted(self.ward))
            del self._times_ms[:count], self._since[:count]
        sent: list[Packet] = []
        if self._queue.times_ms:
            while currents := self._queue.send_currents(
                lambda: self._lines.impedance_ohm(self._queue.role), now
            ):
                sent.append(currents)
            while finished := self._queue.send_bounds((), now):
                sent += finished.packets
        return sent
