"""The one power flow solver: the fixed-point iteration V ← E − Z·I(V), on many ticks at once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from feederlens.network.arrays import Complexes, Floats, Ints, squared_size
from feederlens.network.feeder import Feeder, connection_phases
from feederlens.powerflow.load_models import LoadModel, Terminals, squared
from feederlens.powerflow.routes import Routes
from feederlens.powerflow.threads import one_blas_thread
from feederlens.powerflow.zbus import ZBus

EXACT_V = 1e-8  # the tolerance for a simulator's truth, and for a search on the result
MILLIVOLT = 1e-3  # the tolerance for a voltage that is reported
SINGLE_PRECISION_V = 2e-4  # the finest tolerance that single precision meets, at several times the speed
SINGLE_PRECISION_PASSES = 13  # an ordinary loading needs three or four; a slower one magnifies rounding
MOST_PASSES = 1000  # reaches to within 0.01 % of the largest load that has a solution
# To converge in time, a step must shrink to about a third in so many passes. One that hardly shrinks is lost.
PATIENCE_PASSES, STALLED = 50, 0.9
# Each pass shrinks the error by a rate r, so what is left after a step is step·r / (1 − r). The rate is
# judged from the last two steps, and is no less than the largest drop as a share of the source.
RATE_SAFETY = 2.0  # on that estimate of what is left
WARM_RATE = 1 / 3  # the least after a warm start, whose first step does not show the drop
SLOWEST_RATE = 0.98  # steps at the level of rounding may not shrink at all

CHUNK_VALUES = 49_152  # a chunk's few arrays stay in the processor's cache
LEAST_CHUNK_TICKS = 192  # with fewer, a section's product takes less time than the call to it
VECTOR_TICKS = 16  # so many fill the widest vector register


class Chunk(NamedTuple):
    """Some ticks. Each array is (2, connections, ticks): a complex one as two planes."""

    power: Floats  # each load's own
    source_v: Floats
    voltage_v: Floats


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """A network that is ready to solve.

    Power and voltages are (ticks, connections). The source's voltages are (ticks, 3), and real ones are at
    balanced angles. A tick that has no solution, or NaN in its input, gives NaN.
    """

    zbus: ZBus
    phase: Ints  # (connections,)
    terminals: Terminals = field(default_factory=Terminals)
    loads: LoadModel = LoadModel.CONSTANT_POWER
    supply_ohm: Complexes = field(
        default_factory=lambda: np.zeros((3, 3), complex)
    )  # the part above the head

    @classmethod
    def of(cls, feeder: Feeder, routes: Routes | None = None) -> PowerFlow:
        """Over the supplied connections, with the head as the source. A `Circuit` has the supply too."""
        routes = routes or Routes(feeder)
        terminals = Terminals.of([feeder.connections[at] for at in routes.columns])
        return cls(routes.zbus(), connection_phases(feeder)[routes.columns], terminals)

    def magnitudes(self, power_va: Complexes, source_v: Floats) -> Floats:
        """|V| to within a millivolt."""
        result = np.empty(power_va.shape)
        for ticks, solved in self._solved(power_va, source_v, None, MILLIVOLT, MOST_PASSES):
            result[ticks] = np.sqrt(squared(solved)).T
        return result

    def phasors(
        self,
        power_va: Complexes,
        source_v: Floats | Complexes,
        *,
        start_v: Complexes | None = None,
        tolerance_v: float = EXACT_V,
        most_passes: int = MOST_PASSES,
    ) -> Complexes:
        """V, in single precision if the tolerance allows that. A `start_v` near it saves passes."""
        result = np.empty_like(power_va, np.complex64 if tolerance_v >= SINGLE_PRECISION_V else complex)
        for ticks, solved in self._solved(power_va, source_v, start_v, tolerance_v, most_passes):
            result.real[ticks], result.imag[ticks] = solved[0].T, solved[1].T
        return result

    def currents(self, power_va: Complexes, voltage_v: Complexes | Floats) -> Complexes:
        """I = conj(S / U) for loads of constant power, without complex division, which is slow."""
        across_v = self.terminals.across(voltage_v)
        with np.errstate(all="ignore"):
            return np.asarray(
                np.conj(self.terminals.total(power_va)) * across_v * (1 / squared_size(across_v))
            )

    def supply_drop_v(self, current_a: Complexes) -> Complexes:
        """(ticks, 3): the drop from the source to the head."""
        return current_a @ self.supply_ohm.T[self.phase]

    def chunks(
        self, power_va: Complexes, source_v: Floats | Complexes, start_v: Complexes | None, dtype: type
    ) -> Iterator[tuple[slice, Chunk]]:
        """The ticks in chunks, at their start: with none, each voltage is the source's."""
        size = max(LEAST_CHUNK_TICKS, CHUNK_VALUES // max(1, len(self.phase)) // VECTOR_TICKS * VECTOR_TICKS)
        for ticks in (slice(first, first + size) for first in range(0, len(power_va), size)):
            source = _planes(source_v[ticks].T, dtype).take(self.phase, axis=1)
            start = source if start_v is None else _planes(start_v[ticks].T, dtype)
            yield ticks, Chunk(_planes(self.terminals.total(power_va[ticks]).T, dtype), source, start)

    def drawn(self, chunk: Chunk) -> Floats:
        """I(V), in two planes."""
        across_v = chunk.voltage_v
        if len(self.terminals.paired):
            across_v = _planes(
                self.terminals.across((across_v[0] + 1j * across_v[1]).T).T, across_v.dtype.type
            )
        return self.loads.currents(chunk.power, across_v)

    def _solved(
        self,
        power_va: Complexes,
        source_v: Floats | Complexes,
        start_v: Complexes | None,
        tolerance_v: float,
        passes: int,
    ) -> Iterator[tuple[slice, Floats]]:
        single = tolerance_v >= SINGLE_PRECISION_V
        with one_blas_thread, np.errstate(all="ignore"):
            for ticks, chunk in self.chunks(
                power_va, source_v, start_v, np.float32 if single else np.float64
            ):
                first_passes = min(passes, SINGLE_PRECISION_PASSES) if single else passes
                solved, slow = self._iterate(chunk, tolerance_v, first_passes, warm=start_v is not None)
                if len(slow) and first_passes < passes:
                    again = power_va[ticks][slow], source_v[ticks][slow]
                    solved[..., slow] = _planes(self.phasors(*again, most_passes=passes).T, np.float32)
                yield ticks, solved

    def _iterate(self, chunk: Chunk, tolerance_v: float, passes: int, *, warm: bool) -> tuple[Floats, Ints]:
        """The chunk's voltages, and the ticks that are NaN because their passes ran out."""
        zbus, result = self.zbus.as_type(chunk.power.dtype), chunk.voltage_v
        ticks = np.arange(result.shape[-1])
        # For each tick: its last step, its step at the last test of patience, and its least rate.
        step_v, earlier_v, least_rate = np.full((3, len(ticks)), [[np.inf], [np.inf], [WARM_RATE]])
        for count in range(1, passes + 1):
            drop_v = zbus.product(self.drawn(chunk))
            volts = np.subtract(chunk.source_v, drop_v, out=drop_v)
            step_v, before_v = np.sqrt(squared(volts - chunk.voltage_v).max(axis=0, initial=0)), step_v
            chunk = Chunk(chunk.power, chunk.source_v, volts)
            if count == 1 and not warm:
                least_rate = step_v / chunk.source_v[0].min(axis=0, initial=np.inf)

            rate = np.minimum(np.fmax(step_v / before_v, least_rate), SLOWEST_RATE)
            going = RATE_SAFETY * step_v * rate > tolerance_v * (1 - rate)
            lost = ~np.isfinite(step_v)
            if count % PATIENCE_PASSES == 0:
                lost, earlier_v = lost | (going & (step_v > STALLED * earlier_v)), step_v
            if lost.any():
                volts[..., lost], going[lost] = np.nan, False
            if 2 * np.count_nonzero(going) > len(ticks) and count < passes:
                continue  # parting the ticks would cost more than it saves
            if len(ticks) == result.shape[-1]:
                result = volts
            else:
                result[..., ticks] = volts
            ticks, kept = ticks[going], np.flatnonzero(going)
            if not len(ticks):
                break
            chunk = Chunk._make(each.take(kept, axis=-1) for each in chunk)
            step_v, earlier_v, least_rate = step_v[kept], earlier_v[kept], least_rate[kept]
        result[..., ticks] = np.nan
        return result, ticks


def _planes(values: np.ndarray, dtype: type) -> Floats:
    planes: Floats = np.empty((2, *values.shape), dtype)
    planes[0], planes[1] = values.real, values.imag if values.dtype.kind == "c" else 0
    return planes
