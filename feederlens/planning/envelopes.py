"""Operating envelopes: export and import limits that are safe for every mix of use inside them."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite

import numpy as np
from numpy.typing import ArrayLike

from feederlens.errors import InputError, counted, did_you_mean, named, quoted, warn
from feederlens.grid.arrays import Floats
from feederlens.grid.feeder import Feeder
from feederlens.grid.readings import Readings, check_match
from feederlens.grid.results import CUT_OFF, Results, Statuses
from feederlens.planning.allocation import allocate
from feederlens.planning.checks import Checks
from feederlens.planning.head_voltage import DEFAULT_POWER_FACTOR, DEFAULT_RATIO, head_range
from feederlens.planning.network import UNSURE, Network, check_band
from feederlens.planning.uses import Uses

SHARES = ("proportional", "equal", "total")
REMEMBERED_TICKS = 1440  # of the head's voltage, for the fallback: a day of minutes
DRIFT = 0.02  # of nominal, beyond the voltages remembered: about one step of a tap changer
ABSURD = 1e9  # volts, watts or var: such a value was not read
NOT_FLEXIBLE = "not flexible"
FALLBACK = "fallback"
BLIND = f"{FALLBACK}: nothing is known of the head's voltage"


@dataclass(frozen=True, eq=False)
class Limits:
    """One tick's envelopes. Each array is (connections,), and a limit that does not exist is NaN."""

    export_limit_w: Floats
    import_limit_w: Floats
    status: Statuses  # what binds each limit, or why there is none
    fallback: bool  # whether they rest on no fresh voltage
    broken: str  # what is passed even with every flexible customer idle; empty if nothing is


class Envelopes:
    """Built once for a model, and asked at each tick. Pass its `notes` on to whoever uses the limits."""

    def __init__(
        self,
        model: Feeder,
        min_voltage_v: float,
        max_voltage_v: float,
        *,
        share: str = "proportional",
        head_margin_v: float = 0.0,
        head_range_v: tuple[float, float] | None = None,
    ) -> None:
        check_band(min_voltage_v, max_voltage_v, model.nominal_voltage_v)
        if head_range_v is not None:
            check_band(*head_range_v, model.nominal_voltage_v, "The head's range")
        if share not in SHARES:
            raise InputError(f"The share is one of {named(SHARES)}.{did_you_mean(share, SHARES)}")
        if not (isfinite(head_margin_v) and 0 <= 2 * head_margin_v < max_voltage_v - min_voltage_v):
            raise InputError(f"The head's margin must be from 0 to half the band, not {head_margin_v:g} V.")
        self._network = network = Network(model)
        self._checks = Checks.of(network)
        self._band_v, self._share = (min_voltage_v, max_voltage_v), share
        self._margin_v, self._head_range_v = head_margin_v, head_range_v
        self._seen_v: deque[Floats] = deque(maxlen=REMEMBERED_TICKS)
        self._flexible = np.array([meter.flexible for meter, _ in network.connections])
        factors = np.array([meter.min_power_factor for meter, _ in network.connections], float)
        self._ratio = np.tan(np.arccos(factors))
        self.notes = network.notes + network.fuse_notes
        if not self._flexible.any():
            self.notes.append(f"No meter of {quoted(model.name)} is flexible, so none gets a limit.")

    def for_model(self, model: Feeder) -> Envelopes:
        """The same settings for a newer model of the feeder, with the head's voltages seen so far."""
        engine = Envelopes(
            model,
            *self._band_v,
            share=self._share,
            head_margin_v=self._margin_v,
            head_range_v=self._head_range_v,
        )
        engine._seen_v.extend(self._seen_v)
        return engine

    def limits(self, meters: ArrayLike, head_voltage_v: ArrayLike) -> Limits:
        """From (connections, 3) of voltage, active and reactive power, and the head's (3,). NaN is unread."""
        network = self._network
        read, head = np.asarray(meters, float), np.asarray(head_voltage_v, float)
        if read.shape != (wanted := (len(network.model.connections), 3)) or head.shape != (3,):
            raise InputError(f"One tick has the shapes {wanted} and (3,), not {read.shape} and {head.shape}.")
        read = np.where(np.abs(read) < ABSURD, read, np.nan)[network.columns]
        head_v = head_range(network, read[None], head[None])[:, 0]
        if stale := bool(np.isnan(head_v).any()):
            head_v = np.where(np.isnan(head_v).any(axis=0), self._usual_range(), head_v)
        else:
            self._seen_v.append(head_v)
        return self._allocate(read, head_v, stale)

    def fallback(self) -> Limits:
        """Limits that rest on no fresh reading, for when the data are stale."""
        return self._allocate(np.full((len(self._flexible), 3), np.nan), self._usual_range(), stale=True)

    def _usual_range(self) -> Floats:
        if self._head_range_v is not None:
            return np.repeat(np.array(self._head_range_v, float)[:, None], 3, axis=1)
        if not self._seen_v:
            return np.full((2, 3), np.nan)
        seen, drift_v = np.array(self._seen_v), DRIFT * self._network.model.nominal_voltage_v
        return np.array([seen[:, 0].min(axis=0) - drift_v, seen[:, 1].max(axis=0) + drift_v])

    def _idle(self, read: Floats) -> Uses:
        """Flexible customers draw no power. The others draw what was read, or anything within their fuses."""
        _, watts, var = read.T
        fixed_w = np.where(np.isnan(watts), self._network.fuse_a * self._band_v[1], [-watts, watts])
        ratio = np.where(np.isnan(self._ratio) & np.isnan(var), DEFAULT_RATIO, self._ratio)
        return Uses(np.where(self._flexible, 0.0, fixed_w), np.nan_to_num(var), ratio)

    def _allocate(self, read: Floats, head_v: Floats, stale: bool) -> Limits:
        network, broken = self._network, ""
        ends_w = np.zeros(network.fuse_a.shape)
        if np.isnan(head_v).any():
            said = [BLIND] * len(read)
        else:
            head_v = head_v + np.array([[-self._margin_v], [self._margin_v]])
            found = allocate(
                network, self._checks, self._band_v, head_v, self._idle(read), self._flexible, self._share
            )
            names, broken, prefix = self._checks.names, found.broken, f"{FALLBACK}; " * stale
            if broken and (silent := ~self._flexible & np.isnan(read[:, 1])).any():
                ids = [network.connections[at].meter.id for at in np.flatnonzero(silent)]
                broken += f", if {named(ids)}, neither flexible nor read, may use the whole fuse"
            if broken and (head_v[1] > head_v[0]).any():
                used_v = head_v[:, network.phase]
                broken += f", if the head may be from {used_v.min():.1f} to {used_v.max():.1f} V"
            if broken:
                said = [f"{prefix}no safe limit, even with all flexible customers idle: {broken}"] * len(read)
            else:
                said = [
                    f"{prefix}export: {names[out]}; import: {names[in_]}" for out, in_ in found.bound_by.T
                ]
            ends_w = np.floor(found.ends_w) + (np.nan if broken else 0)

        limits_w = np.full((2, len(network.model.connections)), np.nan)
        limits_w[:, network.columns] = np.where(self._flexible, ends_w, np.nan)
        status = np.full(limits_w.shape[1], CUT_OFF, dtype=object)
        status[network.columns] = [
            f"{UNSURE}; " * network.unsure + text if flexible else NOT_FLEXIBLE
            for text, flexible in zip(said, self._flexible, strict=True)
        ]
        return Limits(limits_w[0], limits_w[1], status, stale, broken)


def envelopes(
    model: Feeder,
    readings: Readings,
    min_voltage_v: float,
    max_voltage_v: float,
    *,
    share: str = "proportional",
    head_margin_v: float = 0.0,
    head_range_v: tuple[float, float] | None = None,
    progress: Callable[[int], None] = lambda _: None,
) -> Results:
    """`export_limit_w` and `import_limit_w` at each tick, with what binds them as the status."""
    check_match(model, readings)
    engine = Envelopes(
        model,
        min_voltage_v,
        max_voltage_v,
        share=share,
        head_margin_v=head_margin_v,
        head_range_v=head_range_v,
    )
    limits_w = np.empty((2, len(readings), len(model.connections)))
    status = np.empty(limits_w.shape[1:], dtype=object)
    texts: dict[str, str] = {}  # a long table repeats a few statuses, which need be held only once
    causes: list[str] = []
    counts: Counter[str] = Counter()
    for tick in range(len(readings)):
        found = engine.limits(readings.meters[tick : tick + 1].stack()[0], readings.head.voltage_v[tick])
        limits_w[:, tick] = found.export_limit_w, found.import_limit_w
        status[tick] = [texts.setdefault(text, text) for text in found.status]
        counts.update(stale=int(found.fallback), blind=int(any(BLIND in text for text in found.status)))
        causes += [found.broken] * bool(found.broken)
        progress(1)

    for note in (*engine.notes, *_reading_notes(model, readings)):
        warn(note)
    if counts["stale"]:
        warn(
            f"No voltage shows the head's at {counted(counts['stale'], 'tick')}, so the limits fall back."
            + f" At {counts['blind']:,} they are zero: give the head's range." * bool(counts["blind"])
        )
    if causes:
        warn(
            f"No limit is safe at {counted(len(causes), 'tick')} of {len(readings):,}: the band or a rating "
            f"is already broken with all flexible customers idle. First cause: {causes[0]}."
        )
    return Results(readings.time, {"export_limit_w": limits_w[0], "import_limit_w": limits_w[1]}, status)


def _reading_notes(model: Feeder, readings: Readings) -> list[str]:
    meters = [meter for meter, _ in model.connections]
    no_watts, no_var = (
        np.isnan(each).sum(axis=0)
        for each in (readings.meters.active_power_w, readings.meters.reactive_power_var)
    )
    notes = []
    if ids := [m.id for m, gap in zip(meters, no_watts, strict=True) if gap and not m.flexible]:
        notes.append(f"Where {named(ids)}, not flexible, read no power, room is kept for the whole fuse.")
    if ids := [m.id for m, gap in zip(meters, no_var, strict=True) if gap and m.min_power_factor is None]:
        notes.append(
            f"Where {named(ids)} read no reactive power, the limits hold for power factors down to "
            f"{DEFAULT_POWER_FACTOR:g}. Give min_power_factor to change that."
        )
    return notes
