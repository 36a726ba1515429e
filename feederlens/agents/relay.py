"""One meter agent's stretch of the feeder: currents and bounds go up through it, and bounds come down."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from feederlens.agents.messages import CHANNELS, Rows, blank, bounds_layout, currents_layout
from feederlens.agents.roles import Roles
from feederlens.estimation.currents import Flow, MeterCurrent, cross_line
from feederlens.estimation.stand_ins import HELD_MEMORY_TICKS, HeldCurrent
from feederlens.grid.arrays import Complexes, Floats
from feederlens.voltage.bounds import Bounds
from feederlens.voltage.sectors import Drop, Sectors


class Relay:
    def __init__(self, roles: Roles, meter: str, *, vacant: bool = False) -> None:
        """A `vacant` one is a standby's. It reads nothing, and takes the meter to draw `usual_a`."""
        self.usual_a: Complexes = np.zeros(3, complex)  # the meter's mean current over about a day
        self._vacant, self._ticks = vacant, 0
        tree = roles.tree
        self.role = role = roles.of[meter]
        self.children = roles.children(meter)
        self._parent_buses = roles.of[role.parent].buses if role.parent else ()
        self._nominal_voltage_v = tree.feeder.nominal_voltage_v
        meters = [tree.connections[index].meter for index in role.connections]
        self._accuracy_pct = (meters[0] if meters else tree.feeder.head).voltage_accuracy_pct
        self.phases = [int(tree.phase[index]) for index in role.connections] or [0, 1, 2]
        self._sectors = Sectors.of(meters)
        self._current = MeterCurrent(self.phases, self._nominal_voltage_v)
        # For each child, the phases that its customers use, and their last currents.
        self._held = {
            child.meter: (self._phases_below(roles, child.meter), HeldCurrent(3)) for child in self.children
        }
        # What the way up leaves for the way down, at each bus kept.
        names = ("low_v", "high_v", "excess_a", "turn_rad")
        self.midway_layout = np.dtype(
            [("time_ms", "<i8"), *((name, "<f8", (len(role.buses) or 1, 3)) for name in names)]
        )

    @staticmethod
    def _phases_below(roles: Roles, meter: str) -> np.ndarray:
        role = roles.of[meter]
        below = roles.tree.feeds[role.lines[-1]] if role.lines else list(role.connections)
        return np.isin(np.arange(3), roles.tree.phase[below])

    def up(
        self, read: Rows, below: Mapping[str, Rows], impedance_ohm: Complexes, drops: list[Drop]
    ) -> tuple[Rows, Rows]:
        """The currents message, and the rows for `down`. Impedances and drops are those of the own lines."""
        values = np.stack([read[name][:, self.phases] for name in CHANNELS], axis=-1)
        bounds = Bounds.read(values[..., 0], self.phases, self._accuracy_pct)
        sent = blank(currents_layout(len(self.role.lines)), read["time_ms"])
        sent["voltage_v"] = read["voltage_v"]
        midway = np.zeros(len(read), self.midway_layout)
        midway["time_ms"] = read["time_ms"]
        midway["low_v"][:, 0], midway["high_v"][:, 0] = bounds.low_v, bounds.high_v
        if not self.role.connections:  # the head's meter: its current is no load, and it lends its voltage
            sent["low_v"], sent["high_v"] = bounds.low_v, bounds.high_v
            return sent, midway

        flow, volts = self._current.flow(values)
        if self._vacant:
            flow = Flow(flow.current_a + self.usual_a, flow.doubt_a2)
        else:
            self._ticks = min(self._ticks + len(read), HELD_MEMORY_TICKS)
            self.usual_a += (flow.current_a - self.usual_a).sum(axis=0) / self._ticks
        excess = np.zeros((len(read), 3))
        excess[:, self.phases] = self._sectors.excess_a(values, self._nominal_voltage_v)
        for at, bus in enumerate(self.role.buses):
            for child in (each.meter for each in self.children if each.joins == bus):
                flow += self._inflow(child, below[child])
                bounds &= Bounds(below[child]["low_v"], below[child]["high_v"])
                excess = excess + below[child]["excess_a"]
            midway["low_v"][:, at], midway["high_v"][:, at] = bounds.low_v, bounds.high_v
            midway["excess_a"][:, at] = excess
            if at < len(self.role.lines):
                sent["current_a"][:, at], sent["doubt_a2"][:, at] = flow.current_a, flow.doubt_a2
                flow, volts, midway["turn_rad"][:, at] = cross_line(impedance_ohm[at], flow, volts)
                bounds = bounds.upstream(drops[at], excess)
        sent["current_a"][:, -1], sent["doubt_a2"][:, -1] = flow.current_a, flow.doubt_a2
        sent["low_v"], sent["high_v"], sent["excess_a"] = bounds.low_v, bounds.high_v, excess
        return sent, midway

    def _inflow(self, child: str, rows: Rows) -> Flow:
        """What a child brings to its bus. Its last current stands in where its message did not come."""
        used, held = self._held[child]
        current, doubt = held.fill(np.where(used, rows["current_a"][:, -1], 0))
        return Flow(current, (doubt + rows["doubt_a2"][:, -1]) * used)

    def down(self, midway: Rows, above: Rows | None, drops: list[Drop]) -> tuple[Rows, Bounds, Floats]:
        """The bounds message, and the interval and the angles at the own bus."""
        bounds, angle = Bounds.unbounded(len(midway)), np.zeros((len(midway), 3))
        if above is not None:
            at = self._parent_buses.index(self.role.joins)
            bounds, angle = Bounds(above["low_v"][:, at], above["high_v"][:, at]), above["angle_rad"][:, at]
        sent = blank(bounds_layout(len(self.role.buses)), midway["time_ms"])
        for at in reversed(range(len(self.role.buses) or 1)):
            if at < len(self.role.lines):
                bounds = bounds.downstream(drops[at], midway["excess_a"][:, at])
            bounds &= Bounds(midway["low_v"][:, at], midway["high_v"][:, at])
            angle = angle - midway["turn_rad"][:, at]
            if self.role.buses:
                sent["low_v"][:, at], sent["high_v"][:, at] = bounds.low_v, bounds.high_v
                sent["angle_rad"][:, at] = angle
        return sent, bounds, angle
