"""A feeder's row, the rule that ranks rows by trouble, and their table."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, fields

from feederlens.errors import printable
from feederlens.formats.readings.layout import as_text
from feederlens.formats.results.writer import write_table
from feederlens.formats.text import PathLike

OUTSIDE, FAULTY, FAILED, UNSURE, TIGHT, SOUND = "outside", "faulty", "failed", "unsure", "tight", "sound"
VERDICTS = (OUTSIDE, FAULTY, FAILED, UNSURE, TIGHT, SOUND)  # the worst first
TIGHT_W = 1000.0  # a feeder is tight if its customers cannot each add this: a few panels, or a small heater
LONGEST_STATUS = 2000  # characters; a spreadsheet refuses a cell of more than 32,767


@dataclass(frozen=True)
class Assessment:
    """One feeder. None is a figure that could not be found."""

    feeder: str  # its name in the folder
    connections: int | None = None
    outside: int | None = None  # connections that surely break the standard
    not_known: int | None = None  # and those that may
    faults: int | None = None
    doubts: int | None = None
    solar_w: float | None = None  # what all customers can add at once, each
    charging_w: float | None = None
    lowest_mean_v: float | None = None
    highest_mean_v: float | None = None
    ticks: int | None = None
    last_time: str | None = None
    status: str = ""

    @property
    def headroom_w(self) -> float | None:
        return None if self.solar_w is None or self.charging_w is None else min(self.solar_w, self.charging_w)

    @property
    def verdict(self) -> str:
        """The first that applies. Only a feeder with every figure can get as far as `tight` or `sound`."""
        if self.outside:
            return OUTSIDE
        if self.faults or self.doubts:
            return FAULTY
        if None in (self.outside, self.faults, self.doubts):
            return FAILED
        if self.not_known != 0 or self.headroom_w is None:
            return UNSURE
        return TIGHT if self.headroom_w < TIGHT_W else SOUND


def ranked(rows: Iterable[Assessment]) -> list[Assessment]:
    def trouble(row: Assessment) -> tuple[object, ...]:
        counts = (-(count or 0) for count in (row.outside, row.faults, row.doubts))
        return VERDICTS.index(row.verdict), *counts, row.headroom_w or 0, row.feeder

    return sorted(rows, key=trouble)


def write_ranking(path: PathLike, rows: Sequence[Assessment]) -> None:
    name, *figures = (each.name for each in fields(Assessment))
    text = io.StringIO()
    for rank, row in enumerate(rows, 1):
        feeder, *others = map(_cell, astuple(row))
        csv.writer(text, lineterminator="\n").writerow([rank, feeder, row.verdict, *others])
    write_table(path, ["rank", name, "verdict", *figures], [text.getvalue()])


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    return as_text(printable(value if len(value) <= LONGEST_STATUS else f"{value[:LONGEST_STATUS]}..."))
