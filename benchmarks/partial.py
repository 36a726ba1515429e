"""What the joint estimate makes of the data that fields really have, on random streets of 24 houses.

python benchmarks/partial.py [STREETS]
"""

from __future__ import annotations

import sys
from dataclasses import replace

import numpy as np
from streets import street

import feederlens
from feederlens.estimation.supply.trunk import in_supply
from feederlens.network.feeder import trunk_ids
from feederlens.network.reduction import path_impedances, reduce

HOUSES = 24
# Whether the houses read reactive power, whether the head has a meter, and the customers with none.
CASES = {
    "all read": (True, True, 0),
    "no reactive power": (False, True, 0),
    "no head meter": (True, False, 0),
    "1 customer with no meter": (True, True, 1),
    "3 customers with no meter": (True, True, 3),
    "8 customers with no meter": (True, True, 8),
    "3 with no meter, and no head meter": (True, False, 3),
}


def main() -> None:
    found: dict[str, list[tuple]] = {name: [] for name in CASES}
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 20):
        feeder = street(HOUSES, seed)
        readings = feederlens.simulate(feeder, step_s=300, seed=seed).readings
        for name, (reactive, head, absent) in CASES.items():
            meters, at_head = readings.meters.stack(), readings.head.stack() * (1 if head else np.nan)
            meters[..., 2] *= 1 if reactive else np.nan
            metered = np.random.default_rng(seed).permutation(HOUSES) >= absent
            meters[:, ~metered] = np.nan
            unstack = feederlens.Channels.unstack
            seen = replace(readings, meters=unstack(meters), head=unstack(at_head))
            estimate = feederlens.estimate(feeder, seen, relearn=True)
            paths, trunk = estimate.paths.values, trunk_ids(estimate.model)  # paths start below the trunk
            below = tuple(in_supply(line) if line.id in trunk else line for line in feeder.lines)
            true = path_impedances(reduce(replace(feeder, lines=below))).real
            held = (paths["min_r_ohm"] <= true) & (true <= paths["max_r_ohm"])
            faulted = any(each.severity == "fault" for each in estimate.findings)
            found[name].append((100 * np.abs(paths["r_ohm"] / true - 1)[metered], held[metered], faulted))
    print(
        "| Readings | Path resistance (%) | Intervals that hold (%) | Weeks with a fault |\n|---|---|---|---|"
    )
    for name, runs in found.items():
        error_pct, held, faulted = zip(*runs, strict=True)
        cells = f"{np.median(error_pct):.2g} | {100 * np.mean(held):.0f} | {sum(faulted)} of {len(runs)}"
        print(f"| {name} | {cells} |")


if __name__ == "__main__":
    main()
