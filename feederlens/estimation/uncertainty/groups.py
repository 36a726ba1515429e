"""Lines that the readings cannot tell apart: they show the sum of their resistances, but not the parts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from feederlens.errors import counted, named
from feederlens.estimation.parameters import Unknowns
from feederlens.network.arrays import Floats
from feederlens.network.lines import Line
from feederlens.network.phases import PHASES
from feederlens.network.reduction import HEAD, Tree

VAGUE = 0.25  # of its resistance: a line with a larger standard deviation is known to worse than half
SURER = 0.5  # a group's sum has at most this of the standard deviation that lines erring apart would give
MOST_LINES = 8  # in one group


def with_groups(tree: Tree, lines: Sequence[Line], unknowns: Unknowns, covariance: Floats) -> list[Line]:
    """The tree's lines, with a `group` on each run in series whose sum is much surer than its parts."""
    grouped = [line if tree.lines[at].known else replace(line, group=None) for at, line in enumerate(lines)]
    fitted = {int(at) for at in unknowns.line if lines[at].sigma_ohm}
    runs = []
    for last in fitted:
        phase, run = PHASES.index(lines[last].phases[0]), [last]
        while len(run) < MOST_LINES and (above := int(tree.parent[run[0]])) != HEAD and above in fitted:
            run = [above, *run]
            used = np.flatnonzero(np.isin(unknowns.line, run))
            each = (unknowns.line[used] == np.array(run)[:, None]) * unknowns.pattern[used, phase, phase].real
            among = each @ covariance[np.ix_(used, used)] @ each.T
            variance = among.diagonal()
            ohms = np.array([_resistance(lines[at], phase) for at in run])
            # Both ends must have a real part in the trade, or a sure line would join any group next to it.
            ends = variance[[0, -1]].min() > SURER**2 * variance.max()
            if ends and (variance > (VAGUE * ohms) ** 2).any() and among.sum() < SURER**2 * variance.sum():
                runs.append((among.sum() / variance.sum(), run))
    for _, run in sorted(runs):
        if not any(grouped[at].group for at in run):
            for at in run:
                grouped[at] = replace(grouped[at], group=f"{lines[run[0]].id} to {lines[run[-1]].id}")
    return grouped


def group_notes(lines: Sequence[Line]) -> Iterator[str]:
    if groups := list(dict.fromkeys(line.group for line in lines if line.group)):
        yield (
            f"In {counted(len(groups), 'run')} of lines the readings show the sum far better than the parts: "
            f"{named(groups)}. Each is marked as a group; paths and voltages beyond it are not affected."
        )


def _resistance(line: Line, phase: int) -> float:
    assert line.impedance_ohm is not None
    at = line.phases.index(PHASES[phase])
    return line.impedance_ohm[at][at].real
