"""What stands in for power that was not read, and how doubtful that is."""

from __future__ import annotations

import numpy as np

from feederlens.network.arrays import Bools, Complexes, Floats, Ints, hold_last, squared_size

USUAL_VAR_PER_W = 0.33  # a power factor of 0.95, lagging
VAR_PER_W_SIGMA = 0.2
UNSEEN_SIGMA_A = 5.0  # the spread of a household's current, for one that has never reported
SHORT_GAP_TICKS = 5  # past this, a reading at a gap's edge says less of it than the meter's usual load
LONG_GAP_TICKS = 30  # by then a household has changed its load
HELD_MEMORY_TICKS = 1440  # the spread of a held value follows about the last day


def complete_reactive(active_w: Floats, reactive_var: Floats) -> tuple[Complexes, Floats]:
    """Complex power, NaN only where the active power is, and the variance of the guessed part in VA²."""
    guessed = np.isnan(reactive_var) & np.isfinite(active_w)
    if not guessed.any():
        return active_w + 1j * reactive_var, np.zeros_like(active_w)
    reactive = np.where(guessed, USUAL_VAR_PER_W * np.maximum(active_w, 0), reactive_var)
    return active_w + 1j * reactive, np.where(guessed, (VAR_PER_W_SIGMA * active_w) ** 2, 0)


def _ticks_since_read(missing: Bools, before: Ints | int) -> Ints:
    """(ticks, columns): 0 where a value was read. `before` is that count for the tick before the first."""
    ticks = np.arange(len(missing))[:, None]
    return np.asarray(ticks - np.maximum.accumulate(np.where(missing, -1 - before, ticks)))


class HeldCurrent:
    """Fills the gaps in a stream of currents with the last one, later the usual one, in constant memory."""

    def __init__(self, columns: int) -> None:
        self._last, self._age = [0j] * columns, [0] * columns
        # Fading sums of 1, the current and its squared size.
        self._count, self._total, self._squares = [0.0] * columns, [0j] * columns, [0.0] * columns

    def fill(self, current_a: Complexes) -> tuple[Complexes, Floats]:
        """The currents, and their doubt: a variance in A², zero where they were read. (ticks, columns)."""
        missing = np.isnan(current_a)
        read, counts = np.where(missing, 0, current_a), (~missing).sum(0)
        kept = np.exp(-counts / HELD_MEMORY_TICKS)
        count, total = kept * self._count + counts, kept * self._total + read.sum(0)
        squares = kept * self._squares + (np.abs(read) ** 2).sum(0)
        self._count, self._total, self._squares = count.tolist(), total.tolist(), squares.tolist()
        usual = total / np.maximum(count, 1)
        variance = (np.maximum(squares - (total * np.conj(usual)).real, 0) + UNSEEN_SIGMA_A**2) / (count + 1)
        held = hold_last(current_a, np.array(self._last))
        age = _ticks_since_read(missing, np.array(self._age))
        self._last, self._age = held[-1].tolist(), age[-1].tolist()
        # Through a gap the stand-in errs the same way, so each further tick of it is worth less.
        return np.where(age > SHORT_GAP_TICKS, usual, held), variance * np.minimum(age, LONG_GAP_TICKS)


def interpolate(power_va: Complexes, nominal_voltage_v: float) -> tuple[Complexes, Floats]:
    """Power with short gaps bridged and the usual power in long ones, and its doubt: a variance in VA²."""
    filled, doubt = power_va.copy(order="K"), np.zeros_like(power_va, float)
    for column, values in enumerate(power_va.T):
        missing = np.isnan(values)
        if not len(ticks := np.flatnonzero(missing)):
            continue
        read_at = np.flatnonzero(~missing)
        read = values[read_at]
        filled[ticks, column] = np.nan_to_num(values[ticks])
        doubt[ticks, column] = (UNSEEN_SIGMA_A * nominal_voltage_v) ** 2
        if len(read) > 2:
            gap = np.diff(read_at, prepend=-1, append=len(values))[read_at.searchsorted(ticks)] - 1
            filled[ticks, column] = np.where(
                gap > SHORT_GAP_TICKS, read.mean(), np.interp(ticks, read_at, read)
            )
            between = squared_size(read[1:-1] - (read[:-2] + read[2:]) * 0.5).mean()
            doubt[ticks, column] = np.where(gap == 1, between, 2 * np.var(read)) + 1
    return filled, doubt
