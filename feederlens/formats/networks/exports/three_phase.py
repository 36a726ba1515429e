"""A feeder on buses that all have three phases."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from feederlens.errors import named
from feederlens.formats.networks.bus_branch import OWN_KEY
from feederlens.network.arrays import Complexes
from feederlens.network.feeder import Feeder, Meter
from feederlens.network.lines import Line
from feederlens.network.phases import PHASES, on_all_phases, on_own_phases
from feederlens.network.topology import trace


def bus_ids(model: Feeder) -> list[str]:
    """The head's first."""
    ends = (bus for line in model.lines for bus in (line.from_bus, line.to_bus))
    return list(dict.fromkeys([model.head.bus, *ends, *(meter.bus for meter in model.meters)]))


def in_use(model: Feeder) -> list[Line | None]:
    """Each line on the phases that bear on a meter's voltage, else on those that are live, else None."""
    conductors = trace(model)
    ends = [(meter.bus, phase) for meter, phase in model.connections]
    ends += [node for closing in conductors.closing for node in (closing.near, closing.far)]
    used = {(each.line, each.near[1]) for each in conductors.closing}
    used |= {(each.line, end[1]) for end in ends if end in conductors.supply for each in conductors.path(end)}
    lines: list[Line | None] = []
    for index, line in enumerate(model.lines):
        live = [phase for phase in sorted(line.phases) if (line.from_bus, phase) in conductors.supply]
        phases = "".join([phase for phase in live if (index, phase) in used] or live)
        matrix = on_own_phases(on_all_phases(line.impedance_ohm, line.phases), phases) if phases else None
        lines.append(replace(line, phases=phases, impedance_ohm=matrix) if phases else None)
    return lines


def phase_powers_va(
    model: Feeder, between: Callable[[int, int], Complexes], notes: list[str]
) -> list[Complexes]:
    """Each meter's load on the three phases. A dead phase would come alive in the tool, so it gets none.

    `between` gives the three shares of a load from one phase to the next: from a to b, b to c, or c to a.
    """
    supply = trace(model).supply
    reached = {bus for bus, _ in supply}
    if revived := [
        m.id for m, phase in model.connections if m.bus in reached and (m.bus, phase) not in supply
    ]:
        notes.append(
            "Every bus has three phases in this tool, so the dead phases of these meters will show a "
            f"voltage. Leave their loads at zero: {named(revived)}."
        )

    def powers_va(meter: Meter) -> Complexes:
        drawing = np.array([phase in meter.phases and (meter.bus, phase) in supply for phase in PHASES])
        power_va = complex(meter.load_w or 0, meter.load_var or 0)
        if not meter.between_phases:
            return np.where(drawing, power_va / len(meter.phases), 0j)
        absent = int(drawing.argmin())
        return np.asarray(power_va * (drawing.sum() == 2) * between((absent + 1) % 3, (absent + 2) % 3))

    if any(meter.shape for meter in model.meters):
        notes.append("Left out the load shapes: each load is at a multiplier of 1.")
    return [powers_va(meter) for meter in model.meters]


def line_remarks(line: Line) -> dict[str, str | float | None]:
    """What these tools have no place for. An import reads it back."""
    return {
        f"{OWN_KEY}_phases": line.phases,
        f"{OWN_KEY}_origin": line.origin,
        f"{OWN_KEY}_x_origin": "assumed" if line.x_assumed else line.origin,
        f"{OWN_KEY}_length_m": line.length_m,
    }
