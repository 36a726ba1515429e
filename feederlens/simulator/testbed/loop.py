"""A feeder's real agents, taken through one tick at a time. The same ticks always give the same answers."""

from __future__ import annotations

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

import numpy as np

from feederlens.agents.protocol.roles import Roles
from feederlens.agents.sources import Pace
from feederlens.agents.sources.notices import Notices
from feederlens.broker.address import parse_url
from feederlens.errors import InputError, counted
from feederlens.formats.fields import LARGEST
from feederlens.measurements.readings import Channels, Readings
from feederlens.measurements.results import rounded
from feederlens.network.arrays import Floats
from feederlens.network.feeder import Feeder
from feederlens.network.phases import PHASES
from feederlens.network.reduction import tree_to_learn
from feederlens.planning.envelopes.record import Envelopes
from feederlens.simulator.harness.on_broker import Fleet, running_fleet
from feederlens.simulator.testbed.signals import RESULTS

# The head estimates by the count of ticks, never by the clock: after this many, and then whenever they
# have doubled or grown by the most.
FIRST_MODEL_TICKS, MOST_TICKS_A_MODEL = 64, 2048

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Terms:
    """All that decides the answers, beside the feeder and the readings."""

    min_voltage_v: float
    max_voltage_v: float
    relearn: bool

    def __post_init__(self) -> None:
        if not 0 < self.min_voltage_v < self.max_voltage_v < LARGEST:
            raise InputError("The lowest voltage must be above 0, and below the highest.")


class Loop:
    def __init__(self, fleet: Fleet, terms: Terms) -> None:
        self._fleet, self._terms = fleet, terms
        self._ticks, self._learn_at = 0, FIRST_MODEL_TICKS
        self._told: set[str] = set()
        self._notices = Notices("Limits")
        self._envelopes = self._engine()

    async def answer(self, time_ms: int, values: Floats) -> Floats:
        """From a tick's readings to its results, both in the default order."""
        table = values.reshape(1, -1, 3)
        head, meters = (Channels.unstack(part) for part in np.split(table, [len(PHASES)], axis=1))
        readings = Readings(np.array([time_ms], "datetime64[ms]"), meters, head)
        intervals = await self._fleet.play(readings, Pace())
        live, store = self._fleet.head.live, self._fleet.head.store
        voltages = live.results(live.loading(store, readings.time_ms))
        found = {name: each[0] for name, each in (voltages.values | intervals.values).items()}
        if self._envelopes:
            read = live.readings(store, readings.time_ms)
            limits = self._envelopes.at(read.meters, read.head)
            found |= {"export_limit_w": limits.export_limit_w, "import_limit_w": limits.import_limit_w}
            if limits.broken:
                self._notices.fault("broken", f"None is safe, even with all customers idle: {limits.broken}.")
            if limits.fallback:
                self._notices.fault("fallback", "They rest on no fresh voltage, and are cautious.")
        self._tell(*(f"Voltages: {each}." for each in set(voltages.status[0]) if each))
        self._tell(*(f"Intervals: {each}." for each in set(intervals.status[0]) if each))
        self._ticks += 1
        none = np.full(len(self._fleet.feeder.connections), np.nan)
        return np.column_stack([rounded(name, found.get(name, none)) for name in RESULTS]).ravel()

    async def rest(self) -> None:
        """Between an answer and the next tick: learn, if it is time and the file leaves anything to learn."""
        if self._ticks >= self._learn_at and not all(line.known for line in self._fleet.head.tree.lines):
            self._learn_at += min(self._learn_at, MOST_TICKS_A_MODEL)
            await self._fleet.learn()
            self._envelopes = self._engine()
            log.info("The head has estimated from %s.", counted(self._ticks, "tick"))

    def _engine(self) -> Envelopes | None:
        if (model := self._fleet.head.live.model) is None:
            return None
        engine = Envelopes(model, self._terms.min_voltage_v, self._terms.max_voltage_v)
        self._tell(*engine.notes)
        return engine

    def _tell(self, *notes: str) -> None:
        """An answer has no room for reasons, so the log gives each once."""
        for note in sorted(set(notes) - self._told):
            log.warning("%s", note)
        self._told.update(notes)


@asynccontextmanager
async def running_loop(feeder: Feeder, terms: Terms, broker: str | None = None) -> AsyncIterator[Loop]:
    roles = Roles(tree_to_learn(feeder, relearn=terms.relearn))
    async with running_fleet(roles, parse_url(broker) if broker else None) as fleet:
        yield Loop(fleet, terms)
