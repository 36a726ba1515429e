"""How much is to come before a meter agent can take its next step, if all goes as at the last tick.

Waking costs a gateway more than a message does, so it lets the system gather that much. A guess that is too
high costs a few seconds, and nothing else.
"""

from __future__ import annotations

from collections.abc import Sequence

from feederlens.agents.protocol.access import Stream, above
from feederlens.agents.protocol.messages import BOUNDS, CURRENTS
from feederlens.agents.protocol.roles import Roles
from feederlens.broker.topics import framing_bytes


class Expected:
    def __init__(self, roles: Roles, meter: str, streams: Sequence[Stream]) -> None:
        def leads_to(lower: str | None, upper: str) -> bool:
            while lower is not None and lower != upper:
                lower = roles.of[lower].parent
            return lower is not None

        self._currents = [each for each in streams if each[1] == CURRENTS and each[0] != meter]
        # Its children send after all below them. Bounds start at the top, when all currents are there.
        self._below = self._before_up = [each for each in self._currents if leads_to(each[0], meter)]
        self._above = above(roles.of[meter])
        bounds = [each for each in streams if each[1] == BOUNDS and leads_to(roles.of[meter].parent, each[0])]
        self._before_down = list(dict.fromkeys([*self._currents, *bounds, *self._above]))
        self._latest = dict.fromkeys(self._before_down, (0, 0))  # each one's last lone tick, and its size
        self._framing = {each: framing_bytes(roles.tree.feeder.name, *each) for each in self._before_down}

    def note(self, stream: Stream, tick_ms: int, payload_bytes: int) -> None:
        """A message with one tick has come."""
        if framing := self._framing.get(stream):
            self._latest[stream] = tick_ms, framing + payload_bytes

    def note_sent(self, last_ms: int) -> None:
        """Others' currents that came before its own went are likely to again.

        All agents go by the order of one tick that did pass, so no ring of them can wait for each other.
        """
        self._before_up = [
            each for each in self._currents if self._latest[each][0] == last_ms or each in self._below
        ]

    def size_bytes(self, last_ms: int | None, *, sent: bool) -> int:
        """For the tick after that one, before or after it has `sent` its own currents."""
        if sent and not (self._above and self._latest[self._above[0]][0] == last_ms):
            return 0
        total = 0
        for stream in self._before_down if sent else self._before_up:
            tick_ms, size = self._latest[stream]
            total += size * (tick_ms == last_ms)
        return total
