"""One tick's envelopes: export and import limits that are safe for every mix of use inside them."""

from __future__ import annotations

from collections import deque
from copy import deepcopy
from dataclasses import dataclass
from math import isfinite

import numpy as np
from numpy.typing import ArrayLike

from feederlens.errors import InputError, did_you_mean, named, quoted
from feederlens.measurements.bad_data import RUN_TICKS, plausible_powers
from feederlens.measurements.load_correction import Corrected
from feederlens.measurements.pseudo_measurements import Filled, PowerFiller, most_var_per_w, power_bounds
from feederlens.measurements.readings import Channels
from feederlens.measurements.results import CUT_OFF, NO_METER, Statuses
from feederlens.network.arrays import Floats
from feederlens.network.error_draws import SIGMAS, spread
from feederlens.network.feeder import Feeder
from feederlens.planning.agreement import marks
from feederlens.planning.band import check_band
from feederlens.planning.envelopes.allocation import allocate
from feederlens.planning.envelopes.constraints import Constraints, constraint_margins
from feederlens.planning.envelopes.operating_region import SIGNS, OperatingRegion
from feederlens.planning.envelopes.worst_case import Basis
from feederlens.planning.network import Network
from feederlens.powerflow.threads import one_blas_thread

SHARES = ("proportional", "equal", "total")
MARKED_TICKS = 60  # for which limits stay marked after the model has failed to give a voltage
REMEMBERED_TICKS = 1440  # of the source's voltage, for the fallback: a day of minutes
DRIFT = 0.02  # of nominal, beyond the voltages remembered: about one step of a tap changer
NEXT_TICK_SHARE = 2.0  # of a home's variance, for its next step: as for the difference of two of its loads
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


def exemptions(model: Feeder) -> Statuses:
    """(connections,): why each follows no envelope; empty for those that do."""
    reasons = [
        NO_METER if not m.metered else "" if m.flexible else NOT_FLEXIBLE for m, _ in model.connections
    ]
    return np.array(reasons, object)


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
        self._constraints = Constraints.of(network)
        self._band_v, self._share = (min_voltage_v, max_voltage_v), share
        self._margin_v, self._head_range_v = head_margin_v, head_range_v
        self._seen_v: deque[Floats] = deque(maxlen=REMEMBERED_TICKS)
        self._apart_ticks, self._marked_ticks = np.zeros(len(network.phase), int), 0
        self._exemptions = exemptions(model)[network.columns]
        self._flexible = self._exemptions == ""
        self._filler = PowerFiller(network.connections, model.nominal_voltage_v)
        factors = np.array([meter.min_power_factor for meter, _ in network.connections], float)
        self._ratio = np.where(network.metered, np.tan(np.arccos(factors)), np.nan)
        self.notes = network.notes + network.fuse_notes
        if not self._flexible.any():
            self.notes.append(f"No meter of {quoted(model.name)} is flexible, so none gets a limit.")

    def for_model(self, model: Feeder) -> Envelopes:
        """The same settings for a newer model of the feeder, with the source's voltages seen so far."""
        engine = Envelopes(
            model,
            *self._band_v,
            share=self._share,
            head_margin_v=self._margin_v,
            head_range_v=self._head_range_v,
        )
        engine._seen_v.extend(self._seen_v)
        if engine._network.connections == self._network.connections:
            engine._filler = deepcopy(self._filler)
        return engine

    def limits(
        self, meters: ArrayLike, head_voltage_v: ArrayLike, head_power_va: ArrayLike | None = None
    ) -> Limits:
        """From (connections, 3) of voltage, active and reactive power, and the head's (3,). NaN is unread.

        Behind a supply, the head's complex power makes up for a customer's that was not read.
        """
        network = self._network
        given, head_v = np.asarray(meters, float), np.asarray(head_voltage_v, float)
        head_va = (
            np.full(3, complex(np.nan, np.nan))
            if head_power_va is None
            else np.asarray(head_power_va, complex)
        )
        if given.shape != (wanted := (len(network.model.connections), 3)) or head_v.shape != (3,):
            raise InputError(
                f"One tick has the shapes {wanted} and (3,), not {given.shape} and {head_v.shape}."
            )
        if head_va.shape != (3,):
            raise InputError(f"The head's power has the shape (3,), not {head_va.shape}.")
        head = Channels(
            head_v[None], plausible_powers(head_va.real[None]), plausible_powers(head_va.imag[None])
        )
        return self.at(Channels.unstack(given[None]), head)

    @one_blas_thread
    def at(self, meters: Channels, head: Channels) -> Limits:
        """`limits` for one tick of a record."""
        network = self._network
        meters, power, loads = self._likely_loads(network.supplied_channels(meters), head)
        # A gap costs the source's range what that meter's load is seen to vary by, and not its whole fuse.
        gaps, read = network.metered & (power.age > 0) & ~power.unseen, meters.stack()[0]
        filled = Channels(
            meters.voltage_v,
            np.where(gaps, power.values.real, meters.active_power_w),
            np.where(gaps, power.values.imag, meters.reactive_power_var),
        )
        seen = network.source_range(filled, head, loads.voltage_variance_v2, gaps * np.sqrt(power.variance))
        margins = self._margins(power, loads)
        self._apart_ticks = (self._apart_ticks + 1) * seen.apart[0]
        self._marked_ticks = MARKED_TICKS if self._apart_ticks.max() >= RUN_TICKS else self._marked_ticks - 1
        source_v = seen.range_v[:, 0]
        unknown = np.isnan(source_v).any(axis=0)
        middle_v = np.nan_to_num(seen.range_v.mean(axis=0), nan=network.model.source_voltage_v)
        errors_v = network.source_errors_v(loads.power_va, middle_v, seen.weights)[:, 0] * ~unknown
        if unknown.any():
            return self._allocate(
                read, np.where(unknown, self._usual(), source_v), errors_v, margins, FALLBACK
            )
        if not seen.disputed[0]:  # one spike must not narrow the fallback's limits for a day
            self._seen_v.append(source_v + np.outer([-SIGMAS, SIGMAS], spread(errors_v, axis=0)))
        return self._allocate(read, source_v, errors_v, margins, IN_DISPUTE if seen.disputed[0] else "")

    @one_blas_thread
    def fallback(self) -> Limits:
        """Limits that rest on no fresh reading, for when the data are stale."""
        unread = (Channels.unstack(np.full((1, count, 3), np.nan)) for count in (len(self._flexible), 3))
        meters, power, loads = self._likely_loads(*unread)
        margins = self._margins(power, loads)
        return self._allocate(meters.stack()[0], self._usual(), np.zeros((1, 3)), margins, FALLBACK)

    def _likely_loads(self, meters: Channels, head: Channels) -> tuple[Channels, Filled, Corrected]:
        """One tick's readings with those of the homes that have no meter put in, and their variances."""
        power = self._filler.fill(meters.active_power_w, meters.reactive_power_var)[0]
        loads = self._network.corrected(power, meters.voltage_v, head)
        return self._network.with_likely_loads(meters, loads), power, loads

    def _margins(self, power: Filled, loads: Corrected) -> Floats:
        """For each constraint: what is unknown of the homes with no meter, now and while the limits hold."""
        network, nominal_v = self._network, self._network.model.nominal_voltage_v
        moving_a2 = NEXT_TICK_SHARE * power.variance[0] * ~network.metered / nominal_v**2
        voltage_v2 = loads.voltage_variance_v2[0] + np.square(network.flow.zbus.matrix.real) @ moving_a2
        current_a2 = loads.sum_variance_w2[0] / nominal_v**2 + network.ratings.members @ moving_a2
        return constraint_margins(SIGMAS * np.sqrt(voltage_v2), SIGMAS * np.sqrt(current_a2))

    def _usual(self) -> Floats:
        """(2, 3): the source's range with no fresh reading; NaN if nothing is known of it."""
        if self._head_range_v is not None:
            return np.repeat(np.array(self._head_range_v, float)[:, None], 3, axis=1)
        if not self._seen_v:
            return np.full((2, 3), np.nan)
        (low_v, high_v), drift_v = (
            np.array(self._seen_v).swapaxes(0, 1),
            DRIFT * self._network.model.nominal_voltage_v,
        )
        return np.array([low_v.min(axis=0) - drift_v, high_v.max(axis=0) + drift_v])

    def _idle(self, read: Floats) -> OperatingRegion:
        """Flexible customers draw no power. The others draw what was read, or anything within their fuses."""
        _, watts, var = read.T
        customers = [meter for meter, _ in self._network.connections]
        fixed_w = power_bounds(customers, watts, var, self._band_v[1])[0] * np.array(SIGNS)[:, None]
        ratio = np.where(np.isnan(self._ratio) & np.isnan(var), most_var_per_w(customers), self._ratio)
        return OperatingRegion(np.where(self._flexible, 0.0, fixed_w), np.nan_to_num(var), ratio)

    def _allocate(
        self, read: Floats, source_v: Floats, errors_v: Floats, margins: Floats, mark: str
    ) -> Limits:
        network, broken = self._network, ""
        ends_w = np.zeros(network.fuse_a.shape)
        if np.isnan(source_v).any():
            said = [BLIND] * len(read)
        else:
            source_v = source_v + np.array([[-self._margin_v], [self._margin_v]])
            found = allocate(
                network,
                self._constraints,
                self._band_v,
                Basis(source_v, errors_v, margins),
                self._idle(read),
                self._flexible,
                self._share,
            )
            names, broken, prefix = self._constraints.names, found.broken, mark and f"{mark}; "
            if broken and (silent := ~self._flexible & np.isnan(read[:, 1])).any():
                ids = [network.connections[at].meter.id for at in np.flatnonzero(silent)]
                broken += f", if {named(ids)}, neither flexible nor read, may use the whole fuse"
            if broken and (source_v[1] > source_v[0]).any():
                used_v = source_v[:, network.phase]
                held = "source" if network.model.supply else "head"
                broken += f", if the {held} may be from {used_v.min():.1f} to {used_v.max():.1f} V"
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
            exemption or marks(network.unsure or self._marked_ticks > 0, False) + text
            for text, exemption in zip(said, self._exemptions, strict=True)
        ]
        return Limits(limits_w[0], limits_w[1], status, mark == FALLBACK, broken)
