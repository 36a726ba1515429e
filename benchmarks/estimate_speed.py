"""How long `estimate` takes for a week of minutes, and its memory: as a call, and as the whole command.

python benchmarks/estimate_speed.py [METERS...]
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from streets import street

import feederlens
from feederlens.grid.feeder import as_matrix

USUAL_HOUSES = 100  # a longer street gets stouter mains, or it could not carry its load


def main() -> None:
    print("| Meters | The call (s of CPU) | The command (s of CPU) | Its peak (GB) |\n|---|---|---|---|")
    for houses in map(int, sys.argv[1:] or (55, 500)):
        feeder, scale = street(houses, 0), min(1, USUAL_HOUSES / houses)
        lines = [
            replace(line, impedance_ohm=as_matrix(np.array(line.impedance_ohm) * scale))
            if line.phases == "abc"
            else line
            for line in feeder.lines
        ]
        feeder = replace(feeder, lines=tuple(lines))
        readings = feederlens.simulate(feeder).readings
        with tempfile.TemporaryDirectory() as folder:
            feederlens.write_feeder(Path(folder, "feeder.toml"), feeder)
            feederlens.write_readings(Path(folder, "readings.csv"), feeder, readings)
            command = [
                "-m",
                "feederlens",
                "estimate",
                "feeder.toml",
                "readings.csv",
                "--relearn",
                "--out",
                "model.toml",
            ]
            process = subprocess.Popen([sys.executable, *command], cwd=folder, stdout=sys.stderr)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit("The command failed.")
        start = time.process_time()
        feederlens.estimate(feeder, readings, relearn=True, assess=True)
        call_s, command_s = time.process_time() - start, usage.ru_utime + usage.ru_stime
        print(f"| {houses} | {call_s:.1f} | {command_s:.1f} | {usage.ru_maxrss * 1024 / 1e9:.2f} |")


if __name__ == "__main__":
    main()
