"""From the times that clocks showed to UTC, over both clock changes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import polars as pl

from feederlens.errors import InputError, quoted
from feederlens.formats.tables.form import OFFSET
from feederlens.formats.tables.times import Parsed
from feederlens.grid.arrays import Bools, Ints

IN_ORDER = 0.8  # of a meter's rows, for their order to say which pass of the repeated hour they are in


class Instants(NamedTuple):
    """For each text of a time. The two differ in the hour that is repeated when the clocks go back."""

    earliest_ms: Ints
    latest_ms: Ints
    skipped: Bools  # when the clocks went forward


def in_utc(parsed: Parsed, zone: str | None, *, at_end: bool) -> Instants:
    none = np.zeros(len(parsed.ms), bool)
    if zone is None:
        return Instants(parsed.ms, parsed.ms, none)
    if offset := OFFSET.fullmatch(zone):
        ahead_ms = int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3] or 0)) * 60_000
        ms = parsed.ms - ahead_ms * ~parsed.zoned
        return Instants(ms, ms, none)

    def utc(which: str, early_ms: int = 0) -> pl.Series:
        shown = pl.Series(parsed.ms - early_ms).cast(pl.Datetime("ms"))
        try:
            local = shown.dt.replace_time_zone(zone, ambiguous=pl.Series([which]), non_existent="null")
        except pl.exceptions.PolarsError:
            raise InputError(
                f"timezone {quoted(zone)} is not known. Give one such as Europe/London."
            ) from None
        return local.dt.epoch("ms") + early_ms

    both = [utc("earliest"), utc("latest")]
    if at_end:  # an interval may end at the very moment that the clocks jump from
        both = [each.fill_null(utc("earliest", 1)) for each in both]
    earliest, latest = (np.where(parsed.zoned, parsed.ms, each.fill_null(0).to_numpy()) for each in both)
    return Instants(earliest, latest, both[0].is_null().to_numpy() & ~parsed.zoned)


def unfolded(earliest_ms: Ints, latest_ms: Ints) -> tuple[Ints, Bools]:
    """One meter's times, in the file's order, and which of them that order does not settle.

    In the repeated hour, the rows before the clock steps back are the first pass, and those after the second.
    """
    unsettled = earliest_ms != latest_ms
    if not unsettled.any():
        return earliest_ms, unsettled
    time_ms, steps = earliest_ms.copy(), np.sign(np.diff(earliest_ms[~unsettled]))
    rising, falling = (steps > 0).sum(), (steps < 0).sum()
    if max(rising, falling) < IN_ORDER * (rising + falling):
        return time_ms, unsettled
    twice = np.flatnonzero(unsettled)
    for run in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1):
        at = run if rising >= falling else run[::-1]
        # Hourly readings repeat their one time. Any others that do are repeats of a row.
        back = np.flatnonzero(np.diff(earliest_ms[at]) < (len(at) == 2))
        if len(back) == 1:
            second = at[back[0] + 1 :]
            time_ms[second], unsettled[at] = latest_ms[second], False
    return time_ms, unsettled
