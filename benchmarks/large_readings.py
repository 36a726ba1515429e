"""The time and memory that `estimate` takes for a long table of 55 meters' minutes, and for a tenth of it.

python benchmarks/large_readings.py [DAYS] [--read-only]

A year is 1.5 GB of CSV, in the system's temporary folder. It is one simulated week, over and over.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

from streets import street

import feederlens

HOUSES = 55
WEEK_DAYS = 7
FIRST_DAY = date(2026, 4, 6)  # the simulator's
READ = "import sys, feederlens as f; f.read_readings(sys.argv[2], f.read_feeder(sys.argv[1]))"


def write_days(week: bytes, days: int, path: Path) -> int:
    """The week's text with other dates. It gives the rows written."""
    dates = [str(FIRST_DAY + timedelta(day)).encode() for day in range(max(days, WEEK_DAYS))]
    starts = [*(week.index(each) for each in dates[:WEEK_DAYS]), len(week)]
    rows = 0
    with path.open("wb") as file:
        file.write(week[: starts[0]])
        for day in range(days):
            like = day % WEEK_DAYS
            text = week[starts[like] : starts[like + 1]].replace(dates[like], dates[day])
            file.write(text)
            rows += text.count(b"\n")
    return rows


def cost(*arguments: object) -> tuple[float, str]:
    """A Python process's time on the processors, and all its costs in words."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed.")
    cpu_s, wall_s = usage.ru_utime + usage.ru_stime, time.perf_counter() - start
    return cpu_s, f"{wall_s:.1f} s, {cpu_s:.1f} s of CPU, {usage.ru_maxrss * 1024 / 1e9:.2f} GB"


def main() -> None:
    days = next((int(each) for each in sys.argv[1:] if each.isdigit()), 365)
    with tempfile.TemporaryDirectory() as folder:
        feeder_path, table, model = (Path(folder, name) for name in ("feeder.toml", "r.csv", "model.toml"))
        feeder = street(HOUSES, 0)
        feederlens.write_feeder(feeder_path, feeder)
        feederlens.write_readings(table, feeder, feederlens.simulate(feeder, days=WEEK_DAYS).readings)
        week = table.read_bytes()
        jobs = {"reading": ("-c", READ, feeder_path, table)}
        if "--read-only" not in sys.argv:
            jobs["estimate"] = (
                "-m",
                "feederlens",
                "estimate",
                feeder_path,
                table,
                "--relearn",
                "--out",
                model,
            )
        spent: dict[str, list[tuple[int, float]]] = {name: [] for name in jobs}
        for length in (max(round(days / 10), 1), days):
            rows = write_days(week, length, table)
            for name, arguments in jobs.items():
                cpu_s, said = cost(*arguments)
                spent[name].append((rows, cpu_s))
                print(f"{length} days, {rows:,} rows, {name}: {said}", flush=True)
        for name, ((few, short_s), (many, long_s)) in spent.items():
            print(f"{name}: {many / few:.1f} times the rows take {long_s / short_s:.1f} times the CPU")


if __name__ == "__main__":
    main()
