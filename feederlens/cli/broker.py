"""`feederlens broker`"""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import click

import feederlens
from feederlens.cli import options
from feederlens.cli.terminal import say

MQTT_PORT = 1883


@click.command("broker")
@click.option(
    "--provisioned", type=options.FILE, metavar="DIR", help="From provision: TLS, logins and rules."
)
@click.option("--host", metavar="ADDRESS", help="To listen on.  [default: as provisioned, or 127.0.0.1]")
@click.option(
    "--port", type=click.IntRange(0, 65535), help="0 takes a free one.  [default: as provisioned, or 1883]"
)
def command(provisioned: Path | None, host: str | None, port: int | None) -> None:
    """Run an MQTT broker, and print its URL. Beyond loopback it needs --provisioned."""
    from feederlens.agents.runtime.systemd import notifier

    port = MQTT_PORT if port is None and provisioned is None else port
    with (
        suppress(KeyboardInterrupt),
        feederlens.embedded_broker(port, host=host, provisioned=provisioned) as broker,
        notifier() as notify,
    ):
        click.echo(broker.url)
        say("The broker is ready. Ctrl-C stops it.")
        notify("READY=1")
        broker.wait(lambda: notify("WATCHDOG=1"))
