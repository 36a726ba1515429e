"""Each line's impedance with its interval, and the same for each group that the readings show only whole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.estimation.thresholds import SIGMAS_95
from feederlens.estimation.uncertainty.paths import with_intervals
from feederlens.network.arrays import Floats
from feederlens.network.error_draws import FACTOR_95, error_draws, spread
from feederlens.network.feeder import Feeder
from feederlens.network.lines import Line
from feederlens.network.phases import PHASES, on_all_phases


@dataclass(frozen=True, eq=False)
class LineTable:
    """A row for each phase of each line. Impedances are those of the phase and its return."""

    labels: dict[str, list[str]]  # line, phase, origin, x_origin and group
    values: dict[str, Floats]  # r_ohm, x_ohm and group_r_ohm, each with the ends of its 95 % interval


def line_table(model: Feeder) -> LineTable:
    rows = [(line, PHASES.index(phase)) for line in model.lines for phase in line.phases]
    labels: dict[str, list[str]] = {
        "line": [line.id for line, _ in rows],
        "phase": [PHASES[phase] for _, phase in rows],
        "origin": [str(line.origin) for line, _ in rows],
        "x_origin": ["assumed" if line.x_assumed else line.origin for line, _ in rows],
        "group": [line.group or "" for line, _ in rows],
    }
    own, margin = np.array([_own(*row) for row in rows], complex).reshape(-1, 2).T
    total, total_margin = np.array([_of_group(model, *row) for row in rows], complex).reshape(-1, 2).T
    whole = with_intervals(total, total_margin)
    grouped = {name.replace("r_ohm", "group_r_ohm"): each for name, each in whole.items() if "r_ohm" in name}
    return LineTable(labels, with_intervals(own, margin) | grouped)


def _own(line: Line, phase: int) -> tuple[complex, complex]:
    value, sigma = (
        on_all_phases(each, line.phases)[phase, phase] for each in (line.impedance_ohm, line.sigma_ohm)
    )
    if line.impedance_ohm is None:
        value = complex(np.nan, np.nan)
    return value, SIGMAS_95 * sigma if line.known or line.sigma_ohm else complex(np.nan, np.nan)


def _of_group(model: Feeder, line: Line, phase: int) -> tuple[float, float]:
    members = [each for each in model.lines if line.group and each.group == line.group]
    if not members or any(PHASES[phase] not in each.phases for each in members):
        return np.nan, np.nan
    sigma = spread(error_draws(members)[:, :, phase, phase].real.sum(axis=0), axis=0)
    return sum(_own(each, phase)[0].real for each in members), FACTOR_95 * float(sigma)
