"""The processor time of envelopes and hosting for 55 customers, and of reinforcement for a million feeders.

python benchmarks/planning_speed.py [MASTER.dss]
"""

from __future__ import annotations

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from streets import district, street

import feederlens
from feederlens.network.feeder import without_impedances
from feederlens.network.phases import as_matrix
from feederlens.planning.envelopes.record import SHARES, Envelopes
from feederlens.planning.hosting.capacity import hosting
from feederlens.planning.hosting.uptake import uptake
from feederlens.simulator.physics.source import with_typical_supply
from feederlens.voltage.scenarios import Addition, Scenario

BAND, TICKS, ROWS = (0.9, 1.1), 24, 1_000_000  # the band is about the source's usual voltage
SIZES, MOST_ENVELOPES = (100, 400, 1600), 400
SOLAR = Scenario("solar", (Addition(-1000.0),))


def envelope_times(grid: feederlens.Feeder) -> None:
    low_v, high_v = (share * grid.source_voltage_v for share in BAND)
    week = feederlens.simulate(grid, days=7, step_s=300).readings
    learnt = feederlens.estimate(without_impedances(grid), week).model
    hardest = replace(
        learnt,
        head=replace(learnt.head, rating_va=200e3),
        lines=tuple(replace(line, rating_a=150.0) for line in learnt.lines),
        meters=tuple(replace(meter, min_power_factor=0.9) for meter in learnt.meters),
    )
    print(
        f"One tick's envelopes for {len(grid.meters)} customers, in ms: the median and the slowest of {TICKS}"
    )
    print(f"\n| Model | {' | '.join(SHARES)} |\n|---|---|---|---|")
    for name, model in (
        ("Given", grid),
        ("Learnt", learnt),
        ("Learnt, with ratings and power factors", hardest),
    ):
        cells = []
        for share in SHARES:
            engine, took_ms = Envelopes(model, low_v, high_v, share=share), []
            for tick in range(0, 288, 288 // TICKS):
                read, start = week.meters[tick : tick + 1].stack()[0], time.process_time()
                limits = engine.limits(read, week.head.voltage_v[tick])
                took_ms.append(1000 * (time.process_time() - start))
                assert not limits.broken, limits.broken
            cells.append(f"{np.median(took_ms):.0f}, {max(took_ms):.0f}")
        print(f"| {name} | {' | '.join(cells)} |")
    print()
    for name, work in (("Hosting", hosting), ("100 random placements", lambda *given: uptake(*given, 4000))):
        start = time.process_time()
        work(learnt, week, low_v, high_v)
        print(f"{name}, over a week of five-minute readings: {time.process_time() - start:.1f} s")


def growth() -> None:
    """With the feeder's size, for a model that errs by 2 % in each line."""
    print("\n| Customers | Error bars, a day (s) | Hosting for all, a day (s) | Envelopes, a tick (s) |")
    print("|---|---|---|---|")
    for houses in SIZES:
        grid = with_typical_supply(district(houses, 0))
        day = feederlens.simulate(grid, days=1, step_s=900, cars=0, meters="ideal").readings
        lines = (
            replace(line, origin="learnt", sigma_ohm=as_matrix(0.02 * np.array(line.impedance_ohm)))
            for line in grid.lines
        )
        model, band_v = replace(grid, lines=tuple(lines)), (180.0, 270.0)
        works = [
            partial(feederlens.whatif, model, day, scenarios=[SOLAR], error_bars=True),
            partial(hosting, model, day, *band_v, alone=False),
            *[partial(feederlens.envelopes, model, day[:1], *band_v)] * (houses <= MOST_ENVELOPES),
        ]
        cells = ["", "", ""]
        for at, work in enumerate(works):
            start = time.process_time()
            work()
            cells[at] = f"{time.process_time() - start:.2f}"
        print(f"| {houses:,} | {' | '.join(cells)} |", flush=True)


def reinforcement_time(folder: Path) -> None:
    rng = np.random.default_rng(0)
    ranges = {"length_m": (100, 500), "power_factor": (0.9, 1), "k": (0, 2), "investment": (3e3, 3e4)}
    ranges |= {f"{part}_ohm_per_km": (0.07, 0.9) for part in ("r1", "x1", "r0", "x0")}
    ranges |= {f"{phase}_current_a": (20, 90) for phase in "abc"}
    ranges |= {f"{phase}_voltage_v": (238, 248) for phase in "abc"}
    columns = {name: rng.uniform(*ends, ROWS).round(3) for name, ends in ranges.items()}
    pl.DataFrame({"feeder": [f"feeder-{n}" for n in range(ROWS)], **columns}).write_csv(folder / "in.csv")
    command = [
        "reinforcement",
        "in.csv",
        "--min-voltage=216.2",
        "--growth=1.9",
        "--discount=6.9",
        "--out=out.csv",
    ]
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "feederlens", *command], cwd=folder, check=True, capture_output=True
    )
    wall_s, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"Reinforcement of {ROWS:,} feeders, from CSV to CSV: {used.ru_utime + used.ru_stime:.1f} s of "
        f"processor time, {wall_s:.1f} s by the clock, {used.ru_maxrss / 2**20:.1f} GiB"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", feederlens.FeederlensWarning)
    with tempfile.TemporaryDirectory() as scratch:
        reinforcement_time(Path(scratch))
    envelope_times(feederlens.import_opendss(sys.argv[1]) if sys.argv[1:] else street(55, seed=0))
    growth()
