"""The whole soak: `python -m tests.soak`. Each broker has a run with given impedances and one that learns."""

import argparse
import itertools
import secrets
import shutil
import sys
import tempfile
import time
from pathlib import Path

from tests.brokers import KINDS
from tests.feeders import street
from tests.soak.soak import LIMITS, soak

SHOWN_CASES = 5


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--kills", type=int, default=30, help="in each of the four runs")
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**6), help="of loads and mishaps")
    arguments = parser.parse_args()
    runs, failed = itertools.product(KINDS, (False, True)), False
    print(f"Seed {arguments.seed}.", flush=True)
    for seed, (kind, relearn) in enumerate(runs, arguments.seed):
        folder, started = Path(tempfile.mkdtemp(prefix="feederlens-soak-")), time.monotonic()
        evidence, mishaps = soak(
            street(**LIMITS), kind, folder, kills=arguments.kills, seed=seed, relearn=relearn
        )
        print(
            f"{kind}, {'learning' if relearn else 'given impedances'}, {time.monotonic() - started:.0f} s: "
            f"{', '.join(f'{count} {name}' for name, count in sorted(mishaps.items()))}; "
            f"{len(evidence.committed):,} readings committed, {len(evidence.stored):,} stored; "
            f"{sum(None not in row for row in evidence.bounds()):,} intervals checked.",
            flush=True,
        )
        for fault, cases in (faults := evidence.faults()).items():
            print(
                f"  FAULT, {fault}: {len(cases):,}, such as {cases[:SHOWN_CASES]}. See {folder}.", flush=True
            )
        if not faults:
            shutil.rmtree(folder)
        failed |= bool(faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
