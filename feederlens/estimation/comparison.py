"""A model in a sentence, by itself and against the file that it was learnt from."""

from __future__ import annotations

from collections import Counter

import numpy as np

from feederlens.errors import counted, quoted
from feederlens.estimation.uncertainty.paths import model_paths
from feederlens.network.arrays import Floats, Ints
from feederlens.network.feeder import Feeder
from feederlens.network.reduction import path_impedances, reduce


def summary(model: Feeder) -> str:
    origins = Counter(line.origin for line in model.lines)
    parts = ", ".join(
        f"{origins[origin]:,} {origin}" for origin in ("learnt", "given", "assumed") if origins[origin]
    )
    return f"{counted(len(model.lines), 'line')}{f' ({parts})' if parts else ''}."


def compare(file: Feeder, model: Feeder) -> str | None:
    """How far the path resistances in a file are from those learnt; None if no whole path was learnt."""
    given, learnt = reduce(file), reduce(model)
    lacking = given.feeds[np.array([line.impedance_ohm is None for line in given.lines], bool)].any(axis=0)
    shown = learnt.feeds[np.array([line.origin == "learnt" for line in learnt.lines], bool)].any(axis=0)
    lacking |= learnt.feeds[np.array([line.origin == "assumed" for line in learnt.lines], bool)].any(axis=0)
    old, new = path_impedances(given).real, path_impedances(learnt).real
    both = np.flatnonzero(~lacking & shown & (new > 0))
    if not len(both):
        return None
    off_pct = 100 * (old[both] / new[both] - 1)
    worst = np.abs(off_pct).argmax()
    meter, phase = given.connections[both[worst]]
    return (
        f"The file's path resistances are off by {np.median(np.abs(off_pct)):.2f} % at the median, "
        f"and most at {quoted(meter.id)}, phase {phase}: {old[both[worst]]:.4f} ohm in the file, "
        f"{new[both[worst]]:.4f} ohm learnt ({off_pct[worst]:+.1f} %)."
    ) + _proof(model, learnt.columns[both], old[both])


def _proof(model: Feeder, columns: Ints, given_ohm: Floats) -> str:
    """After few readings the difference is mostly the model's own error."""
    paths = model_paths(model).values
    least, most = paths["min_r_ohm"][columns], paths["max_r_ohm"][columns]
    if not (most > least).all():
        return ""
    if outside := int(((given_ohm < least) | (given_ohm > most)).sum()):
        return f" The file is outside the model's 95 % interval on {outside} of {counted(len(most), 'path')}."
    return " That is within the model's 95 % intervals, so it shows no error in the file."
