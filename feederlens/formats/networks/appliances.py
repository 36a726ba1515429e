"""Loads and generators as meters, and ids for elements whose names are absent or shared."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from feederlens.formats.networks import assembly
from feederlens.formats.networks.import_log import ImportLog
from feederlens.network.feeder import Meter, unused_id
from feederlens.network.phases import PHASES, phase_indices


@dataclass(frozen=True)
class Appliance:
    name: str
    label: str
    bus: str
    power_va: tuple[complex, ...]  # drawn in all, or on each of the three phases
    phases: str | None = None  # where the file states them
    generates: bool = False
    delta: bool = False
    constant_power: bool = True


def distinct_ids(labels: Sequence[str], numbers: Sequence[str], reserved: Sequence[str] = ()) -> list[str]:
    """Each element's label, or its number where it has none. One that is shared gets the number too."""
    counts = Counter([*labels, *reserved])
    taken, ids = {label for label, count in counts.items() if count == 1}, []
    for label, number in zip(labels, numbers, strict=True):
        own = label and counts[label] == 1
        ids.append(label if own else unused_id(f"{label} {number}".strip(), taken, "'"))
        taken.add(ids[-1])
    return ids


def number_of(name: str) -> str:
    return name.replace(".", "-", 1)


def customer_meters(customers: list[Appliance], log: ImportLog) -> tuple[Meter, ...]:
    labels, numbers = [each.label for each in customers], [number_of(each.name) for each in customers]
    meters, silent, uneven = {}, [], []
    for each, meter_id in zip(customers, distinct_ids(labels, numbers, [assembly.HEAD_METER]), strict=True):
        phases = each.phases or PHASES
        if len(each.power_va) > 1 and not each.phases:
            drawing = [at for at, power_va in enumerate(each.power_va) if power_va]
            drawing += [(at + 1) % 3 for at in drawing if each.delta]  # from a to b, b to c and c to a
            phases = "".join(PHASES[at] for at in sorted(set(drawing))) or PHASES
            silent += [] if drawing else [meter_id]
        between = each.delta and len(phases) == 2
        if (
            len(each.power_va) > 1
            and not between
            and len({each.power_va[at] for at in phase_indices(phases)}) > 1
        ):
            uneven.append(meter_id)
        watts, var = (round(part, 6) + 0.0 for part in (sum(each.power_va).real, sum(each.power_va).imag))
        shape = assembly.STEADY.id if each.generates else None
        meters[each] = Meter(
            meter_id, each.bus, phases, load_w=watts, load_var=var, shape=shape, between_phases=between
        )

    for text, noun, ids in (
        ("Put {} with no power on all three phases: only power shows a phase", "load", silent),
        ("For the simulator, shared the power of {} equally among its phases", "uneven load", uneven),
        (
            assembly.DELTA_NOTE,
            "load",
            [m.id for c, m in meters.items() if c.delta and not m.between_phases],
        ),
        (
            "Took {} of another model as constant power",
            "load",
            [m.id for c, m in meters.items() if not c.constant_power],
        ),
        (assembly.GENERATION_NOTE, "generator", [m.id for c, m in meters.items() if c.generates]),
        (
            "Added a number to the name of {}, as it is taken",
            "meter",
            [m.id for c, m in meters.items() if c.label not in ("", m.id)],
        ),
    ):
        log.note(text, noun, ids)
    return tuple(meters.values())
