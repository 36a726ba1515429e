"""A whole folder, from its feeders to the table that ranks them."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from feederlens.errors import InputError, did_you_mean, named
from feederlens.formats.fleet_folder import members
from feederlens.formats.readings.form import read_form
from feederlens.formats.text import PathLike, check_folder, make_folder
from feederlens.planning.compliance.standards import STANDARDS
from feederlens.workflows.batch import ledger
from feederlens.workflows.batch.assessment import Task
from feederlens.workflows.batch.cluster import connected, outcomes
from feederlens.workflows.batch.ranking import Assessment, ranked, write_ranking

RANKING, FEEDERS = "ranking.csv", "feeders"
TIMEOUT_S = 3600.0  # for one feeder: far more than the largest needs


def assess_fleet(
    folder: PathLike,
    out: PathLike,
    *,
    standard: str | tuple[float, float] = "en50160",
    relearn: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    timeout_s: float = TIMEOUT_S,
    progress: Callable[[int, int, bool], None] = lambda *_: None,
    **reading: Any,
) -> list[Assessment]:
    """Write `ranking.csv` and each feeder's files in `out`, and give the rows, the worst first.

    `reading` takes the keywords of `read_readings`. After each feeder, `progress` is told how many are done,
    of how many, and whether an earlier run's row still held.
    """
    _check(standard, scheduler, workers, timeout_s)
    mapping = reading.pop("mapping", None)
    read_form(mapping, reading)  # a bad option is refused once, and not in every row
    reading |= {"mapping": Path(mapping).absolute()} if mapping else {}
    check_folder(out)
    if Path(folder).resolve() in (Path(out).resolve(), Path(out, FEEDERS).resolve()):
        raise InputError(f"The results would be mixed with the feeders in {folder}. Choose another --out.")
    found = members(folder, ignore=[out, *filter(None, [mapping])])
    results = Path(out, FEEDERS)
    before = {member.name: ledger.recall(results / member.name) for member in found}
    digests = {name: last.digest for name, last in before.items() if last}
    tasks = [Task(member, standard, relearn, reading, digests.get(member.name)) for member in found]

    rows = []
    with connected(scheduler, workers) as client:
        make_folder(results)
        Path(out, RANKING).unlink(missing_ok=True)  # or after a run that stops, it would pass for this one's
        for task, new in outcomes(client, tasks, timeout_s):
            if new:
                ledger.keep(results / task.member.name, new)
            outcome = new or before[task.member.name]
            assert outcome
            rows.append(outcome.row)
            progress(len(rows), len(tasks), new is None)
    rows = ranked(rows)
    write_ranking(Path(out, RANKING), rows)
    return rows


def _check(standard: object, scheduler: str | None, workers: int | None, timeout_s: float) -> None:
    if isinstance(standard, str) and standard not in STANDARDS:
        raise InputError(f"The standard is one of {named(STANDARDS)}.{did_you_mean(standard, STANDARDS)}")
    if isinstance(standard, tuple) and not 0 < standard[0] < standard[1] < math.inf:
        raise InputError("The lowest voltage must be above 0, and below the highest.")
    if workers is not None and scheduler:
        raise InputError("A scheduler has workers of its own. Leave out --workers.")
    if workers is not None and workers < 1:
        raise InputError(f"There must be at least one worker, not {workers}.")
    if not 0 < timeout_s < math.inf:
        raise InputError(f"The timeout must be a number of seconds above 0, not {timeout_s:g}.")
