"""How noisy a meter is, which of its readings are spikes, and what to say about the data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from feederlens.errors import counted, named
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Bools, Floats
from feederlens.network.reduction import Tree

SMALLEST_NOISE_V = 1e-4  # no meter is better, and it keeps perfect data from swamping the arithmetic
FEWEST_TICKS = 12  # with fewer, noise cannot be told from signal, and a meter is not used
SPIKE_SIGMAS = 5.0  # sound Gaussian noise passes this once in two million readings
SMALLEST_SPIKE_V = 0.2  # two steps of a usual meter: rounding alone can leave nearly this
COARSEST_STEP_V = 1.0
LIVE_SHARE = 0.5  # of nominal: no power flow settles lower, so less is a power cut or a blown fuse
MOST_SPIKES = 0.05  # of a meter's readings; more than that are a misfit
MAD_TO_SIGMA = 1.4826
MISFIT_CLASSES = 1.5  # residuals this many times what the class allows are not the meter's noise
MISFIT_FLOOR_V = 0.2  # steps and clock jitter leave this much, whatever the class
BLOCKS = 28  # in a week each is six hours, longer than most loads last
PERSISTENT = 2.0  # independent ticks pass this about once in a thousand series
UNBALANCED = "With no power read at the head either, that load is unknown, and can bias the model."


def class_variance(accuracy_pct: float, nominal_voltage_v: float) -> float:
    """In V². For estimation, a meter's accuracy is three standard deviations."""
    return max(accuracy_pct / 300 * nominal_voltage_v, SMALLEST_NOISE_V) ** 2


def misfits(variance: Floats, allowed: Floats) -> Bools:
    return np.asarray(variance > np.maximum(MISFIT_CLASSES**2 * allowed, MISFIT_FLOOR_V**2))


def steps_v(voltage_v: Floats) -> Floats:
    """For each column, the step in which it is read; next to nothing where it is not rounded."""
    rises = np.diff(np.sort(voltage_v, axis=0), axis=0)
    return np.where(varies(voltage_v), rises.min(axis=0, where=rises > 0, initial=COARSEST_STEP_V), 0)


def smallest_spike_v(step_v: Floats) -> Floats:
    """With coarse steps most residuals can be nothing at all, which must not make one step a spike."""
    return np.maximum(SMALLEST_SPIKE_V, 2 * step_v)


def persistence(scores: Floats, blocks: int = BLOCKS) -> float:
    """How many times the variance of a sum over ticks is what it would be were they independent; at least 1.

    `scores` is (ticks, series), each a residual times what multiplies it in the fit.
    """
    length = len(scores) // blocks
    series = scores[: length * blocks].T
    if length < 2 or not (alone := float((series**2).sum())):
        return 1.0
    together = float((series.reshape(-1, blocks, length).sum(axis=2) ** 2).sum())
    return together / alone if together > PERSISTENT * alone else 1.0


def varies(values: Floats) -> Bools:
    """For each column, whether it holds two different values."""
    return np.asarray(np.fmax.reduce(values, initial=-np.inf) > np.fmin.reduce(values, initial=np.inf))


def usable_voltages(tree: Tree, readings: Readings) -> Floats:
    """(ticks, connections) without the columns that are too short, or that never change."""
    volts = readings.meters.voltage_v[:, tree.columns]
    return np.where((np.isfinite(volts).sum(0) >= FEWEST_TICKS) & varies(volts), volts, np.nan)


def data_notes(tree: Tree, readings: Readings) -> Iterator[str]:
    """What the readings lack."""
    if len(readings) < FEWEST_TICKS:
        yield f"The readings hold {counted(len(readings), 'tick')}, and learning needs {FEWEST_TICKS}."
        return

    def meters(lacking: Bools) -> str:
        ids = {meter.id: None for (meter, _), lacks in zip(tree.connections, lacking, strict=True) if lacks}
        return f"{counted(len(ids), 'meter')}: {named(ids)}"

    volts, watts, var = (np.isfinite(each).sum(0)[tree.columns] for each in vars(readings.meters).values())
    real = np.array([meter.metered for meter, _ in tree.connections], bool)
    if (absent := real & (volts + watts == 0)).any():
        balanced = np.isfinite(readings.head.active_power_w[:, tree.phase[absent]]).any(axis=0).all()
        yield (
            f"There are no readings of {meters(absent)}. The lines that feed nobody else cannot be learnt. "
            + ("The head's balance stands in for that power." if balanced else UNBALANCED)
        )
    real &= ~absent
    if (lacking := real & (volts < FEWEST_TICKS)).any():
        yield f"There are too few voltages to learn from at {meters(lacking)}."
    if (stuck := real & ~lacking & ~varies(readings.meters.voltage_v[:, tree.columns])).any():
        yield f"The voltage never varies, and was not used, at {meters(stuck)}."
    if (lacking := real & (watts < len(readings) / 2)).any():
        yield f"Power is missing on most ticks at {meters(lacking)}. Guessing it can bias the model."
    if (lacking := real & (var < watts / 2)).any():
        yield f"Reactive power is missing at {meters(lacking)}. Reactances rest on a guess at it."
    at_head = np.isfinite(readings.head.voltage_v).sum(0)
    if absent := sorted({"abc"[phase] for phase in tree.phase if at_head[phase] < FEWEST_TICKS}):
        yield (
            f"The head has no voltage on phase {', '.join(absent)}, so there only the differences between "
            "meters can be learnt."
        )
