"""The whole system on a simulated feeder, told as it runs. Only this narrator sees the truth."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, replace

import numpy as np

from feederlens.agents.head_service import keep_envelopes
from feederlens.agents.live_envelopes import EnvelopeOptions
from feederlens.agents.page import Page
from feederlens.agents.roles import Roles
from feederlens.agents.runner import alongside, run_to_end
from feederlens.agents.sources import Pace
from feederlens.dashboard.access import read_access
from feederlens.dashboard.server import serving
from feederlens.errors import FeederlensError, counted, quoted
from feederlens.formats.feeder_writer import write_feeder
from feederlens.formats.tables import write_readings, write_results
from feederlens.formats.text import PathLike, make_folder
from feederlens.grid.arrays import Floats
from feederlens.grid.feeder import Feeder
from feederlens.grid.readings import Channels, Readings
from feederlens.grid.results import Results
from feederlens.grid.tree import path_impedances, reduce, tree_to_learn
from feederlens.simulator.fleet import Fleet, running_fleet
from feederlens.simulator.simulation import simulate
from feederlens.voltage.whatif import Solver

METER_TICKS = 130_000  # meters times minutes of learning, which sets how long the demo takes
LEARNING_TICKS = (720, 2880)  # the fewest and the most
SILENT_TICKS = 120
ONE_IN = 6  # of the meters go on reporting
SOLAR_W = 5000.0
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
    sparse = _mostly_silent(feeder, simulate(feeder, days=days, seed=seed, spikes=0).readings[later])
    story = _Story(feeder, simulated.truth, tell)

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
                out / "solar.csv", feeder, _with_solar(feeder, simulated.truth[learning - 1 : learning])
            )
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


@dataclass(frozen=True)
class _Story:
    feeder: Feeder
    truth: Readings
    tell: Callable[[str], None]

    async def learn(self, fleet: Fleet, readings: Readings) -> None:
        self.tell("\n1. The estimate closes on the truth\n")
        self.tell("                   path resistance, median error   voltage with solar, worst error")
        self.tell("    readings of       meter agents        head          meter agents        head")
        sunny = _with_solar(self.feeder, self.truth[: len(readings)])
        true_ohm, true_v = path_impedances(reduce(self.feeder)).real, _voltages(self.feeder, sunny)
        apart = true_ohm > 0
        start = 0
        for end in (*(ticks for ticks in (60, 240, 720) if ticks < len(readings)), len(readings)):
            await fleet.play(readings[start:end], Pace())
            learnt, start = await fleet.learn(), end
            models = learnt.edge.model, learnt.joint.model
            ohm = [path_impedances(reduce(model)).real[apart] / true_ohm[apart] - 1 for model in models]
            pct = [100 * np.median(np.abs(each)) if apart.any() else 0 for each in ohm]
            volts = [
                np.abs(_voltages(model, sunny) - true_v).max(where=np.isfinite(true_v), initial=0)
                for model in models
            ]
            self.tell(
                f"{round(end / 60):12} h {pct[0]:16.1f} % {pct[1]:9.1f} % "
                f"{volts[0]:19.2f} V {volts[1]:9.2f} V"
            )

    async def what_if(self, fleet: Fleet, tick: int) -> None:
        self.tell(
            f"\n2. A live what-if: {SOLAR_W / 1000:g} kW more solar on every roof, asked over MQTT at noon\n"
        )
        start = time.perf_counter()
        answer = await fleet.ask({"add": [{"active_power_w": -SOLAR_W}]})
        seconds = time.perf_counter() - start
        if "errors" in answer:
            raise FeederlensError(f"The head could not answer: {answer['errors'][0]}")
        found, now = np.array(answer["voltage_v"][0], float), self.truth[tick : tick + 1]
        if np.isnan(found).all():
            self.tell(f"    The head answered: {answer['status'][0][0]}.")
            return
        top = np.nanargmax(found)
        meter, phase = self.feeder.connections[top]
        true_v = _voltages(self.feeder, _with_solar(self.feeder, now))[0, top]
        self.tell(
            f"    The head answered in {1000 * seconds:.0f} ms. "
            f"The highest voltage is at {quoted(meter.id)}, phase {phase}:\n"
            f"    {now.meters.voltage_v[0, top]:.1f} V now, {found[top]:.1f} V with the solar. "
            f"The true feeder would give {true_v:.1f} V."
        )

    def intervals(self, sparse: Readings, results: Results, truth: Readings) -> None:
        self.tell(f"\n3. Intervals while only one meter in {ONE_IN} reports, for {SILENT_TICKS} minutes\n")
        low, high, true = (
            results.values["min_voltage_v"],
            results.values["max_voltage_v"],
            truth.meters.voltage_v,
        )
        silent = np.isnan(sparse.meters.voltage_v)
        for name, rows in (("reporting", ~silent), ("silent", silent & np.isfinite(true))):
            if not rows.any():
                continue
            inside = int(((low <= true) & (true <= high))[rows].sum())
            widths = (high - low)[rows & np.isfinite(low)]
            width = f"; median width {np.median(widths):.1f} V" if len(widths) else ""
            self.tell(
                f"    {name:>9} meters: {inside:,} of {int(rows.sum()):,} true voltages are inside{width}"
            )


def _mostly_silent(feeder: Feeder, readings: Readings) -> Readings:
    reporting = {meter.id for meter in feeder.meters[::ONE_IN]}
    kept = np.array([meter.id in reporting for meter, _ in feeder.connections])
    return replace(
        readings, meters=Channels.unstack(np.where(kept[:, None], readings.meters.stack(), np.nan))
    )


def _with_solar(feeder: Feeder, truth: Readings) -> Readings:
    """A scenario: the powers with solar on every roof, and the head's voltage."""
    meters, head = truth.meters.stack(), truth.head.stack()
    meters[..., 1] -= [SOLAR_W / len(meter.phases) for meter, _ in feeder.connections]
    meters[..., 0] = head[..., 1:] = np.nan
    return Readings(truth.time, Channels.unstack(meters), Channels.unstack(head))


def _voltages(model: Feeder, scenario: Readings) -> Floats:
    power = scenario.meters.active_power_w + 1j * scenario.meters.reactive_power_var
    return Solver(model).voltages(power, scenario.head.voltage_v)
