"""A table of readings, played through a feeder's real agents."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from feederlens.agents.protocol.roles import Roles
from feederlens.agents.runtime.credentials_file import broker_address
from feederlens.agents.runtime.runner import run_to_end
from feederlens.agents.sources import Pace
from feederlens.errors import InputError, counted
from feederlens.estimation.model import Estimate
from feederlens.formats.text import PathLike
from feederlens.measurements.readings import Readings, check_match
from feederlens.measurements.results import CUT_OFF, Results, joined
from feederlens.network.feeder import Feeder
from feederlens.network.reduction import tree_to_learn
from feederlens.simulator.harness.on_broker import running_fleet
from feederlens.voltage.intervals import interval_notes
from feederlens.voltage.loading import BESIDE_STAND_IN, LIKELY_LOAD, WARNINGS
from feederlens.voltage.scenarios import Scenario

# The head estimates after this many ticks, whenever they have grown by this factor, and at the end.
FIRST_MODEL_TICKS, GROWTH = 256, 8
UNREAD_SHARE = 0.25  # of a meter's voltages; with fewer missing, standby anchors cost more than they add


@dataclass(frozen=True)
class Replay:
    edge: Estimate  # from the meter agents' sums alone
    joint: Estimate  # the head's
    intervals: Results  # as the meter agents published them, each with what was known at its tick
    voltages: Results  # the head's, for every tick by its last model
    scenarios: dict[str, Results]  # likewise, with each standing scenario on top
    notes: tuple[str, ...]  # about the tables; each estimate has its own


def replay(
    feeder: Feeder,
    readings: Readings,
    *,
    broker: str | None = None,
    credentials: PathLike | None = None,
    relearn: bool = False,
    scenarios: Sequence[Scenario] = (),
    speed: float | None = None,
    progress: Callable[[int], None] = lambda _: None,
) -> Replay:
    """Run an agent for each meter and the head over MQTT, on the broker at that URL or on one of its own.

    `speed` is a multiple of real time; without it they go flat out. `progress` is told of ticks done.
    All agents log in with the same `credentials`, which must open all of the feeder's topics.
    """
    check_match(feeder, readings)
    pace = Pace(speed)
    roles = Roles(tree_to_learn(feeder, relearn=relearn))
    if credentials and not broker:
        raise InputError("Credentials are for a broker of yours. Give its URL too.")
    address = broker_address(broker, credentials) if broker else None
    unread = np.isnan(readings.meters.voltage_v[:, roles.tree.columns]).mean(axis=0)
    unread *= [meter.metered for meter, _ in roles.tree.connections]
    standby_spans = bool((unread > UNREAD_SHARE).any())

    async def run() -> Replay:
        async with running_fleet(roles, address, scenarios, standby_spans=standby_spans) as fleet:
            parts, start, end = [], 0, FIRST_MODEL_TICKS
            while True:
                parts.append(await fleet.play(readings[start:end], pace, progress))
                learnt = await fleet.learn()
                if end >= len(readings):
                    break
                start, end = end, GROWTH * end
            live = fleet.head.live
            loading = live.loading(fleet.head.store, readings.time_ms)
            standing = {each.name: live.results(loading, each) for each in scenarios}
            intervals, voltages = joined(parts), live.results(loading)
            notes = [f"intervals: {note}" for note in interval_notes(roles.tree, intervals)]
            notes += [f"voltages: {note}" for note in (*live.notes, *_status_notes(voltages))]
            return Replay(learnt.edge, learnt.joint, intervals, voltages, standing, tuple(notes))

    return run_to_end(run())


def _status_notes(results: Results) -> list[str]:
    counts = Counter(results.status.ravel().tolist())
    return [
        WARNINGS.get(status, f"In {{}}, {status}.").format(counted(rows, "row"))
        for status, rows in counts.items()
        if status not in ("", CUT_OFF, LIKELY_LOAD, BESIDE_STAND_IN)
    ]
