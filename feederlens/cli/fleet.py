"""`feederlens fleet assess`, `feederlens fleet heads` and `feederlens fleet simulate`"""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import click

from feederlens.cli import options, reading
from feederlens.cli.terminal import progress
from feederlens.errors import counted, named
from feederlens.planning.standards import STANDARDS


@click.group("fleet")
def command() -> None:
    """Assess, serve or simulate many feeders."""


@command.command()
@click.argument("folder", type=options.FILE)
@click.option("--out", type=options.FILE, required=True, metavar="DIR", help="Give it again to resume.")
@click.option("--standard", type=click.Choice(list(STANDARDS)), help="[default: en50160]")
@click.option("--min-voltage", type=float, metavar="V", help="With --max-voltage, a band of your own.")
@click.option("--max-voltage", type=float, metavar="V")
@options.relearn
@click.option("--scheduler", metavar="ADDRESS", help="Of a Dask cluster.  [default: local processes]")
@click.option("--workers", type=int, help="Local processes.  [default: one for each core]")
@click.option("--timeout", "timeout_s", default=3600.0, metavar="SECONDS", help="For one feeder.")
@reading.options
def assess(
    folder: Path,
    out: Path,
    standard: str | None,
    min_voltage: float | None,
    max_voltage: float | None,
    **settings: Any,
) -> None:
    """Estimate and judge each feeder of a folder, and rank them by trouble."""
    from feederlens.batch.ranking import FAILED, VERDICTS
    from feederlens.batch.run import RANKING, assess_fleet

    if (min_voltage is None) != (max_voltage is None) or (standard and min_voltage is not None):
        raise click.UsageError("Give either --standard, or both --min-voltage and --max-voltage.")
    band = None if min_voltage is None or max_voltage is None else (min_voltage, max_voltage)
    kept: list[bool] = []
    with progress("Assessing", 100) as advance:

        def told(done: int, total: int, unchanged: bool) -> None:
            kept.append(unchanged)
            advance(100 * done // total - 100 * (done - 1) // total)

        rows = assess_fleet(
            folder, out, standard=band or standard or "en50160", progress=told, **settings, **reading.given()
        )
    counts = Counter(row.verdict for row in rows)
    verdicts = ", ".join(f"{counts[verdict]:,} {verdict}" for verdict in VERDICTS if counts[verdict])
    click.echo(f"Wrote {out / RANKING}: {counted(len(rows), 'feeder')} ({verdicts}).")
    if any(kept):
        click.echo(f"  {sum(kept):,} had not changed since the last run.")
    if failed := [row.feeder for row in rows if row.verdict == FAILED]:
        click.echo(f"  The column status says why these failed: {named(failed)}.")
