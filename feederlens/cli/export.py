"""`feederlens export`"""

from __future__ import annotations

from pathlib import Path

import click

import feederlens
from feederlens.cli import options


@click.command("export")
@click.argument("model", type=options.FILE)
@click.option("--out", type=options.FILE, required=True, metavar="FILE", help="The file to write.")
@click.option(
    "--to",
    type=click.Choice(["opendss", "pandapower", "power-grid-model", "table"], case_sensitive=False),
    help="The format.  [default: opendss for .dss, table for .csv]",
)
@click.option(
    "--spread",
    type=options.FILE,
    metavar="FEEDER",
    help="Part merged lines, by length, into those of the feeder that the model was learnt from.",
)
def command(model: Path, out: Path, to: str | None, spread: Path | None) -> None:
    """Write a model for OpenDSS, pandapower or power-grid-model, or as a table of impedances."""
    from feederlens.formats.networks.exports import export_model, export_paths

    options.check_outputs(list(export_paths(out, to)), model, spread)
    feeder, original = feederlens.read_feeder(model), feederlens.read_feeder(spread) if spread else None
    for path in export_model(out, feeder, to=to, spread=original):
        click.echo(f"Wrote {path}.")
