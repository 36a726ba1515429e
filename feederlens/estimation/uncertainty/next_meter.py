"""Where one more meter would narrow the intervals of path resistance most.

This is A-optimal design. A voltmeter adds rows H to the Jacobian: the drops that each unknown causes at its
bus, less what the phase's other voltmeters see, over its noise. By the Woodbury identity the covariance C
then falls by C·Hᵀ·(I + H·C·Hᵀ)⁻¹·H·C, whatever the meter would read.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.errors import quoted
from feederlens.estimation.jacobian import Jacobian, OperatingPoint
from feederlens.estimation.model import Posterior
from feederlens.estimation.noise import power_gain_sigmas
from feederlens.estimation.thresholds import NEXT_METER_TICKS, WORTHWHILE_NARROWING_PCT
from feederlens.measurements import bad_data, meter_errors
from feederlens.measurements.reactive_power import complete_reactive
from feederlens.measurements.readings import Readings
from feederlens.network.phases import PHASES
from feederlens.network.reduction import HEAD, Tree


@dataclass(frozen=True)
class NextMeter:
    bus: str
    meter: str | None  # the head's or a customer's there, which read no voltage
    narrowing_pct: float  # of the root mean square over all paths

    def __str__(self) -> str:
        place = f"bus {quoted(self.bus)}"
        place = f"{quoted(self.meter)} ({place}), which gave no voltages" if self.meter else place
        if self.narrowing_pct < WORTHWHILE_NARROWING_PCT:
            return (
                f"One more meter would narrow the paths' intervals by under {WORTHWHILE_NARROWING_PCT:g} %, "
                f"and most at {place}. More readings help more."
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
    point = _sampled_point(tree, readings)
    ticks = point.current_a.shape[-1]
    own, shared = np.zeros((2, 3, ticks, len(unknowns)))
    lacking = np.array([*([phase in line.phases for phase in PHASES] for line in tree.lines), ~at_head])
    lacking[tree.bus[reads], tree.phase[reads]] = False
    for phase in range(3):
        others = reads & (tree.phase == phase)
        if not (count := others.sum() + at_head[phase]) or phase not in tree.phase:
            lacking[:, phase] = False  # one voltmeter alone shows nothing
            continue
        jacobian = Jacobian(tree, unknowns, phase)
        rows, weight = jacobian.drops(point).T, len(readings) / ticks / (noise_v**2 * (1 + 1 / count))
        own[phase][:, jacobian.at] = (rows - rows.mean(axis=0)) * np.sqrt(weight)  # the mean is the offset's
        shared[phase] = own[phase] * tree.feeds[unknowns.line][:, others].sum(axis=1) / count

    metered = [meter.metered for meter, _ in tree.connections]
    paths = unknowns.along(tree.feeds, tree.phase).real[metered]
    with_paths = paths @ covariance
    before = (with_paths * paths).sum() + ((power_gain_sigmas(tree)[metered] * (paths @ values)) ** 2).sum()
    # H is `own` on the bus's path less `shared`, and the products of the latter are the same for every bus.
    own, shared = own.reshape(-1, len(unknowns)), shared.reshape(-1, len(unknowns))
    with_shared = shared @ covariance
    among_shared, shared_paths = with_shared @ shared.T, shared @ with_paths.T

    def fall(bus: int) -> float:
        """Of the paths' variances together."""
        rows, above = np.repeat(lacking[bus], ticks), np.isin(unknowns.line, tree.path(bus))
        new = own[np.ix_(rows, above)]
        cross = new @ with_shared[np.ix_(rows, above)].T
        among = new @ covariance[np.ix_(above, above)] @ new.T - cross - cross.T + among_shared[rows][:, rows]
        effect = new @ with_paths[:, above].T - shared_paths[rows]
        return float(np.trace(np.linalg.solve(among + np.eye(len(new)), effect @ effect.T)))

    falls = {bus: fall(bus) for bus in range(HEAD, len(tree.lines)) if lacking[bus].any()}
    if not falls or not before > 0:
        return None
    best = max(falls, key=falls.__getitem__)
    pct = 100 * (1 - np.sqrt(np.clip(1 - falls[best] / before, 0, 1)))
    if best == HEAD:
        return NextMeter(tree.feeder.head.bus, tree.feeder.head.meter, float(pct))
    silent = [tree.connections[at].meter for at in np.flatnonzero((tree.bus == best) & ~reads)]
    return NextMeter(tree.lines[best].to_bus, next((m.id for m in silent if m.metered), None), float(pct))


def _sampled_point(tree: Tree, readings: Readings) -> OperatingPoint:
    """Some ticks at the nominal voltage.

    A meter at a customer who has none would read real loads, and not their smooth pseudo-measurements. So
    such a customer is taken to draw as another does at some other time.
    """
    rng = np.random.default_rng(0)
    meters = readings.meters[np.sort(rng.permutation(len(readings))[:NEXT_METER_TICKS])]
    power, _ = complete_reactive(
        meters.active_power_w[:, tree.columns], meters.reactive_power_var[:, tree.columns]
    )
    read = np.isfinite(power)
    power[~read] = rng.choice(power[read], (~read).sum()) if read.any() else 0
    voltage_v = np.full(power.shape, tree.feeder.nominal_voltage_v, complex)
    return OperatingPoint.of(tree, voltage_v, np.conj(power / voltage_v))
