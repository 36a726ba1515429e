"""How well one meter alone learns its resistance from the source, and how often its intervals hold.

python benchmarks/one_meter.py [STREETS]

Each street is simulated by the minute, behind its transformer, with solar on a quarter of the roofs or on
60 %. Each home's readings then go through a meter agent's own learner, with a field meter's errors. The true
headroom is the room to 253 V at the highest true mean of ten minutes, over the true resistance.
"""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import feederlens
from feederlens.agents.meter.source_learner import SourceLearner
from feederlens.agents.protocol.rows import CHANNELS, READINGS_LAYOUT, blank
from feederlens.measurements.readings import Channels
from feederlens.network.reduction import path_impedances, reduce
from feederlens.simulator.physics.metering import GRADES, measure
from feederlens.simulator.physics.streets import street

DAYS, BAND_V = 28, (207.0, 253.0)
HOUSES, SOLAR = (12, 24, 45), (0.25, 0.6)
ENDS = ("", "min_", "max_")


class Case(NamedTuple):
    name: str
    minutes: int
    days: int = DAYS
    accuracy_pct: float = 1.0
    sampling: str = "mean"
    reactive: bool = True


CASES = (
    Case("1 min, a week", 1, days=7),
    Case("5 min", 5),
    Case("15 min", 15),
    Case("30 min", 30),
    Case("15 min, four days", 15, days=4),
    Case("15 min, class 2", 15, accuracy_pct=2.0),
    Case("15 min, snapshots", 15, sampling="snapshot"),
    Case("15 min, no reactive power", 15, reactive=False),
)


def means(values: np.ndarray, minutes: int) -> np.ndarray:
    return values.reshape(-1, minutes, *values.shape[1:]).mean(axis=1)


def homes(
    feeder: feederlens.Feeder, truth: Channels, case: Case, rng: np.random.Generator
) -> list[list[float]]:
    """For each home: its resistance with both ends, and then its headroom, each over the true value."""
    minutely, count = truth.stack()[: 1440 * case.days], len(feeder.meters)
    true = means(minutely, case.minutes)
    if case.sampling == "snapshot":
        true[..., 0] = minutely[case.minutes - 1 :: case.minutes, :, 0]
    classes = np.full(count, case.accuracy_pct)
    read = measure(Channels.unstack(true), classes, np.arange(count), GRADES["field"], rng).stack()
    true_ohm = (path_impedances(reduce(feeder)) + feeder.supply.impedance_ohm[0, 0]).real
    true_w = BAND_V[1] * (BAND_V[1] - means(minutely[..., 0], 10).max(axis=0)) / true_ohm
    found = []
    for at, meter in enumerate(feeder.meters):
        accuracy = dict.fromkeys(("voltage_accuracy_pct", "power_accuracy_pct"), case.accuracy_pct)
        meter = replace(meter, phases="a", voltage_sampling=case.sampling, **accuracy)
        rows = blank(READINGS_LAYOUT, 60_000 * case.minutes * np.arange(len(read)))
        for channel, name in enumerate(CHANNELS[: 2 + case.reactive]):
            rows[name][:, 0] = read[:, at, channel]
        learner = SourceLearner(meter, feeder.nominal_voltage_v, BAND_V, half_life_days=30)
        learner.update(rows)
        report = learner.report()
        truths = {"r_ohm": true_ohm[at], "export_headroom_w": true_w[at] if true_w[at] > 0 else np.nan}
        found.append([np.array(report[end + name], float) / truths[name] for name in truths for end in ENDS])
    return found


def figures(value: np.ndarray, least: np.ndarray, most: np.ndarray) -> str:
    if not (said := np.isfinite(value)).any():
        return "| | | |"
    error, half, held = np.abs(value - 1)[said], (most - least)[said] / 2, ((least <= 1) & (most >= 1))[said]
    cells = np.median(error), np.quantile(error, 0.95), np.median(half), held.mean()
    return " ".join(f"{100 * cell:.1f} % |" for cell in cells)


def main(streets: int = 9) -> None:
    found: dict[Case, list[list[float]]] = {case: [] for case in CASES}
    for seed in range(100, 100 + streets):
        feeder, rng = street(HOUSES[seed % len(HOUSES)], seed), np.random.default_rng(seed)
        truth = feederlens.simulate(feeder, days=DAYS, seed=seed, solar=SOLAR[seed % 2]).truth.meters
        for case in CASES:
            found[case] += homes(feeder, truth, case, rng)
    print(f"{len(found[CASES[0]])} homes. For R and then for the headroom to export: the median error,")
    print("its 95th percentile, half the interval at the median, and how often the interval held.")
    for case, rows in found.items():
        table = np.array(rows).T
        said = f"{100 * np.isfinite(table[0]).mean():.0f} % said"
        print(f"| {case.name} | {said} | {figures(*table[:3])} {figures(*table[3:])}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
