"""Mean power from energy, whether that is by interval or a running register."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from feederlens.formats.tables.header import INTERVAL, REGISTER, Channel
from feederlens.formats.tables.problems import Problems
from feederlens.formats.tables.series import SLACK, Series, lengths_ms
from feederlens.grid.arrays import Floats

HOUR_MS = 3_600_000
FEWEST_CHANGES = 6  # energies by interval rise so many times running once in 5,000
MOST_FALLS = 0.02  # of a register's changes: a new meter, or one that rolled over
FEWEST_TURNS = 0.2  # of the changes in energy by interval, that undo the one before
MOST_LEVEL = 100.0  # times its changes, for energy by interval; a register stands far above its own
RESET = 10.0  # times its largest rise: a net register that falls by this much has not exported it
COARSE_W = 100.0  # as a step in power, beyond which it blurs a home's load


def kind_of(all_values: Iterable[Floats]) -> str | None:
    """INTERVAL or REGISTER, by how every meter's energy moves, or None if that does not show."""
    rises = falls = turns = 0
    level = moved = 0.0
    for values in all_values:
        changes = np.diff(values)
        signs = np.sign(changes[changes != 0])
        rises, falls = rises + (signs > 0).sum(), falls + (signs < 0).sum()
        turns += (np.diff(signs) != 0).sum()
        level, moved = level + np.abs(values[1:]).sum(), moved + np.abs(changes).sum()
    if not level:  # which is no power either way
        return INTERVAL
    if rises + falls >= FEWEST_CHANGES and falls <= MOST_FALLS * rises:
        return REGISTER
    return (
        INTERVAL if turns >= max(2, FEWEST_TURNS * (rises + falls)) and level < MOST_LEVEL * moved else None
    )


def from_intervals(energy: Series, step_ms: int, *, at_end: bool) -> Series:
    length_ms = lengths_ms(energy.time_ms, step_ms, at_end=at_end)
    return energy.with_values(np.round(energy.value * (HOUR_MS / length_ms), 9))


def from_register(
    register: Series, step_ms: int, channel: Channel, meter: str, problems: Problems, *, at_end: bool
) -> Series:
    """Between each two readings that are one step apart, stamped as the file's other readings are."""
    # A register that is not read is often written as 0.
    register = register[(register.value != 0) | (np.maximum.accumulate(register.value) <= 0)]
    rise, gap_ms = np.diff(register.value), np.diff(register.time_ms)
    length_ms = lengths_ms(register.time_ms, step_ms)[:-1]
    sound = np.abs(gap_ms - length_ms) <= SLACK * length_ms
    usual = np.quantile(np.abs(rise), 0.9, method="lower") if len(rise) else 0
    reset = rise < (0 if channel.direction else -RESET * np.max(rise[sound], initial=usual))
    # The first true reading after zeros, or after a reading that was too low, is no rise either.
    reset |= (rise > 0) & (
        np.roll(reset, 1) | ((register.value[:-1] == 0) & (rise > MOST_LEVEL * (usual or np.inf)))
    )
    if reset.any():
        problems.note_meter(
            meter, "a register of {meters} jumps, as when it is reset. There is no power there."
        )
    smallest_wh = np.abs(rise[rise != 0]).min(initial=np.inf)
    if (
        (rise == 0).any()
        and COARSE_W < smallest_wh * HOUR_MS / step_ms < np.inf
        and smallest_wh in (10, 100, 1000)
    ):
        problems.note_meter(
            meter,
            f"the registers of {{meters}} are too coarse to give power within {COARSE_W:g} W at each step.",
        )
    stamped = register[1:] if at_end else register[:-1]
    power = replace(stamped, value=np.round(rise * (HOUR_MS / gap_ms), 4))
    return power[sound & ~reset]
