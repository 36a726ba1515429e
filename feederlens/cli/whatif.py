"""`feederlens whatif`"""

from __future__ import annotations

from pathlib import Path

import click

import feederlens
from feederlens.cli import options, reading


@click.command("whatif")
@click.argument("model", type=options.FILE)
@click.argument("scenario", type=options.FILE)
@click.option("--linear", is_flag=True, help="Approximate in one pass, and say how far off that is.")
@click.option("--error-bars", is_flag=True, help="Add the 95 % interval that a learnt model leaves.")
@options.table_out
@reading.options
def command(model: Path, scenario: Path, linear: bool, error_bars: bool, out: Path | None) -> None:
    """Compute what every voltage would be under a table of loads."""
    options.check_output(out, model, scenario)
    feeder = feederlens.read_feeder(model)
    loads = reading.read(scenario, feeder)
    feederlens.write_results(
        out, feeder, feederlens.whatif(feeder, loads, linear=linear, error_bars=error_bars)
    )
