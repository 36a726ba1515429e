"""The relay's arithmetic for one tick, in plain numbers.

A live agent works once a minute, with cold caches, and then each call of numpy costs as much as all the
arithmetic of a line. The results are `Relay`'s, to rounding, and the two share what they remember.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping, Sequence

from feederlens.agents.meter.relay import Relay
from feederlens.agents.protocol.roles import Roles
from feederlens.agents.protocol.rows import Rows, numbers_of, row_of
from feederlens.measurements.pseudo_measurements import HELD_MEMORY_TICKS
from feederlens.network.arrays import Complexes
from feederlens.network.phases import ROTATION
from feederlens.voltage.sectors import Drop

PHASES = range(3)


class LiveRelay(Relay):
    def __init__(self, roles: Roles, meter: str, *, vacant: bool = False) -> None:
        super().__init__(roles, meter, vacant=vacant)
        self._child_phases = [[p for p in PHASES if used[p]] for used in self._used.reshape(-1, 3)]
        self._impedance_ohm: Complexes | None = None
        self._rise_ohm: list[list[list[complex]]] = []  # on each phase for an ampere on each, in their frames

    def up_one(
        self, read: Rows, below: Mapping[str, Rows], impedance_ohm: Complexes, drops: Sequence[Drop]
    ) -> tuple[Rows, Rows]:
        """`up` for one tick. It takes an array of impedances that it has seen before to be unchanged."""
        time_ms, own = numbers_of(read)
        readings = [(own[phase], own[3 + phase], own[6 + phase]) for phase in self.phases]
        low, high, excess = [-math.inf] * 3, [math.inf] * 3, [0.0] * 3
        for phase in self.phases:
            if not math.isnan(own[phase]):
                low[phase] = own[phase] / (1 + self._accuracy_pct / 100)
                high[phase] = own[phase] / (1 - self._accuracy_pct / 100)
        if not self.role.connections:
            nothing = [math.nan] * 6 + [0.0] * 3
            return (
                row_of(self._currents_layout, time_ms, [*own[:3], *nothing, *low, *high, *excess]),
                row_of(self.midway_layout, time_ms, low + high + [0.0] * 6),
            )

        current, doubt, volts = self._current.flow_one(readings)
        if self._vacant:
            current = [current[p] + self.usual_a[p] for p in PHASES]
        else:
            self._ticks = min(self._ticks + 1, HELD_MEMORY_TICKS)
            self.usual_a = [
                usual + (current[p] - usual) / self._ticks for p, usual in enumerate(self.usual_a)
            ]
        for at, phase in enumerate(self.phases):
            excess[phase] = self._sectors.excess_one_a(at, readings[at], self._nominal_voltage_v)
        if impedance_ohm is not self._impedance_ohm:
            self._impedance_ohm = impedance_ohm
            self._rise_ohm = (impedance_ohm * ROTATION / ROTATION[:, None]).tolist()

        currents: list[complex] = []
        doubts: list[float] = []
        lows, highs, excesses, turns = (
            ([], [], [], []) if self._joining else (low, high, [0.0] * 3, [0.0] * 3)
        )
        for at, joining in enumerate(self._joining):
            for child in joining:
                brought = numbers_of(below[self.children[child].meter])[1]
                last = 3 + 6 * len(self.children[child].lines)
                for p in self._child_phases[child]:
                    held, held_doubt = self._held.fill_one(
                        3 * child + p, complex(brought[last + 2 * p], brought[last + 2 * p + 1])
                    )
                    current[p] += held
                    doubt[p] += brought[p - 12] + held_doubt
                for p in PHASES:
                    low[p], high[p] = _within_both(low[p], high[p], brought[p - 9], brought[p - 6])
                    excess[p] += brought[p - 3]
            lows += low
            highs += high
            excesses += excess
            if at == len(self.role.lines):
                turns += [0.0] * 3
                break
            currents += current
            doubts += doubt
            first, second, third = current
            for p, (a, b, c) in enumerate(self._rise_ohm[at]):
                volts[p], turn = cmath.polar(volts[p] + a * first + b * second + c * third)
                current[p] *= cmath.rect(1, -turn)
                turns.append(turn)
                least, most = drops[at].at_one(p, excess)
                low[p] += least
                high[p] += most
        parts = [part for each in currents + current for part in (each.real, each.imag)]
        return (
            row_of(self._currents_layout, time_ms, [*own[:3], *parts, *doubts, *doubt, *low, *high, *excess]),
            row_of(self.midway_layout, time_ms, lows + highs + excesses + turns),
        )

    def down_one(
        self, midway: Rows, above: Rows | None, drops: Sequence[Drop]
    ) -> tuple[Rows, list[float], list[float], list[float]]:
        """`down` for one tick: the message, and each phase's low, high and angle at the own bus."""
        low, high, angle = [-math.inf] * 3, [math.inf] * 3, [0.0] * 3
        if above is not None:
            given, start = numbers_of(above)[1], 3 * self._parent_buses.index(self.role.joins)
            low, high, angle = ([*given[at : at + 3]] for at in range(start, len(given), len(given) // 3))
        time_ms, kept = numbers_of(midway)
        size = len(kept) // 4  # of each field
        sent = [0.0] * 3 * size
        for start in reversed(range(0, size, 3)):
            excess, line = kept[2 * size + start : 2 * size + start + 3], start // 3
            for p in PHASES:
                at = start + p
                least, most = drops[line].at_one(p, excess) if line < len(drops) else (0, 0)
                low[p], high[p] = _within_both(low[p] - most, high[p] - least, kept[at], kept[size + at])
                angle[p] -= kept[3 * size + at]
                sent[at], sent[size + at], sent[2 * size + at] = low[p], high[p], angle[p]
        return row_of(self._bounds_layout, time_ms, sent if self.role.buses else []), low, high, angle


def _within_both(low: float, high: float, other_low: float, other_high: float) -> tuple[float, float]:
    """As `Bounds.__and__`. A NaN fails each comparison, so a contradiction stays one."""
    if low <= other_high and other_low <= high and low <= high and other_low <= other_high:
        return low if low > other_low else other_low, high if high < other_high else other_high
    return math.nan, math.nan
