"""How near its limits the feeder comes over the recorded period, with solar or charging added."""

from __future__ import annotations

from math import isfinite
from typing import NamedTuple

import numpy as np

from feederlens.errors import InputError, did_you_mean, named, warn
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Floats, Ints
from feederlens.network.error_draws import SIGMAS
from feederlens.network.feeder import Feeder
from feederlens.planning.envelopes.operating_region import EXPORT, IMPORT, SIGNS
from feederlens.planning.network import Network, check_band
from feederlens.planning.period import recorded

KINDS = {"solar": EXPORT, "charging": IMPORT}
DAYLIGHT_H = 16.0  # midsummer at 50° of latitude; a shorter day would flatter the result
HARDEST = 4  # ticks for each kind of limit, which are solved in full and with the model's error
NO_SOLUTION = "the most that the feeder can carry"


class Worst(NamedTuple):
    excess: float  # in volts or amperes beyond the limit; negative while all are kept
    limit: str
    tick: int
    lowest_v: float
    highest_v: float


class Violations:
    """The limits of one feeder over one period.

    `added_w` is always (connections,): the added kind's full power, at unity power factor.
    """

    def __init__(
        self, model: Feeder, readings: Readings, band_v: tuple[float, float], kind: str, noon_h: float | None
    ) -> None:
        check_band(*band_v, model.nominal_voltage_v)
        if kind not in KINDS:
            raise InputError(f"The kind is one of {named(KINDS)}.{did_you_mean(kind, KINDS)}")
        if noon_h is not None and not (kind == "solar" and isfinite(noon_h) and 0 <= noon_h <= 24):
            raise InputError("Solar noon is an hour of UTC, from 0 to 24, and goes with solar only.")
        self.network = network = Network(model)
        period, notes, self.prefix = recorded(network, readings)
        shape = np.ones(len(period.time))
        if noon_h is not None:
            hours = (period.time - period.time.astype("datetime64[D]")) / np.timedelta64(1, "h")
            shape = np.cos(np.pi * ((hours - noon_h + 12) % 24 - 12) / DAYLIGHT_H)
        if not len(lit := np.flatnonzero(shape > 1e-9)):
            raise InputError(f"The readings have no tick in daylight, with solar noon at {noon_h:g} h UTC.")
        if shape.max() < 0.95:
            raise InputError(
                f"The readings have no tick near solar noon, {noon_h:g} h UTC, when solar peaks."
            )
        self.period, self._shape, self._side, self._band_v = period.take(lit), shape[lit], KINDS[kind], band_v
        self._source_error_v = self.period.source_error_v[:, network.phase]
        self.shape = (
            "at full power at every tick" if noon_h is None else f"under a clear sky, noon {noon_h:g} h UTC"
        )

        ids = [meter.id for meter, _ in network.connections]
        self.meters = tuple(dict.fromkeys(ids))
        mine = np.array(self.meters, object)[:, None] == np.array(ids, object)
        self.spread: Floats = mine / mine.sum(axis=1, keepdims=True)  # (meters, connections)
        self._names = (
            *(
                f"{what} {place}"
                for what in ("high voltage at", "low voltage at", "fuse of")
                for place in network.places
            ),
            *network.ratings.names,
        )
        for note in (*network.notes, *network.fuse_notes, *notes):
            warn(note)

    def hardest(self, added_w: Floats, among: Ints | None = None) -> Ints:
        """The few ticks at which each kind of limit comes nearest, by the quick power flow."""
        ticks = np.arange(len(self._shape)) if among is None else among
        kinds = self._quick_kinds(added_w, ticks)
        # A tick with no solution is NaN, which sorts last.
        nearest = [np.argsort(each.max(axis=1))[-HARDEST:] for each in kinds if each.size]
        return np.asarray(ticks[np.unique(nearest)])

    def quick_excess(self, added_w: Floats, ticks: Ints) -> Floats:
        """(ticks, limits), with the voltages' angles left out of the sums of currents."""
        return _joined(self._quick_kinds(added_w, ticks))

    def _quick_kinds(self, added_w: Floats, ticks: Ints) -> list[Floats]:
        network, power = self.network, self._power(added_w, ticks)
        volts = network.flow.magnitudes(power, self.period.source_v[ticks])
        return self._excess(power, volts, added_w, ticks, 0.0)

    def margin_v(self, added_w: Floats, ticks: Ints) -> Floats:
        """(ticks, connections): what to keep in hand for the model's error."""
        return SIGMAS * self.network.sigma_v(self._power(added_w, ticks), self.period.source_v[ticks])

    def worst(self, added_w: Floats, ticks: Ints, margin_v: Floats | float) -> Worst:
        """The limit that is passed furthest, or comes nearest, by exact power flow."""
        network, power = self.network, self._power(added_w, ticks)
        volts = network.flow.phasors(power, self.period.source_v[ticks])
        excess = _joined(self._excess(power, volts, added_w, ticks, margin_v))
        row, limit = np.unravel_index(excess.argmax(), excess.shape)
        name = NO_SOLUTION if np.isnan(volts[row]).any() else self._names[limit]
        size = np.abs(volts)
        return Worst(float(excess[row, limit]), name, int(ticks[row]), float(size.min()), float(size.max()))

    def broken(self) -> str:
        """What the period breaks with nothing added; empty if nothing."""
        nothing = np.zeros(len(self.network.phase))
        ticks = self.hardest(nothing)
        worst = self.worst(nothing, ticks, self.margin_v(nothing, ticks))
        if worst.excess <= 0:
            return ""
        when = self.period.when(worst.tick)
        if worst.limit == NO_SOLUTION:
            return f"the feeder cannot carry the load that was read at {when}"
        unit = "V" if worst.limit.startswith(("high", "low")) else "A"
        perhaps = ", but only within the model's error" * (self.worst(nothing, ticks, 0.0).excess <= 0)
        return f"{worst.limit}, by {worst.excess:.2f} {unit} at {when}{perhaps}"

    def fuse_room_w(self) -> Floats:
        """(meters,): what each one's own fuse is sure to allow, at any voltage in the band."""
        power, most_va = self.period.power_va, self.network.fuse_a[self._side] * self._band_v[0]
        room_w = np.sqrt(np.maximum(most_va**2 - power.imag**2, 0)) - SIGNS[self._side] * power.real
        each_w = np.maximum((room_w / self._shape[:, None]).min(axis=0), 0)
        return np.array([each_w[row > 0].min() / row.max() for row in self.spread])

    def _power(self, added_w: Floats, ticks: Ints) -> np.ndarray:
        power, at = self.period.power_va[ticks], np.flatnonzero(added_w)
        power[:, at] += SIGNS[self._side] * np.outer(self._shape[ticks], added_w[at])
        return np.asarray(power)

    def _excess(
        self, power: np.ndarray, volts: np.ndarray, added_w: Floats, ticks: Ints, margin_v: Floats | float
    ) -> list[Floats]:
        """(ticks, limits) for each kind: high voltage, low voltage, fuses and ratings."""
        network, size, at = self.network, np.abs(volts), np.flatnonzero(added_w > 0)
        margin_v = margin_v + self._source_error_v[ticks]
        amps = network.flow.currents(power, volts)
        # A fuse counts only where the addition loads it: what a customer does otherwise is its own matter.
        fuses, loaded = np.full(size.shape, -np.inf), SIGNS[self._side] * power[:, at].real > 0
        over_a = np.abs(amps[:, at]) - network.fuse_a[self._side, at]
        fuses[:, at] = np.where(loaded, over_a, -np.inf)
        rated = -network.ratings.limit_a(self.period.source_v[ticks])
        rated += np.abs(amps @ network.ratings.members.T)
        return [size + margin_v - self._band_v[1], self._band_v[0] - size + margin_v, fuses, rated]


def _joined(kinds: list[Floats]) -> Floats:
    """A tick with no solution passes every limit."""
    excess = np.hstack(kinds)
    return np.where(np.isnan(excess), np.inf, excess)
