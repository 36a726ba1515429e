"""The exact unbalanced power flow for loads of constant power, as matrix products."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from feederlens.network.arrays import Complexes, Floats, Ints, squared_size
from feederlens.powerflow.sweep import Coupling, Whole

CHUNK_VALUES = 49_152  # a chunk's few arrays stay in the processor's cache
LEAST_CHUNK_TICKS = 192  # with fewer, a section's product takes less time than the call to it
VECTOR_TICKS = 16  # so many fill the widest vector register
QUICK_PASSES = 13  # an ordinary loading settles in three or four
QUICK_ERROR_V = 8e-4  # with single precision's rounding, that is within a millivolt
QUICK_STEP_V = 5e-4  # a step so small, within so few passes, leaves less than itself to go
# Below this stress, V = source − conj(S / V)·Z is a contraction, so the loading is sure to have a solution.
SURE_STRESS = 0.25
EXACT_ITERATIONS = 1000  # reaches to within 0.01 % of the largest load that has a solution
EXACT_TOLERANCE_V = 1e-8
# To settle in time, a step must shrink to about a third in so many passes. One that hardly shrinks is lost.
PATIENCE_PASSES = 50
STALLED = 0.9


def phasors(coupling_ohm: Complexes | Coupling, power_va: Complexes, source_v: Floats) -> Complexes:
    """Voltages in double precision, each relative to its phase's direction at the head.

    Iterates V = source − conj(S / V)·Z. All but the coupling are (ticks, connections). A tick that
    does not settle has no solution, and is NaN.
    """

    def drops(current_a: Complexes) -> Complexes:
        if isinstance(coupling_ohm, Coupling):
            return np.asarray(coupling_ohm(current_a.T[None])[0].T)
        return current_a @ coupling_ohm

    result = np.full(power_va.shape, np.nan, complex)
    ticks = np.arange(len(power_va))
    volts = source_v.astype(complex)
    earlier = np.full(len(ticks), np.inf)
    with np.errstate(all="ignore"):
        for passes in range(1, EXACT_ITERATIONS + 1):
            volts, previous = source_v - drops(np.conj(power_va / volts)), volts
            step = np.abs(volts - previous).max(axis=1, initial=0)
            settled = step <= EXACT_TOLERANCE_V
            result[ticks[settled]] = volts[settled]
            going = ~settled & np.isfinite(step)
            if passes % PATIENCE_PASSES == 0:
                going &= step < STALLED * earlier[ticks]
                earlier[ticks] = step
            if not going.any():
                break
            if not going.all():
                ticks, volts, power_va, source_v = (x[going] for x in (ticks, volts, power_va, source_v))
    return result


def phasors_near(
    coupling_ohm: Complexes, power_va: Complexes, source_v: Floats, start_v: Complexes, step_v: float
) -> Complexes:
    """`phasors` in the few passes that it takes from near them, until no step is over `step_v`.

    The precision is that of `power_va`, though corrections need only single. Arrays are best `by_column`.
    """
    result = np.empty_like(power_va, order="F")
    matrix, single = coupling_ohm.T.astype(power_va.dtype), coupling_ohm.T.astype(np.complex64)
    size = max(LEAST_CHUNK_TICKS, CHUNK_VALUES // 4 // len(matrix))
    with np.errstate(all="ignore"):
        for start in range(0, len(result), size):
            ticks = slice(start, start + size)
            drawn = np.conj(power_va[ticks].T)
            current = drawn_at(drawn, start_v[ticks].T.astype(drawn.dtype))
            volts = source_v[ticks].T.astype(drawn.dtype) - matrix @ current
            for _ in range(QUICK_PASSES):
                current, before = drawn_at(drawn, volts), current
                change = single @ (current - before).astype(np.complex64, copy=False)
                volts -= change
                if np.abs(change.view(np.float32)).max() <= step_v:
                    break
            else:
                slow = ~(np.abs(change).max(axis=0) <= step_v)
                volts.T[slow] = phasors(coupling_ohm, power_va[ticks][slow], source_v[ticks][slow])
            result[ticks] = volts.T
    return result


def drawn_at(conjugate_va: Complexes, volts: Complexes) -> Complexes:
    """The currents, without complex division, which is slow."""
    current: Complexes = conjugate_va * volts
    current *= 1 / squared_size(volts)
    return current


def magnitudes(
    coupling_ohm: Complexes | Coupling, power_va: Complexes, head_v: Floats, phase: Ints
) -> Floats:
    """The magnitudes of `phasors` to within a millivolt, many times sooner, in single precision.

    `head_v` is (ticks, 3), and `phase` is each connection's.
    """
    coupling = coupling_ohm if isinstance(coupling_ohm, Coupling) else Whole(coupling_ohm.T)
    result = np.empty(power_va.shape)
    with np.errstate(all="ignore"):
        for ticks, power, source in chunks(power_va, head_v, phase):
            slow = ticks.start + _settle(coupling, power, source, result[ticks])
            if len(slow):
                result[slow] = np.abs(phasors(coupling_ohm, power_va[slow], head_v[slow][:, phase]))
    return result


def chunks(power_va: Complexes, head_v: Floats, phase: Ints) -> Iterator[tuple[slice, Floats, Floats]]:
    """Some ticks, their P and Q as (2, connections, ticks), and their source as (connections, ticks)."""
    size = max(LEAST_CHUNK_TICKS, CHUNK_VALUES // max(1, len(phase)) // VECTOR_TICKS * VECTOR_TICKS)
    for start in range(0, len(power_va), size):
        ticks = slice(start, start + size)
        drawn = power_va[ticks].T
        power = np.empty((2, *drawn.shape), np.float32)
        power[0], power[1] = drawn.real, drawn.imag
        yield ticks, power, head_v[ticks].T.astype(np.float32, order="C").take(phase, axis=0)


def stress(coupling: Coupling, power: Floats, source_v: Floats) -> Floats:
    """For each tick of a chunk, the largest drop if all currents were in line, as a share of the source."""
    worst = coupling.sizes(np.sqrt(_squared(power))[None])[0].max(axis=0, initial=0)
    return np.asarray(worst / np.square(source_v.min(axis=0, initial=np.inf)))


def currents_at_source(power: Floats, source_v: Floats) -> Floats:
    """conj(S / source) for a chunk."""
    current = power / source_v
    current[1] *= -1
    return current


def _settle(coupling: Coupling, power: Floats, source_v: Floats, result_v: Floats) -> Ints:
    """Fill in a chunk's (ticks, connections) magnitudes, and return the ticks that did not settle."""
    allowed = np.square(_last_step_v(stress(coupling, power, source_v)))
    ticks = np.arange(len(result_v))
    volts = _volts(coupling, currents_at_source(power, source_v), source_v)
    for left in reversed(range(QUICK_PASSES - 1)):
        volts, step = _volts(coupling, _currents(power, volts), source_v), volts
        step -= volts
        going = np.flatnonzero(~(_squared(step).max(axis=0, initial=0) <= allowed))
        if 2 * len(going) <= len(ticks) or not left:  # else parting them costs more than it saves
            result_v[ticks if len(ticks) < len(result_v) else slice(None)] = np.sqrt(_squared(volts)).T
            ticks = ticks[going]
            if not len(ticks):
                break
            power, source_v, volts, allowed = (x.take(going, -1) for x in (power, source_v, volts, allowed))
    return ticks


def _last_step_v(stress: Floats) -> Floats:
    """The step after which the error is within `QUICK_ERROR_V`.

    No drop exceeds the share r of the source for which r·(1 − r) = stress. So each pass shrinks the error
    by r / (1 − r) at least, and what is left is at most r / (1 − 2r) times the last step.
    """
    root = np.sqrt(1 - stress / SURE_STRESS)  # 1 − 2r
    return np.asarray(np.fmax(QUICK_ERROR_V * root * (1 + root) / (2 * stress), QUICK_STEP_V))


def _currents(power: Floats, volts: Floats) -> Floats:
    """conj(S / V), which is conj(S)·V / |V|²."""
    current: Floats = power[0] * volts
    current[0] += power[1] * volts[1]
    current[1] -= power[1] * volts[0]
    current /= _squared(volts)
    return current


def _volts(coupling: Coupling, current_a: Floats, source_v: Floats) -> Floats:
    volts = coupling.single(current_a)
    np.subtract(source_v, volts[0], out=volts[0])
    np.negative(volts[1], out=volts[1])
    return volts


def _squared(planes: Floats) -> Floats:
    squares: Floats = np.square(planes[0])
    squares += np.square(planes[1])
    return squares
