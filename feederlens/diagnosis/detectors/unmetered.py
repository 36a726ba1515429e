"""Load that the head supplies and no meter reads. The voltages that sag with it show where it is."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from feederlens.diagnosis.corrections import AddLoad
from feederlens.diagnosis.hypotheses import Hypothesis
from feederlens.diagnosis.residuals import Examination, changes
from feederlens.measurements.findings import Finding
from feederlens.measurements.meter_errors import FEWEST_TICKS
from feederlens.network.arrays import Bools, Floats, Ints
from feederlens.network.feeder import unmetered_load
from feederlens.network.lines import user_ids
from feederlens.network.phases import PHASES
from feederlens.network.reduction import HEAD

# The balance may miss by this much with sound meters: their own consumption, and their classes for power.
SLACK_W, SLACK_SHARE = 150.0, 0.03
LEAST_SHARE = 0.02  # of the ticks must miss by more
MOST_SUSPECTS = 3  # places
ALIKE = 0.7  # a meter whose changes correlate with the excess by more may be its cause
# Interpolation moves energy between neighbouring ticks, so its misses cancel. Of a load's, this much is left.
ONE_SIDED = 0.6
PROPORTIONAL = 0.1  # a ratio is the cause if a multiple of the meters' power leaves less of the excess


def _imbalance(seen: Examination) -> tuple[Bools, Bools, Floats]:
    """Where the balance misses, (ticks, 3); and by phase whether often, and by what ratio if by one."""
    excess_w, on = seen.unmetered_va.real, seen.tree.phase[:, None] == range(3)
    watts = np.nan_to_num(seen.values[:, :-3, 1])
    beyond = np.abs(excess_w) > SLACK_W + SLACK_SHARE * (np.abs(watts) @ on)
    often = beyond.sum(0) >= np.maximum(LEAST_SHARE * np.isfinite(excess_w).sum(0), FEWEST_TICKS)
    taken_w, excess_w = np.nan_to_num(seen.values[:, -3:, 1] - excess_w), np.nan_to_num(excess_w)
    more = (taken_w * excess_w).sum(0) / np.maximum((taken_w**2).sum(0), 1e-12)
    alone = np.linalg.norm(excess_w - more * taken_w, axis=0) < PROPORTIONAL * np.linalg.norm(
        excess_w, axis=0
    )
    return beyond, often, np.where(often & alone, 1 + more, np.nan)


def culprits(seen: Examination) -> Iterator[tuple[int, int]]:
    """Each phase that is out of balance, after the connection whose own power looks most like the cause."""
    for phase in np.flatnonzero(_imbalance(seen)[1]):
        on, likeness = _likeness(seen, int(phase))
        if len(on):
            yield int(on[likeness.argmin()]), int(phase)


def _likeness(seen: Examination, phase: int) -> tuple[Ints, Floats]:
    """The user's connections on a phase, and how the changes in each one's power go with the excess."""
    real = np.array([meter.metered for meter, _ in seen.tree.connections])
    on, excess = np.flatnonzero(real & (seen.tree.phase == phase)), changes(seen.unmetered_va[:, phase].real)
    return on, np.array([excess @ changes(seen.values[:, each, 1]) for each in on])


def wrong_ratio(seen: Examination) -> Iterator[Finding]:
    """The readings cannot tell which side is wrong, so there is no correction."""
    ratio = _imbalance(seen)[2]
    if len(phases := np.flatnonzero(np.isfinite(ratio))):
        detail = (
            f"On {''.join(PHASES[each] for each in phases)} the head's power is about {ratio[phases[0]]:.3g} "
            "times the meters' at every load. A unit, a sign or a ratio is wrong on one side or the other."
        )
        yield Finding("fault", "wrong-ratio", seen.feeder.head.meter, seen.readings.time[0], detail)


def unmetered_loads(seen: Examination) -> Iterator[Hypothesis]:
    """The likeliest places for the phase that is furthest out of balance."""
    tree, excess_w = seen.tree, seen.unmetered_va.real
    beyond, often, ratio = _imbalance(seen)
    often &= np.isnan(ratio)
    if seen.readings.interpolated:
        around = beyond | np.roll(beyond, 1, axis=0) | np.roll(beyond, -1, axis=0)
        net_w = np.nansum(excess_w * around, axis=0)
        often &= np.abs(net_w) > ONE_SIDED * np.nansum(np.abs(excess_w) * beyond, axis=0)
    if not often.any():
        return
    phase = int((np.abs(np.where(beyond, excess_w, 0)).sum(0) * often).argmax())
    ticks = beyond[:, phase]
    typical_w = np.median(excess_w[ticks, phase])
    evidence = (
        f"On phase {PHASES[phase]} the head supplies about {abs(typical_w) / 1000:.1f} kW "
        f"{'more' if typical_w > 0 else 'less'} than the meters and the lines take, at "
        f"{100 * ticks.sum() / np.isfinite(excess_w[:, phase]).sum():.0f} % of the ticks."
    )
    for bus in _places(seen, phase):
        there = [
            tree.connections[at].meter for at in np.flatnonzero((tree.bus == bus) & (tree.phase == phase))
        ]
        here = [meter.id for meter in there if meter.metered]
        if bus == HEAD:
            element, where = (
                seen.feeder.head.meter,
                "No voltage sags with it, so it is near the head, or steady.",
            )
        elif here:
            element, where = here[0], "The voltages put it at or near this meter."
        else:
            element, where = user_ids([tree.lines[bus]])[-1], "The voltages put it near this line's far end."
        finding = Finding(
            "fault", "unmetered-load", element, seen.readings.time[ticks.argmax()], f"{evidence} {where}"
        )
        name = seen.feeder.head.bus if bus == HEAD else tree.lines[bus].to_bus
        meter = unmetered_load(seen.feeder, f"unmetered load {len(seen.feeder.meters)}", name, PHASES[phase])
        yield Hypothesis(finding, AddLoad(meter, seen.unmetered_va[:, phase]))


def _places(seen: Examination, phase: int) -> list[int]:
    """The head, and the buses where a load would best explain how the residuals follow the imbalance."""
    tree, on = seen.tree, np.flatnonzero(seen.phase == phase)
    known = np.isfinite(seen.unmetered_va[:, phase].real)
    amps = seen.unmetered_va[known, phase].real / seen.feeder.nominal_voltage_v
    amps -= amps.mean()
    weight, error = seen.weight[known][:, on], np.nan_to_num(seen.error_v[known][:, on])
    trust = amps**2 @ weight
    sag_ohm = amps @ (weight * error) / np.maximum(trust, 1e-12)

    def centred(ohms: Floats) -> Floats:
        return np.asarray(ohms - ohms @ trust / max(trust.sum(), 1e-12))

    drops = np.pad(tree.feeds, ((0, 0), (0, 3)))[:, on] * seen.impedance_ohm[:, [phase], phase].real
    buses = [bus for bus, line in enumerate(tree.lines) if PHASES[phase] in line.phases]
    misses = [centred(drops[tree.path(bus)].sum(axis=0) - sag_ohm) ** 2 @ trust for bus in buses]
    # A meter that reads a share of its load leaves no residual, as the fit lengthens its path instead.
    meters, likeness = _likeness(seen, phase)
    alike = tree.bus[meters[np.abs(likeness) > ALIKE]].tolist()
    return list(dict.fromkeys([HEAD, *(buses[at] for at in np.argsort(misses)[:MOST_SUSPECTS]), *alike]))
