"""Where one more meter would narrow the intervals of path resistance most.

A voltmeter adds rows to the fit: the drops that each unknown causes at its bus, less what the phase's other
voltmeters see. What those rows would take off the covariance follows without their readings.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.errors import quoted
from feederlens.estimation.model import Posterior
from feederlens.estimation.priors import POWER_GAIN_SIGMA
from feederlens.measurements import bad_data, meter_errors
from feederlens.measurements.pseudo_measurements import complete_reactive
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Complexes, Floats
from feederlens.network.phases import PHASES, ROTATION
from feederlens.network.reduction import HEAD, Tree

SAMPLED_TICKS = 96  # they stand for all
WORTHWHILE_PCT = 2.0


@dataclass(frozen=True)
class NextMeter:
    bus: str
    meter: str | None  # the head's or a customer's there, which read no voltage
    narrowing_pct: float  # of the root mean square over all paths

    def __str__(self) -> str:
        place = f"bus {quoted(self.bus)}"
        place = f"{quoted(self.meter)} ({place}), which gave no voltages" if self.meter else place
        if self.narrowing_pct < WORTHWHILE_PCT:
            return (
                f"One more meter would narrow the paths' intervals by under {WORTHWHILE_PCT:g} %, and most "
                f"at {place}. More readings help more."
            )
        return (
            f"One more meter would help most at {place}: it would narrow the paths' intervals by about "
            f"{self.narrowing_pct:.0f} %."
        )


def next_meter(posterior: Posterior, readings: Readings, noise_v: float) -> NextMeter | None:
    """`noise_v` is the standard deviation of a reading. None where every bus has its voltmeters."""
    tree, unknowns, values, covariance = posterior
    reads = np.isfinite(bad_data.usable_voltages(tree, readings)).any(axis=0)
    at_head = np.isfinite(readings.head.voltage_v).sum(axis=0) >= meter_errors.FEWEST_TICKS
    line_a = _line_currents(tree, readings)
    own, shared = np.zeros((2, 3, len(line_a), len(unknowns)))
    lacking = np.array([*([phase in line.phases for phase in PHASES] for line in tree.lines), ~at_head])
    lacking[tree.bus[reads], tree.phase[reads]] = False
    for phase in range(3):
        others = reads & (tree.phase == phase)
        if not (count := others.sum() + at_head[phase]) or phase not in tree.phase:
            lacking[:, phase] = False  # one voltmeter alone shows nothing
            continue
        rows = unknowns.regressors(line_a / ROTATION[phase], phase)
        weight = len(readings) / len(rows) / (noise_v**2 * (1 + 1 / count))
        own[phase] = (rows - rows.mean(axis=0)) * np.sqrt(weight)
        shared[phase] = own[phase] * tree.feeds[unknowns.line][:, others].sum(axis=1) / count

    paths = unknowns.along(tree.feeds, tree.phase).real[[m.metered for m, _ in tree.connections]]
    moved = paths @ covariance
    before = (moved * paths).sum() + ((POWER_GAIN_SIGMA * paths @ values) ** 2).sum()
    phase_of = np.repeat(range(3), len(line_a))
    own, shared = own.reshape(-1, len(unknowns)), shared.reshape(-1, len(unknowns))
    spread = shared @ covariance
    among_shared, moved_shared = spread @ shared.T, shared @ moved.T

    def gain(bus: int) -> float:
        rows, above = lacking[bus, phase_of], np.isin(unknowns.line, tree.path(bus))
        new: Floats = own[rows][:, above]
        cross = new @ spread[rows][:, above].T
        among = (
            new @ covariance[np.ix_(above, above)] @ new.T
            - cross
            - cross.T
            + among_shared[np.ix_(rows, rows)]
        )
        effect = new @ moved[:, above].T - moved_shared[rows]
        return float((effect * np.linalg.solve(among + np.eye(len(new)), effect)).sum())

    gains = {bus: gain(bus) for bus in range(HEAD, len(tree.lines)) if lacking[bus].any()}
    if not gains or not before > 0:
        return None
    best = max(gains, key=gains.__getitem__)
    pct = 100 * (1 - np.sqrt(np.clip(1 - gains[best] / before, 0, 1)))
    if best == HEAD:
        return NextMeter(tree.feeder.head.bus, tree.feeder.head.meter, float(pct))
    silent = [tree.connections[at].meter for at in np.flatnonzero((tree.bus == best) & ~reads)]
    return NextMeter(tree.lines[best].to_bus, next((m.id for m in silent if m.metered), None), float(pct))


def _line_currents(tree: Tree, readings: Readings) -> Complexes:
    """(sampled ticks, lines, 3). A customer with no meter is taken to draw as another does at other times."""
    rng = np.random.default_rng(0)
    meters = readings.meters[np.sort(rng.permutation(len(readings))[:SAMPLED_TICKS])]
    power, _ = complete_reactive(
        meters.active_power_w[:, tree.columns], meters.reactive_power_var[:, tree.columns]
    )
    read = np.isfinite(power)
    power[~read] = rng.choice(power[read], (~read).sum()) if read.any() else 0
    current = np.conj(power) / tree.feeder.nominal_voltage_v * ROTATION[tree.phase]
    return np.stack([current @ (tree.feeds & (tree.phase == phase)).T for phase in range(3)], axis=-1)
