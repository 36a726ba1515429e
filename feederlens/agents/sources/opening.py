"""From the text of `--source` to a source."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from typing import Protocol

import numpy as np

from feederlens.agents.messages import READINGS_LAYOUT, Rows
from feederlens.agents.sources.table import TableSource
from feederlens.errors import InputError, quoted
from feederlens.grid.feeder import Feeder


class Source(Protocol):
    @property
    def can_wait(self) -> bool:
        """True of a file, which loses nothing while nobody takes its ticks. A live source never ends."""

    def ticks(self, after_ms: int | None = None) -> AsyncGenerator[Rows, None]:
        """The closed ticks later than `after_ms`, rising, in blocks of 1 to `MOST_TICKS`. Call it once."""


def open_source(text: str, feeder: Feeder, meter: str) -> Source:
    """Check the text and any file that it names. No device is touched until its ticks are asked for."""
    return _table(text, feeder, meter)


def read_source(text: str, feeder: Feeder, meter: str) -> Rows:
    return np.concatenate([np.empty(0, READINGS_LAYOUT), *_table(text, feeder, meter).blocks()])


def _table(text: str, feeder: Feeder, meter: str) -> TableSource:
    kind, _, path = text.partition(":")
    if kind != "csv" or not path:
        raise InputError(f"The source {quoted(text)} is of no known kind. Give csv:FILE.")
    return TableSource(path, feeder, meter)
