"""One meter agent's share of a backward/forward sweep of the feeder, over the lines that it carries.

Backward, towards the head, at each of its buses and then across the line above, of impedance Z:

    j = j_own + Σ j_child                       Kirchhoff's current law
    v_near = v_far + Z·j                        and j is turned by the angle between the two voltages
    B = B_own ∩ B_child ∩ …                     the interval that the readings at and below the bus allow
    B_near = B_far + [least drop, most drop]

Forward, away from the head, across each line again:

    B_far = B_far ∩ (B_near − [least drop, most drop])

Meters share no phase reference, so each current is relative to the voltage where it flows. That is the
backward model of Iakovlev, Evans and Mareels (Proposition 1); `estimation/bci` has the source. The intervals
are those of `voltage/bounds.py`. They rest on the customers' limits, and not on j.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from feederlens.agents.protocol.roles import Roles
from feederlens.agents.protocol.rows import CHANNELS, Rows, blank, bounds_layout, currents_layout
from feederlens.estimation.bci.currents import Flow, MeterCurrent, cross_line
from feederlens.measurements.likely_loads import usual_power_va
from feederlens.measurements.pseudo_measurements import (
    HELD_MEMORY_TICKS,
    LONG_GAP_TICKS,
    UNSEEN_SIGMA_A,
    GapFiller,
)
from feederlens.network.arrays import Complexes, Floats
from feederlens.network.reduction import Tree
from feederlens.powerflow.load_models import Terminals
from feederlens.voltage.bounds import Bounds
from feederlens.voltage.sectors import Drop, Sectors


def _unmetered_flow(tree: Tree, connections: list[int]) -> Flow:
    """(3,): the usual current of some homes with no meter, with the variance of a gap that never ends."""
    power_va = np.array([usual_power_va(tree.connections[index].meter) for index in connections])
    on_phase = np.eye(3)[tree.phase[connections]]
    current_a = power_va.conj() @ on_phase / tree.feeder.nominal_voltage_v
    return Flow(current_a, UNSEEN_SIGMA_A**2 * LONG_GAP_TICKS * on_phase.sum(axis=0))


class LocalSweep:
    def __init__(self, roles: Roles, meter: str, *, vacant: bool = False) -> None:
        """A `vacant` one is run by a standby. It reads nothing, and takes the meter to draw `usual_a`."""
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
        terminals = Terminals.of([tree.connections[index] for index in role.connections])
        self._current = MeterCurrent(self.phases, self._nominal_voltage_v, terminals)
        # The phases that each child's customers use, side by side, and their last currents.
        self._used = np.array(
            [self._phases_below(roles, child.meter) for child in self.children], bool
        ).ravel()
        self._held = GapFiller(len(self._used))
        self._joining = [
            [at for at, child in enumerate(self.children) if child.joins == bus] for bus in role.buses
        ]
        self._unmetered = {
            at: _unmetered_flow(tree, roles.unmetered[bus])
            for at, bus in enumerate(role.buses)
            if bus in roles.unmetered
        }
        self._currents_layout = currents_layout(len(role.lines))
        self._bounds_layout = bounds_layout(len(role.buses))
        # What the backward sweep leaves for the forward one, at each of the agent's buses.
        names = ("low_v", "high_v", "excess_a", "turn_rad")
        self.state_layout = np.dtype(
            [("time_ms", "<i8"), *((name, "<f8", (len(role.buses) or 1, 3)) for name in names)]
        )

    @staticmethod
    def _phases_below(roles: Roles, meter: str) -> np.ndarray:
        role = roles.of[meter]
        below = roles.tree.feeds[role.lines[-1]] if role.lines else list(role.connections)
        return np.isin(np.arange(3), roles.tree.phase[below])

    def backward(
        self, read: Rows, below: Mapping[str, Rows], impedance_ohm: Complexes, drops: list[Drop]
    ) -> tuple[Rows, Rows]:
        """The rows of the currents message, and the state that `forward` needs for the same ticks.

        `below` has each child's currents. The impedances, (lines, 3, 3), and the drops are of its own lines.
        """
        values = np.stack([read[name][:, self.phases] for name in CHANNELS], axis=-1)
        bounds = Bounds.read(values[..., 0], self.phases, self._accuracy_pct)
        sent = blank(self._currents_layout, read["time_ms"])
        sent["voltage_v"] = read["voltage_v"]
        state = np.zeros(len(read), self.state_layout)
        state["time_ms"] = read["time_ms"]
        state["low_v"][:, 0], state["high_v"][:, 0] = bounds.low_v, bounds.high_v
        if not self.role.connections:  # the head's meter: its current is no load, and it lends its voltage
            sent["low_v"], sent["high_v"] = bounds.low_v, bounds.high_v
            return sent, state

        flow, volts = self._current.flow(values)
        if self._vacant:
            flow = Flow(flow.current_a + self.usual_a, flow.variance_a2)
        else:
            self._ticks = min(self._ticks + len(read), HELD_MEMORY_TICKS)
            self.usual_a = self.usual_a + (flow.current_a - self.usual_a).sum(axis=0) / self._ticks
        excess = np.zeros((len(read), 3))
        excess[:, self.phases] = self._sectors.excess_a(values, self._nominal_voltage_v)
        from_children = self._from_children(below) if self.children else {}
        for at, joining in enumerate(self._joining):
            if at in self._unmetered:
                flow += self._unmetered[at]
            if joining:
                here = {name: values[:, joining] for name, values in from_children.items()}
                flow += Flow(here["current_a"].sum(axis=1), here["doubt_a2"].sum(axis=1))
                bounds &= Bounds(here["low_v"].max(axis=1), here["high_v"].min(axis=1))
                excess = excess + here["excess_a"].sum(axis=1)
            state["low_v"][:, at], state["high_v"][:, at] = bounds.low_v, bounds.high_v
            state["excess_a"][:, at] = excess
            if at < len(self.role.lines):
                sent["current_a"][:, at], sent["doubt_a2"][:, at] = flow.current_a, flow.variance_a2
                flow, volts, state["turn_rad"][:, at] = cross_line(impedance_ohm[at], flow, volts)
                bounds = bounds.upstream(drops[at], excess)
        sent["current_a"][:, -1], sent["doubt_a2"][:, -1] = flow.current_a, flow.variance_a2
        sent["low_v"], sent["high_v"], sent["excess_a"] = bounds.low_v, bounds.high_v, excess
        return sent, state

    def _from_children(self, below: Mapping[str, Rows]) -> dict[str, np.ndarray]:
        """The children's currents and bounds, (ticks, children, 3), with missing currents filled in."""
        rows = [below[child.meter] for child in self.children]
        fields = {name: np.hstack([each[name] for each in rows]) for name in ("low_v", "high_v", "excess_a")}
        current, doubt = (
            np.hstack([each[name][:, -1] for each in rows]) for name in ("current_a", "doubt_a2")
        )
        filled = self._held.fill(np.where(self._used, current, 0))
        fields["current_a"], held_doubt = filled.values, filled.lasting_variance
        fields["doubt_a2"] = (doubt + held_doubt) * self._used
        return {name: values.reshape(len(values), -1, 3) for name, values in fields.items()}

    def forward(self, state: Rows, above: Rows | None, drops: list[Drop]) -> tuple[Rows, Bounds, Floats]:
        """The rows of the bounds message, and the interval and the voltage angles at the meter's bus."""
        bounds, angle = Bounds.unbounded(len(state)), np.zeros((len(state), 3))
        if above is not None:
            at = self._parent_buses.index(self.role.joins)
            bounds, angle = Bounds(above["low_v"][:, at], above["high_v"][:, at]), above["angle_rad"][:, at]
        sent = blank(self._bounds_layout, state["time_ms"])
        for at in reversed(range(len(self.role.buses) or 1)):
            if at < len(self.role.lines):
                bounds = bounds.downstream(drops[at], state["excess_a"][:, at])
            bounds &= Bounds(state["low_v"][:, at], state["high_v"][:, at])
            angle = angle - state["turn_rad"][:, at]
            if self.role.buses:
                sent["low_v"][:, at], sent["high_v"][:, at] = bounds.low_v, bounds.high_v
                sent["angle_rad"][:, at] = angle
        return sent, bounds, angle
