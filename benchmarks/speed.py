"""The speed of what-if beside its peers, how it and the intervals grow with the feeder, and start-up.

OPENBLAS_NUM_THREADS=1 python benchmarks/speed.py [MASTER.dss ...]
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import speed_peers as peers
from speed_machine import compile_package, hardware, limits, load, median_s, peak_mb, spread, timed
from streets import district, street

import feederlens
from feederlens.measurements.readings import Channels, Readings
from feederlens.powerflow.sweep import Sweep
from feederlens.powerflow.zbus import Dense
from feederlens.simulator.physics.loads import Uptake, draw_loads

DAY, WEEK = 1440, 10_080  # in ticks of a minute
HOMES = 200  # simulated; a larger feeder has them again, some days later
STREETS, DISTRICTS = (24, 55, 124), (100, 1000, 10_000)
LARGEST_BESIDE_PEERS = 500  # connections; the peers would take many minutes for more
PEERS = {  # and one tick in how many each gets
    "power-grid-model": (peers.with_power_grid_model, 1),
    "OpenDSS": (peers.with_opendss, 1),
    "pandapower": (peers.with_pandapower, 504),
}
MOVED_BYTES = 24  # for a connection-tick: a complex power in, and a voltage out


def homes(seed: int) -> np.ndarray:
    """(WEEK, HOMES) in VA, in spring, with the usual share of solar panels, cars and heat pumps."""
    edges_s, rng, usual = 60.0 * np.arange(WEEK + 1), np.random.default_rng(seed), Uptake(None, None, None)
    return draw_loads(street(HOMES, seed), edges_s, 100, usual, rng, synthetic=True, reactive_spread=0)


def loading(feeder: feederlens.Feeder, pool: np.ndarray, ticks: int) -> tuple[np.ndarray, np.ndarray]:
    """Power for every connection, and a head at nominal."""
    count = len(feeder.connections)
    days = [np.roll(pool, start // HOMES * DAY, axis=0)[:ticks] for start in range(0, count, HOMES)]
    return np.hstack(days)[:, :count].copy(), np.full((ticks, 3), feeder.nominal_voltage_v)


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def beside_peers(feeders: dict[str, feederlens.Feeder], pool: np.ndarray, rounds: int) -> None:
    title = "What-if for a week of minutes: how many times as long each peer takes"
    table(title, "Feeder", "Ours, ms", "Peer", "By the clock", "In processor time", "Largest difference, mV")
    for name, feeder in feeders.items():
        power, head_v = loading(feeder, pool, WEEK)
        ours = partial(feederlens.WhatIf(feeder).voltages, power, head_v)
        volts, theirs = ours(), [make(feeder, power[::every]) for make, every in PEERS.values()]
        found = [solve() for solve in theirs]
        own_s, *others_s = timed([ours, *theirs], rounds)
        first = name, f"{1e3 * np.median(own_s[0]):.1f}"
        for (peer, (_, every)), peer_v, seconds in zip(PEERS.items(), found, others_s, strict=True):
            off_mv = 1e3 * np.abs(peer_v - volts[::every]).max()
            row(*first, peer, *map(spread, every * seconds / own_s), f"{off_mv:.1f}")
            first = "", ""


def near_the_limits(feeders: dict[str, feederlens.Feeder], pool: np.ndarray, rounds: int) -> None:
    flop_s, bytes_s = limits()
    title = f"Beside this machine's {flop_s / 1e9:.0f} GFLOP/s and {bytes_s / 1e9:.0f} GB/s"
    shares = "Of the product's limit", "Of the memory's limit"
    table(title, "Feeder", "ns a connection-tick", *shares, "One tick, ms", "Linear form, ns")
    for name, feeder in feeders.items():
        engine, (power, head_v) = feederlens.WhatIf(feeder), loading(feeder, pool, WEEK)
        flop = operations(partial(engine.voltages, power, head_v))
        week_s, linear_s = (
            median_s(partial(each.voltages, power, head_v), rounds)
            for each in (engine, feederlens.WhatIf(feeder, linear=True))
        )
        used = f"{flop / flop_s / week_s:.0%}", f"{MOVED_BYTES * power.size / bytes_s / week_s:.0%}"
        ns, linear_ns = (f"{1e9 * seconds / power.size:.0f}" for seconds in (week_s, linear_s))
        row(name, ns, *used, one_tick_ms(engine, power, head_v), linear_ns)


def operations(solve: peers.Solve) -> int:
    """The additions and multiplications in the matrix products of one solve, but for the sums going up."""
    counts = []

    def counting(kind: type, entries: Callable[[Any], int]) -> Any:
        apply = kind.product

        def counted(zbus: Any, current_a: np.ndarray) -> np.ndarray:
            counts.append(2 * entries(zbus) * current_a.shape[-1])
            return apply(zbus, current_a)

        return patch.object(kind, "product", counted)

    with (
        counting(Dense, lambda dense: dense.entries.size),
        counting(Sweep, lambda sweep: sum(section.matrix.size for section in sweep.sections)),
    ):
        solve()
    return sum(counts)


def one_tick_ms(engine: feederlens.WhatIf, power: np.ndarray, head_v: np.ndarray) -> str:
    """For the tick with the most demand."""
    peak = [power.real.sum(axis=1).argmax()]
    return f"{1e3 * median_s(partial(engine.voltages, power[peak], head_v[peak]), 51):.2f}"


def growth(pool: np.ndarray, seed: int, rounds: int) -> None:
    columns = "Build, ms", "Build, MB", "What-if, ms", "What-if, MB", "One tick, ms", "Lowest voltage, V"
    table("A day of minutes", "Connections", *columns, "Intervals, million a second", "Intervals, MB")
    for houses in DISTRICTS:
        feeder = district(houses, seed)
        power, head_v = loading(feeder, pool, DAY)
        build = partial(feederlens.WhatIf, feeder)
        engine = build()
        solve = partial(engine.voltages, power, head_v)
        volts, unread = solve(), np.full_like(head_v, np.nan)
        time = np.datetime64("2026-04-10", "ms") + np.arange(DAY) * np.timedelta64(1, "m")
        read = Readings(time, Channels(volts, power.real, power.imag), Channels(head_v, unread, unread))
        bound = partial(feederlens.intervals, feeder, read)
        costs = [
            cell
            for work in (build, solve)
            for cell in (f"{1e3 * median_s(work, rounds):,.1f}", f"{peak_mb(work):,.1f}")
        ]
        rate = spread(power.size / 1e6 / timed([bound], min(rounds, 3))[0, 0], ".1f")
        tick = one_tick_ms(engine, power, head_v)
        row(f"{houses:,}", *costs, tick, f"{volts.min():.0f}", rate, f"{peak_mb(bound):,.0f}")


def start_up(rounds: int) -> None:
    compile_package()
    command = [sys.executable, "-m", "feederlens", "--help"]
    seconds = timed([partial(subprocess.run, command, check=True, capture_output=True)], rounds)[0, 0]
    print(f"\n`feederlens --help`, in seconds: {spread(seconds, '.2f')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("masters", nargs="*", type=Path, metavar="MASTER.dss", help="more radial feeders")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    warnings.simplefilter("ignore", feederlens.FeederlensWarning)
    print(hardware(["numpy", "power-grid-model", "opendssdirect.py", "pandapower"] + ["numba"] * peers.NUMBA))
    print(load())

    feeders = {f"Street of {houses}": street(houses, given.seed) for houses in STREETS}
    feeders[f"District of {LARGEST_BESIDE_PEERS}"] = district(LARGEST_BESIDE_PEERS, given.seed)
    feeders |= {path.resolve().parent.name: feederlens.import_opendss(path) for path in given.masters}
    feeders = {name: peers.reduced(feeder) for name, feeder in feeders.items()}
    pool = homes(given.seed)
    beside_peers(feeders, pool, given.rounds)
    near_the_limits(feeders, pool, given.rounds)
    growth(pool, given.seed, given.rounds)
    start_up(given.rounds)
    print(load())


if __name__ == "__main__":
    main()
