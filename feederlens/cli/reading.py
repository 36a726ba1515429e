"""The options for reading a table of readings, which every command that reads one shares."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

import feederlens

_Command = TypeVar("_Command", bound=Callable[..., Any])
_KEY = "feederlens.reading"

_OPTIONS: tuple[tuple[tuple[str, ...], dict[str, Any]], ...] = ()


def options(command: _Command) -> _Command:
    """Add the options to a command. Its function gets no more arguments: `read` finds their values."""
    for names, settings in reversed(_OPTIONS):
        command = click.option(*names, expose_value=False, callback=_keep, **settings)(command)
    return command


def _keep(context: click.Context, option: click.Parameter, value: object) -> None:
    if value is not None:
        context.meta.setdefault(_KEY, {})[option.name] = value


def given() -> dict[str, Any]:
    """The options that the user gave, as keyword arguments of `read_readings`."""
    return dict(click.get_current_context().meta.get(_KEY, {}))


def read(path: Path, feeder: feederlens.Feeder) -> feederlens.Readings:
    return feederlens.read_readings(path, feeder, **given())
