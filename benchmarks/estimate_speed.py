"""How long `estimate` takes, and its memory: as a call, and as the whole command.

python benchmarks/estimate_speed.py
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from subprocess import DEVNULL, PIPE

import numpy as np
from speed_machine import compile_package, load, spread, timed
from streets import street

import feederlens
from feederlens.network.phases import as_matrix

USUAL_HOUSES = 100  # a longer street gets stouter mains, or it could not carry its load
CASES = (  # meters, what the readings are, their days and step, and whether the head has a meter
    (55, "A week of minutes", 7, 60, True),
    (300, "Four weeks of quarter hours, no head meter", 28, 900, False),
    (500, "A week of minutes", 7, 60, True),
)
COMMAND = ("-m", "feederlens", "estimate", "feeder.toml", "readings.csv", "--relearn", "--out", "model.toml")


def stout_street(houses: int) -> feederlens.Feeder:
    feeder, scale = street(houses, 0), min(1, USUAL_HOUSES / houses)
    lines = [
        replace(line, impedance_ohm=as_matrix(np.array(line.impedance_ohm) * scale))
        if line.phases == "abc"
        else line
        for line in feeder.lines
    ]
    return replace(feeder, lines=tuple(lines))


def command(folder: str) -> tuple[float, float]:
    """Its seconds by the clock, and its peak in GB."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *COMMAND], cwd=folder, stdout=DEVNULL, stderr=PIPE) as process:
        said, (_, status, usage) = process.stderr.read(), os.wait4(process.pid, 0)
    if status:
        sys.exit(said.decode())
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    compile_package()
    print(load())
    print("| Meters | Readings | The call (s) | The command (s) | Its peak (GB) |\n|---|---|---|---|---|")
    for houses, name, days, step_s, at_head in CASES:
        feeder, rounds = stout_street(houses), 7 if houses <= USUAL_HOUSES else 1
        readings = feederlens.simulate(feeder, days=days, step_s=step_s).readings
        if not at_head:
            readings = replace(readings, head=feederlens.Channels.unstack(readings.head.stack() * np.nan))
        with tempfile.TemporaryDirectory() as folder:
            feederlens.write_feeder(Path(folder, "feeder.toml"), feeder)
            feederlens.write_readings(Path(folder, "readings.csv"), feeder, readings)
            command_s, peak_gb = np.array([command(folder) for _ in range(rounds)]).T
        call = partial(feederlens.estimate, feeder, readings, relearn=True, assess=True)
        call_s, command_s = (spread(each, ".1f") for each in (timed([call], rounds)[0, 0], command_s))
        print(f"| {houses} | {name} | {call_s} | {command_s} | {peak_gb.max():.2f} |")
    print(load())


if __name__ == "__main__":
    main()
