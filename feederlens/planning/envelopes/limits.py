"""One tick's envelopes: export and import limits that are safe for every mix of use inside them."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from math import isfinite

import numpy as np
from numpy.typing import ArrayLike

from feederlens.errors import InputError, did_you_mean, named, quoted
from feederlens.measurements.results import CUT_OFF, Statuses
from feederlens.network.arrays import Floats
from feederlens.network.feeder import Feeder
from feederlens.planning.agreement import RUN_TICKS, marks
from feederlens.planning.envelopes.allocation import allocate
from feederlens.planning.envelopes.constraints import Checks
from feederlens.planning.envelopes.operating_region import Uses
from feederlens.planning.head_voltage import DEFAULT_RATIO, REMEMBERED_TICKS, sight, usual_range
from feederlens.planning.network import Network, check_band

SHARES = ("proportional", "equal", "total")
DOUBT_TICKS = 60  # for which limits stay marked after the model has failed to give a voltage
ABSURD = 1e9  # volts, watts or var: such a value was not read
NOT_FLEXIBLE = "not flexible"
FALLBACK = "fallback"
IN_DISPUTE = "head in dispute"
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
        self._apart_ticks, self._doubt_ticks = np.zeros(len(network.phase), int), 0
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
        seen = sight(network, read[None], head[None])
        self._apart_ticks = (self._apart_ticks + 1) * seen.apart[0]
        self._doubt_ticks = DOUBT_TICKS if self._apart_ticks.max() >= RUN_TICKS else self._doubt_ticks - 1
        head_v = seen.range_v[:, 0]
        if (unknown := np.isnan(head_v).any(axis=0)).any():
            return self._allocate(read, np.where(unknown, self._usual(), head_v), FALLBACK)
        if seen.disputed[0]:  # one spike must not narrow the fallback's limits for a day
            return self._allocate(read, head_v, IN_DISPUTE)
        self._seen_v.append(head_v)
        return self._allocate(read, head_v, "")

    def fallback(self) -> Limits:
        """Limits that rest on no fresh reading, for when the data are stale."""
        return self._allocate(np.full((len(self._flexible), 3), np.nan), self._usual(), FALLBACK)

    def _usual(self) -> Floats:
        if self._head_range_v is not None:
            return np.repeat(np.array(self._head_range_v, float)[:, None], 3, axis=1)
        return usual_range(self._seen_v, self._network.model.nominal_voltage_v)

    def _idle(self, read: Floats) -> Uses:
        """Flexible customers draw no power. The others draw what was read, or anything within their fuses."""
        _, watts, var = read.T
        fixed_w = np.where(np.isnan(watts), self._network.fuse_a * self._band_v[1], [-watts, watts])
        ratio = np.where(np.isnan(self._ratio) & np.isnan(var), DEFAULT_RATIO, self._ratio)
        return Uses(np.where(self._flexible, 0.0, fixed_w), np.nan_to_num(var), ratio)

    def _allocate(self, read: Floats, head_v: Floats, mark: str) -> Limits:
        network, broken = self._network, ""
        ends_w = np.zeros(network.fuse_a.shape)
        if np.isnan(head_v).any():
            said = [BLIND] * len(read)
        else:
            head_v = head_v + np.array([[-self._margin_v], [self._margin_v]])
            found = allocate(
                network, self._checks, self._band_v, head_v, self._idle(read), self._flexible, self._share
            )
            names, broken, prefix = self._checks.names, found.broken, mark and f"{mark}; "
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
            marks(network.unsure or self._doubt_ticks > 0, False) + text if flexible else NOT_FLEXIBLE
            for text, flexible in zip(said, self._flexible, strict=True)
        ]
        return Limits(limits_w[0], limits_w[1], status, mark == FALLBACK, broken)
