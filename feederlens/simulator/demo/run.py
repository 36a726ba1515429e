"""The whole system on a simulated feeder, with its dashboard."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import replace

import numpy as np

from feederlens.agents.head.envelopes import EnvelopeOptions
from feederlens.agents.head.page import Page
from feederlens.agents.head.service import keep_envelopes
from feederlens.agents.protocol.roles import Roles
from feederlens.agents.runtime.runner import alongside, run_to_end
from feederlens.agents.sources import Pace
from feederlens.dashboard.access import read_access
from feederlens.dashboard.server import serving
from feederlens.errors import counted, quoted
from feederlens.formats.feeder.writer import write_feeder
from feederlens.formats.results.writer import write_readings, write_results
from feederlens.formats.text import PathLike, make_folder, replacing
from feederlens.measurements.readings import Readings
from feederlens.network.feeder import Feeder
from feederlens.network.reduction import tree_to_learn
from feederlens.simulator.demo.story import SILENT_TICKS, SOLAR_FILE, Story, mostly_silent, with_solar
from feederlens.simulator.harness.on_broker import Fleet, running_fleet
from feederlens.simulator.physics.simulation import simulate
from feederlens.simulator.physics.source import with_a_supply

METER_TICKS = 130_000  # meters times minutes of learning, which sets how long the demo takes
LEARNING_TICKS = (720, 2880)  # the fewest and the most
NOON = 720  # the tick of the last day at which the what-if is asked
LIVE_TICKS = 1440  # that follow the story, and repeat for as long as the demo stays
LIVE_SPEED = 20.0  # a minute in three seconds, which leaves time to work out each one's envelopes
LIVE_ESTIMATE_TICKS = 60


def demo(
    feeder: Feeder,
    folder: PathLike,
    *,
    seed: int = 0,
    tell: Callable[[str], None] = print,
    stay: Callable[[str], None] | None = None,
) -> None:
    """Simulate a feeder, let its agents learn it from the bare topology, and leave the files in `folder`.

    With `stay` it then calls that with the dashboard's address, and keeps the feeder live until interrupted.
    """
    feeder = with_a_supply(feeder)
    roles = Roles(tree_to_learn(feeder, relearn=True))
    whole_days = int(np.clip(METER_TICKS // len(feeder.meters), *LEARNING_TICKS)) // 1440
    learning = 1440 * max(whole_days - 1, 0) + NOON
    days = (learning + SILENT_TICKS + LIVE_TICKS) / 1440
    simulated = simulate(feeder, days=days, seed=seed)
    # The what-if is asked at the last minute before noon with the fewest meters silent.
    gaps = np.isnan(simulated.readings.meters.voltage_v[learning - 30 : learning]).sum(axis=1)
    learning -= int(gaps[::-1].argmin())
    later = slice(learning, learning + SILENT_TICKS)
    # A spike is a meter outside its class, which no interval can hold against. The seed keeps the loads.
    sparse = mostly_silent(feeder, simulate(feeder, days=days, seed=seed, spikes=0).readings[later])
    story = Story(feeder, simulated.truth, tell)

    async def run() -> None:
        async with running_fleet(roles, None) as fleet, _dashboard(fleet) as url:
            tell(
                f"{quoted(feeder.name)}: {counted(len(fleet.meters), 'meter agent')} and the head are on "
                f"{fleet.address}.\nThey know the topology and no impedance. The simulated meters read each "
                "minute,\nwith gain errors, steps, gaps and spikes.\n\n"
                f"The dashboard is at {url}{'' if stay else ' while this runs'}"
            )
            await story.learn(fleet, simulated.readings[:learning])
            await story.what_if(fleet, learning - 1)
            intervals = await fleet.play(sparse, Pace())
            story.intervals(sparse, intervals, simulated.truth[later])
            assert fleet.head.learnt is not None
            out = make_folder(folder)
            write_feeder(out / "feeder.toml", feeder)
            write_readings(out / "readings.csv", feeder, simulated.readings[:learning])
            write_feeder(out / "edge.toml", fleet.head.learnt.edge.model)
            write_feeder(out / "model.toml", fleet.head.learnt.joint.model)
            write_readings(
                out / "solar.csv", feeder, with_solar(feeder, simulated.truth[learning - 1 : learning])
            )
            write_readings(out / "noon.csv", feeder, simulated.readings[learning - 1 : learning])
            with replacing(out / "solar.toml") as scratch:
                scratch.write_text(SOLAR_FILE, encoding="utf-8")
            write_readings(out / "sparse.csv", feeder, sparse)
            write_results(out / "intervals.csv", feeder, intervals)
            if stay:
                fleet.head.set_envelopes(EnvelopeOptions(*fleet.head.band_v))
                stay(url)
                async with alongside(keep_envelopes(fleet.runners[0], fleet.head)):
                    await _live_on(fleet, simulated.readings[later.stop :])

    run_to_end(run())


def _dashboard(fleet: Fleet) -> AbstractAsyncContextManager[str]:
    page = Page(fleet.head, connected=lambda: all(runner.link.connected for runner in fleet.runners))
    return serving(read_access(), page, or_any_port=True)


async def _live_on(fleet: Fleet, readings: Readings) -> None:
    """The head learns from the first round alone: a repeat would narrow its error bars for nothing."""
    pace, period = Pace(LIVE_SPEED), len(readings) * (readings.time[1] - readings.time[0])
    for start in range(0, len(readings), LIVE_ESTIMATE_TICKS):
        await fleet.play(readings[start : start + LIVE_ESTIMATE_TICKS], pace)
        await fleet.learn()
    for rounds in itertools.count(1):
        await fleet.play(replace(readings, time=readings.time + rounds * period), pace)
