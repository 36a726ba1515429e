"""What the demo tells as it runs. Only this narrator sees the truth."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from feederlens.agents.sources import Pace
from feederlens.errors import FeederlensError, quoted
from feederlens.measurements.readings import Channels, Readings
from feederlens.measurements.results import Results
from feederlens.network.arrays import Floats
from feederlens.network.feeder import Feeder
from feederlens.network.reduction import path_impedances, reduce
from feederlens.simulator.harness.on_broker import Fleet
from feederlens.simulator.physics.simulation import solve
from feederlens.voltage.loading import Loading
from feederlens.voltage.model import VoltageModel
from feederlens.voltage.scenarios import Addition, Scenario

SILENT_TICKS = 120
ONE_IN = 6  # of the meters go on reporting
SOLAR_W = 5000.0
SOLAR = Scenario("solar", (Addition(-SOLAR_W),))
SOLAR_FILE = f'''format = 1

[[scenario]]
name = "{SOLAR.name}"
add = [{{ active_power_w = {-SOLAR_W} }}]
'''


@dataclass(frozen=True)
class Story:
    feeder: Feeder
    truth: Readings
    tell: Callable[[str], None]

    async def learn(self, fleet: Fleet, readings: Readings) -> None:
        self.tell("\n1. The estimate closes on the truth\n")
        self.tell("                   path resistance, median error   voltage with solar, worst error")
        self.tell("    readings of       meter agents        head          meter agents        head")
        days = self.truth[: len(readings)]
        true_ohm, true_v = path_impedances(reduce(self.feeder)).real, _with_solar_v(self.feeder, days)
        apart = true_ohm > 0
        start = 0
        for end in (*(ticks for ticks in (60, 240, 720) if ticks < len(readings)), len(readings)):
            await fleet.play(readings[start:end], Pace())
            learnt, start = await fleet.learn(), end
            models = learnt.edge.model, learnt.joint.model
            ohm = [path_impedances(reduce(model)).real[apart] / true_ohm[apart] - 1 for model in models]
            pct = [100 * np.median(np.abs(each)) if apart.any() else 0 for each in ohm]
            volts = [
                np.abs(_with_solar_v(model, days) - true_v).max(where=np.isfinite(true_v), initial=0)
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
        true_v = _with_solar_v(self.feeder, now)[0, top]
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


def mostly_silent(feeder: Feeder, readings: Readings) -> Readings:
    reporting = {meter.id for meter in feeder.meters[::ONE_IN]}
    kept = np.array([meter.id in reporting for meter, _ in feeder.connections])
    return replace(
        readings, meters=Channels.unstack(np.where(kept[:, None], readings.meters.stack(), np.nan))
    )


def _with_solar_v(model: Feeder, readings: Readings) -> Floats:
    return Loading.of(VoltageModel(model), readings).with_scenario(SOLAR)[1].values["voltage_v"]


def with_solar(feeder: Feeder, truth: Readings) -> Readings:
    """A whole loading: the powers with solar on every roof, and the head's voltage under them."""
    loading = Loading.of(VoltageModel(feeder), truth)
    sunny = solve(loading.model.circuit, truth.time, loading.with_scenario(SOLAR)[0], loading.source_v)
    meters, head = sunny.meters.stack(), sunny.head.stack()
    meters[..., 0] = head[..., 1:] = np.nan
    return Readings(truth.time, Channels.unstack(meters), Channels.unstack(head))
