"""Hosting capacity: how much solar or charging can be added over the recorded period."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from feederlens.errors import quoted, warn
from feederlens.grid.arrays import Floats, Ints
from feederlens.grid.feeder import Feeder
from feederlens.grid.readings import Readings
from feederlens.planning.network import as_sentence
from feederlens.planning.strain import Strain

FIRST_TRY_W = 1000.0
PRECISION = 5e-4  # the share by which a capacity may fall short
FUSES = "every customer's own fuse"


@dataclass(frozen=True, eq=False)
class Hosting:
    """Powers are a whole meter's, over all its phases. All are NaN if the period already breaks a limit."""

    meters: tuple[str, ...]  # those that the head supplies
    alone_w: Floats  # what each can add if no one else adds any
    alone_bound_by: tuple[str, ...]
    each_w: float  # what all can add at once
    together_w: Floats  # the same, but less where a customer's own fuse allows less
    bound_by: str
    summary: str

    @property
    def total_w(self) -> float:
        return float(self.together_w.sum())


def hosting(
    model: Feeder,
    readings: Readings,
    min_voltage_v: float,
    max_voltage_v: float,
    kind: str = "solar",
    *,
    solar_noon_h: float | None = None,
    progress: Callable[[int], None] = lambda _: None,
) -> Hosting:
    """The addition runs at full power at every tick, unless solar is given its noon, as an hour of UTC."""
    strain = Strain(model, readings, (min_voltage_v, max_voltage_v), kind, solar_noon_h)
    meters, spread = strain.meters, strain.spread
    if cause := strain.broken():
        why, nothing = f"{strain.prefix}already broken: {cause}", np.full(len(meters), np.nan)
        summary = f"There is no hosting capacity, since a limit is broken with nothing added: {cause}."
        warn("A limit is already broken, so there is no hosting capacity.")
        return Hosting(meters, nothing, (why,) * len(meters), np.nan, nothing, why, summary)

    start = strain.hardest(np.zeros(spread.shape[1]))
    alone = []
    for own in spread:
        alone.append(_capacity(strain, start, own[None], np.array([np.inf])))
        progress(1)
    room_w = np.floor(strain.fuse_room_w())
    each_w, bound_by = _capacity(strain, start, spread, room_w)
    together_w, alone_w = np.minimum(each_w, room_w), np.array([watts for watts, _ in alone])
    summary = (
        f"{as_sentence(strain.prefix)}All customers can add {_kw(each_w)} of {kind} each"
        f"{', or what their fuses allow' * bool((room_w < each_w).any())}, {_kw(together_w.sum())} in all, "
        f"{strain.shape}. What stops more: {bound_by}. Alone, one can add from {_kw(alone_w.min())} "
        f"({quoted(meters[alone_w.argmin()])}) to {_kw(alone_w.max())} ({quoted(meters[alone_w.argmax()])})."
    )
    reasons = tuple(strain.prefix + reason for _, reason in alone)
    return Hosting(meters, alone_w, reasons, each_w, together_w, strain.prefix + bound_by, summary)


def _capacity(strain: Strain, ticks: Ints, spread: Floats, most_w: Floats) -> tuple[float, str]:
    """The most that some meters can each add, up to their own `most_w`, and what stops more.

    It is found on the hardest ticks alone. Those then take in any that the whole period shows to be harder.
    """

    def added(watts: float) -> Floats:
        return np.asarray(np.minimum(watts, most_w) @ spread)

    def keeps(watts: float) -> bool:
        return strain.worst(added(watts), ticks, margin_v).excess <= 0

    margin_v: Floats | float = 0.0
    low, high = 0.0, min(FIRST_TRY_W, most_w.max())
    while high < most_w.max() and keeps(high):
        low, high = high, min(2 * high, most_w.max())
    while True:
        if keeps(high):
            low = high
        while high - low > max(1.0, PRECISION * low):
            middle = np.floor((low + high + 1) / 2)
            low, high = (middle, high) if keeps(middle) else (low, middle)
        ticks = np.union1d(ticks, strain.hardest(added(low)))
        margin_v = strain.margin_v(added(low), ticks)
        if low == 0 or keeps(low):
            break
        low, high = 0.0, low
    if low == most_w.max():
        return float(low), FUSES
    worst = strain.worst(added(high), ticks, np.maximum(margin_v, strain.margin_v(added(high), ticks)))
    return float(low), f"{worst.limit} at {strain.period.when(worst.tick)}"


def _kw(watts: float) -> str:
    return f"{np.floor(watts / 100) / 10:,.1f} kW"
