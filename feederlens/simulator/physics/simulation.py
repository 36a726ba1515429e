"""Readings from an exact unbalanced power flow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from feederlens.errors import InputError, counted, quoted, warn
from feederlens.measurements.readings import Channels, Readings, time_texts
from feederlens.network.arrays import Complexes, Floats, Times
from feederlens.network.feeder import Feeder
from feederlens.network.topology import supplied
from feederlens.powerflow.routes import Routes
from feederlens.powerflow.solver import PowerFlow
from feederlens.simulator.physics.households import wander
from feederlens.simulator.physics.loads import Uptake, draw_loads
from feederlens.simulator.physics.metering import GRADES, measure
from feederlens.voltage.caveats import assumption_notes

START = datetime(2026, 4, 6, tzinfo=UTC)  # a Monday in spring, when both the sun and the heating matter
HEAD_LEVEL = 1.02  # of nominal: transformers are set high, to leave room for the drop
MOST_VALUES = 50_000_000  # minutes or ticks, times connections: about 8 GB at the peak
LONGEST_DAYS = 3660


@dataclass(frozen=True)
class Simulation:
    readings: Readings  # as the meters report them
    truth: Readings


def simulate(
    feeder: Feeder,
    *,
    days: float = 7.0,
    step_s: int = 60,
    start: datetime = START,
    seed: int = 0,
    synthetic: bool = False,
    reactive_spread: float = 0.0,
    solar: float | None = None,
    cars: float | None = None,
    heat_pumps: float | None = None,
    meters: str = "field",
    gaps: float | None = None,
    spikes: float | None = None,
    voltage_step_v: float | None = None,
) -> Simulation:
    """The same arguments always give the same result. docs/simulator.md describes them."""
    uptake = Uptake(solar, cars, heat_pumps)
    changes = {"gaps": gaps, "spikes": spikes, "voltage_step_v": voltage_step_v}
    _check(
        feeder, days, step_s, seed, meters, uptake._asdict() | changes | {"reactive_spread": reactive_spread}
    )
    given: dict[str, Any] = {name: value for name, value in changes.items() if value is not None}
    errors = replace(GRADES[meters], **given)
    start = start.astimezone(UTC) if start.tzinfo else start
    edges_s = (
        3600 * start.hour
        + 60 * start.minute
        + start.second
        + step_s * np.arange(round(days * 86_400 / step_s) + 1)
    )
    time = np.datetime64(start.date(), "ms") + edges_s[:-1].astype("timedelta64[s]")

    for_loads, for_head, for_meters = np.random.default_rng(seed).spawn(3)
    power = draw_loads(
        feeder,
        edges_s.astype(float),
        start.timetuple().tm_yday,
        uptake,
        for_loads,
        synthetic=synthetic,
        reactive_spread=reactive_spread,
    )
    truth = solve(feeder, time, power, _head_voltage(feeder, edges_s[:-1] // 60, for_head))

    accuracy = np.array([meter.voltage_accuracy_pct for meter, _ in feeder.connections])
    owner = np.repeat(np.arange(len(feeder.meters)), [len(meter.phases) for meter in feeder.meters])
    at_head = (
        np.full(3, feeder.head.voltage_accuracy_pct),
        np.zeros(3, int),
        replace(errors, gaps=0, spikes=0),
    )
    read = (
        measure(truth.meters, accuracy, owner, errors, for_meters),
        measure(truth.head, *at_head, for_meters),
    )
    return Simulation(Readings(time, *read), truth)


def solve(feeder: Feeder, time: Times, power_va: Complexes, head_voltage_v: Floats) -> Readings:
    """What perfect meters would read. Connections that are cut off and phases not in use read nothing."""
    routes = Routes(feeder)
    for note in assumption_notes(feeder, routes.lines):
        warn(note)
    flow, live = PowerFlow.of(feeder, routes), routes.columns
    phase, power = flow.phase, power_va[:, live]
    volts = flow.phasors(power, head_voltage_v)
    if (failed := np.isnan(volts).any(axis=1)).any():
        raise InputError(
            f"{quoted(feeder.name)} cannot carry its load at {counted(int(failed.sum()), 'tick')}, from "
            f"{time_texts(time[failed][:1])[0]}. Check its impedances, or give it fewer cars and heat pumps."
        )
    meters = np.full((*power_va.shape, 3), np.nan)
    meters[:, live] = np.stack([np.abs(volts), power.real, power.imag], axis=-1)
    sent = head_voltage_v * ((power / volts) @ (phase[:, None] == range(3)))
    head = np.stack([head_voltage_v, sent.real, sent.imag], axis=-1)
    head[:, ~np.isin(range(3), phase)] = np.nan
    return Readings(time, Channels.unstack(meters), Channels.unstack(head))


def _head_voltage(feeder: Feeder, minute: np.ndarray, rng: np.random.Generator) -> Floats:
    """(ticks, 3): highest at night, wandering by tenths of a per cent, a little apart on each phase."""
    minutes = int(minute[-1]) + 1
    common = 0.008 * np.cos(2 * np.pi * (minute / 1440 - 0.15)) + 0.003 * wander(minutes, 20, rng)[minute]
    own = np.column_stack([0.001 * wander(minutes, 5, rng)[minute] for _ in range(3)])
    return np.asarray(feeder.nominal_voltage_v * (HEAD_LEVEL + common[:, None] + own))


def _check(
    feeder: Feeder, days: float, step_s: int, seed: int, meters: str, optional: dict[str, float | None]
) -> None:
    problems = []
    if step_s < 1 or step_s != int(step_s):
        problems.append(f"the step must be a whole number of seconds above 0, not {step_s}.")
    elif not step_s / 2 < days * 86_400 <= LONGEST_DAYS * 86_400:
        problems.append(f"days must be from one step to {LONGEST_DAYS}, not {days:g}.")
    elif days * 86_400 / min(step_s, 60) * len(feeder.connections) > MOST_VALUES:
        problems.append(
            f"{days:g} days of this feeder are over {MOST_VALUES:,} values. Simulate fewer at a time."
        )
    if not supplied(feeder).any():
        problems.append("no meter is connected to the head.")
    if seed < 0:
        problems.append(f"the seed must be at least 0, not {seed}.")
    if meters not in GRADES:
        problems.append(f"meters must be {' or '.join(GRADES)}, not {quoted(meters)}.")
    for name, value in optional.items():
        most = 10 if name == "voltage_step_v" else 1
        if value is not None and not 0 <= value <= most:
            problems.append(f"{name} must be from 0 to {most}, not {value:g}.")
    if problems:
        raise InputError.listing("The simulation", problems)
