"""The ticks that a meter agent has read and not yet finished, and the two steps that finish them.

When the children's currents are in, `send_currents` sweeps backward. When the parent's bounds are in,
`send_bounds` sweeps forward and publishes the meter's interval. Each takes all the ticks that are ready.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from feederlens.agents.meter.known_lines import KnownLines
from feederlens.agents.meter.local_sweep import LocalSweep
from feederlens.agents.meter.neighbours import Neighbours
from feederlens.agents.protocol import messages as kinds
from feederlens.agents.protocol.access import Stream, above
from feederlens.agents.protocol.advice import Advice
from feederlens.agents.protocol.messages import BOUNDS, CURRENTS, TICKS
from feederlens.agents.protocol.publications import (
    INTERVALS,
    connection_names,
    publication,
    table_values,
)
from feederlens.agents.protocol.roles import Roles
from feederlens.agents.protocol.rows import READINGS_LAYOUT, TICKS_LAYOUT, Rows, currents_layout, joined
from feederlens.broker.topics import Packet
from feederlens.measurements.readings import time_texts
from feederlens.measurements.results import Results
from feederlens.network.arrays import Complexes, Floats
from feederlens.voltage.bounds import reported

MOST_WAITING_TICKS = 720  # half a day of minutes, and well within what the neighbours keep for it
DOUBTED = "the head has doubts about the model behind this"


class FinishedTicks(NamedTuple):
    time_ms: NDArray[np.int64]
    angle_rad: Floats  # (ticks, 3), at the meter
    packets: list[Packet]


class TickQueue:
    def __init__(
        self, roles: Roles, meter: str, agent: str, neighbours: Neighbours, lines: KnownLines
    ) -> None:
        """For `meter`'s lines. `agent` does the work: that meter's own agent, or its standby."""
        self.role = role = roles.of[meter]
        self.sweep = LocalSweep(roles, meter, vacant=agent != meter)
        self.times_ms: list[int] = []  # of all the ticks that wait, the oldest first
        self._since: list[float] = []  # when each began to wait for its next step
        self._agent, self._neighbours, self._lines = agent, neighbours, lines
        self._connections = connection_names([roles.tree.connections[index] for index in role.connections])
        self._intervals_kind = INTERVALS if agent == meter else kinds.standby_kind(INTERVALS, meter)
        self._below: list[Stream] = [(child.meter, CURRENTS) for child in self.sweep.children]
        self._above = above(role)
        self._passes_bounds = any(child.connections for child in self.sweep.children)
        self._to_send: Rows = np.empty(0, READINGS_LAYOUT)  # those that wait for the children
        self._to_finish: Rows = np.empty(0, self.sweep.state_layout)  # and the older ones, for the parent
        self._step_ticks = kinds.most_ticks(currents_layout(len(role.lines)))

    def add(self, rows: Rows, now: float) -> int:
        """Queue some ticks, and count the oldest that had to make room."""
        self._to_send = joined(READINGS_LAYOUT, [self._to_send, rows])
        self.times_ms += rows["time_ms"].tolist()
        self._since += [now] * len(rows)
        self.skip(skipped := max(0, len(self.times_ms) - MOST_WAITING_TICKS))
        return skipped

    def skip(self, count: int) -> None:
        """Take the oldest ticks off the queue."""
        self._to_send = self._to_send[max(0, count - len(self._to_finish)) :]
        self._to_finish = self._to_finish[count:]
        del self.times_ms[:count], self._since[:count]

    def send_currents(
        self, impedance_ohm: Callable[[], Complexes], now: float, advice: Advice | None = None
    ) -> Packet | None:
        """The currents of the ticks that are ready. The impedances are those of its lines."""
        start, neighbours = len(self._to_finish), self._neighbours
        waiting_ms = self.times_ms[start : start + self._step_ticks]
        if not waiting_ms or not (
            count := neighbours.ready_ticks(self._below, waiting_ms, self._since[start], now)
        ):
            return None
        read, self._to_send = self._to_send[:count], self._to_send[count:]
        time_ms = read["time_ms"]
        below = {stream[0]: neighbours.rows(stream, time_ms) for stream in self._below}
        currents, state = self.sweep.backward(
            advice.apply(read) if advice else read, below, impedance_ohm(), self._lines.drops(self.role)
        )
        self._since[start : start + count] = [now] * count  # the second step's patience starts here
        self._to_finish = joined(state.dtype, [self._to_finish, state])
        return neighbours.send((self.role.meter, CURRENTS), currents, now)

    def send_bounds(self, also: Sequence[Stream], now: float) -> FinishedTicks | None:
        """Finish the ticks for which the parent's bounds and those other streams are in."""
        neighbours, waiting_ms = (
            self._neighbours,
            self.times_ms[: min(len(self._to_finish), self._step_ticks)],
        )
        if not waiting_ms or not (
            count := neighbours.ready_ticks([*also, *self._above], waiting_ms, self._since[0], now)
        ):
            return None
        state = self._to_finish[:count]
        time_ms = state["time_ms"].copy()
        self.skip(count)
        if not self.role.connections:
            return FinishedTicks(time_ms, np.zeros((count, 3)), [])
        from_above = neighbours.rows(self._above[0], time_ms) if self._above else None
        passed_on, angle, table = self._intervals(state, from_above)
        sent = [neighbours.send((self.role.meter, BOUNDS), passed_on, now)] if self._passes_bounds else []
        if not self.role.parent:  # so that the head's meter, reading from a file, does not run ahead
            sent.append(neighbours.send((self.role.meter, TICKS), time_ms.view(TICKS_LAYOUT), now))
        sent.append(publication(self._agent, self._intervals_kind, table, retain=False))
        return FinishedTicks(time_ms, angle, sent)

    def _intervals(self, state: Rows, from_above: Rows | None) -> tuple[Rows, Floats, dict[str, Any]]:
        """The bounds to pass on, the angles at the meter, and the fields of its intervals."""
        passed_on, bounds, angle = self.sweep.forward(state, from_above, self._lines.drops(self.role))
        phases, time = self.sweep.phases, state["time_ms"].astype("datetime64[ms]")
        low, high, status = reported(bounds.low_v[:, phases], bounds.high_v[:, phases])
        if self._lines.doubted:
            status[np.isfinite(low)] = DOUBTED
        values = table_values(Results(time, {"min_voltage_v": low, "max_voltage_v": high}, status))
        return passed_on, angle, {"time": time_texts(time), "connections": self._connections, **values}
