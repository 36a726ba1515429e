"""What it costs to bring meters with their own steps and clocks onto one grid.

python benchmarks/alignment.py [STREETS]

Each street is simulated by the minute. Each meter then reports means over intervals of its own, with a field
meter's errors, and the table goes through `read_readings`, `estimate` and `diagnose`.
"""

from __future__ import annotations

import sys
import warnings
from dataclasses import replace

import numpy as np
import polars as pl
from streets import street

import feederlens
from feederlens.formats.readings.columns.connections import table_columns
from feederlens.formats.readings.layout import QUANTITIES
from feederlens.network.reduction import path_impedances, reduce
from feederlens.simulator.physics.metering import GRADES, measure

DAYS = 14
HOUSES = (6, 9, 12)
MIXED = (1, 5, 10, 15, 30)
CASES = (  # the minutes from which each meter's step is drawn, whether its clock is its own, and --step
    ((15,), False, None),
    ((15,), True, None),
    ((15,), True, 900),
    ((5,), True, None),
    (MIXED, False, None),
    (MIXED, True, None),
)


def reported(feeder, truth, steps, own_clocks, rng) -> pl.DataFrame:
    values = np.hstack([truth.head.stack(), truth.meters.stack()])
    accuracy = {meter.id: meter.voltage_accuracy_pct for meter in feeder.meters}
    clocks, parts = {}, []
    for at, (meter, phase) in enumerate(table_columns(feeder)):
        step = rng.choice(steps)
        step, offset = clocks.setdefault(meter, (step, rng.integers(step) * own_clocks))
        count = (len(truth) - offset) // step
        minutes = slice(offset, offset + count * step)
        means = feederlens.Channels.unstack(values[minutes, at].reshape(count, step, 1, 3).mean(axis=1))
        errors = GRADES["field"] if meter in accuracy else replace(GRADES["field"], gaps=0, spikes=0)
        own_pct = np.array([accuracy.get(meter, feeder.head.voltage_accuracy_pct)])
        read = measure(means, own_pct, np.zeros(1, int), errors, rng).stack()[:, 0]
        columns = {"time": truth.time[minutes][::step], **dict(zip(QUANTITIES, read.T, strict=True))}
        parts.append(pl.DataFrame(columns).with_columns(meter=pl.lit(meter), phase=pl.lit(phase)))
    return pl.concat(parts)


def main() -> None:
    streets = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    warnings.simplefilter("ignore", feederlens.FeederlensWarning)
    feeders = [street(HOUSES[seed % len(HOUSES)], seed) for seed in range(streets)]
    truths = [feederlens.simulate(f, days=DAYS, meters="ideal", seed=n).truth for n, f in enumerate(feeders)]
    print(
        "| Minutes | Clocks | `--step` | Path resistance off: median | p95 | Intervals hold | With a fault |"
    )
    for steps, own_clocks, step_s in CASES:
        errors_pct, held, faults = [], [], []
        for seed, (feeder, truth) in enumerate(zip(feeders, truths, strict=True)):
            table = reported(feeder, truth, steps, own_clocks, np.random.default_rng(seed))
            readings = feederlens.read_readings(table, feeder, step_s=step_s)
            paths = feederlens.estimate(feeder, readings, relearn=True).paths.values
            true = path_impedances(reduce(feeder)).real
            errors_pct += list(100 * np.abs(paths["r_ohm"] / true - 1))
            held += list((paths["min_r_ohm"] <= true) & (true <= paths["max_r_ohm"]))
            faults += [
                each.kind for each in feederlens.diagnose(feeder, readings) if each.severity == "fault"
            ][:1]
        print(
            f"| {', '.join(map(str, steps))} | {'own' if own_clocks else 'together'} | {step_s or ''} "
            f"| {np.median(errors_pct):.1f} % | {np.quantile(errors_pct, 0.95):.1f} % "
            f"| {100 * np.mean(held):.0f} % | {len(faults)} of {streets} {', '.join(sorted(set(faults)))} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
