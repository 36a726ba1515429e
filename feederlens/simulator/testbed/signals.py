"""Which value is at which position of a rig's samples, and of the answers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tomli_w

from feederlens.agents.protocol.rows import CHANNELS
from feederlens.errors import InputError, did_you_mean, quoted
from feederlens.formats.fields import Fields, read_toml
from feederlens.formats.text import PathLike
from feederlens.network.arrays import Floats, Ints
from feederlens.network.feeder import Feeder
from feederlens.network.phases import PHASES

RESULTS = ("voltage_v", "min_voltage_v", "max_voltage_v", "export_limit_w", "import_limit_w")
UNUSED = -1


class Signal(NamedTuple):
    meter: str
    phase: str
    quantity: str


def all_inputs(feeder: Feeder) -> list[Signal]:
    """The default order, which is also that of a tick's readings inside the bridge."""
    head = [(feeder.head.meter, phase) for phase in PHASES]
    return [Signal(*place, name) for place in (*head, *_connections(feeder)) for name in CHANNELS]


def all_outputs(feeder: Feeder) -> list[Signal]:
    return [Signal(*place, name) for place in _connections(feeder) for name in RESULTS]


def _connections(feeder: Feeder) -> list[tuple[str, str]]:
    return [(meter.id, phase) for meter, phase in feeder.connections]


@dataclass(frozen=True, eq=False)
class Positions:
    """For each position of a rig's list: its place in the default order, and the SI units in one of its."""

    places: Ints
    scales: Floats
    size: int  # of the default order

    @classmethod
    def default(cls, size: int) -> Positions:
        return cls(np.arange(size), np.ones(size), size)

    def inward(self, data: Floats) -> Floats:
        values, used = np.full(self.size, np.nan), self.places != UNUSED
        values[self.places[used]] = (data * self.scales)[used]
        return values

    def outward(self, values: Floats) -> Floats:
        return np.where(self.places == UNUSED, np.nan, values[self.places] / self.scales)


def read_signals(path: PathLike | None, feeder: Feeder) -> tuple[Positions, Positions]:
    """Inputs and outputs. A list that the file leaves out has the default order."""
    known = {"input": all_inputs(feeder), "output": all_outputs(feeder)}
    found = {key: Positions.default(len(signals)) for key, signals in known.items()}
    if path is not None:
        problems: list[str] = []
        top = Fields(read_toml(path)[0], lambda text: problems.append(f"{path}: {text}"))
        top.version(1)
        for key, signals in known.items():
            if tables := top.tables(key):
                found[key] = _positions(key, tables, signals, top.complain)
        for text in top.strangers():
            top.complain(text)
        if problems:
            raise InputError.listing(path, problems)
    return found["input"], found["output"]


def _positions(
    key: str, tables: Sequence[dict[str, object]], signals: list[Signal], complain: Callable[[str], None]
) -> Positions:
    index = {signal: place for place, signal in enumerate(signals)}
    places: list[int] = []
    scales = []
    for position, table in enumerate(tables):
        fields = _fields(table, f"{key} at position {position}", complain)
        signal = _signal(fields, signals) if table else None
        scale = fields.number("scale", above=-math.inf if key == "input" else 0)
        if scale == 0:
            fields.complain("scale cannot be 0.")
        if signal and key == "input" and index[signal] in places:
            fields.complain(f"position {places.index(index[signal])} has this value already.")
        for text in fields.strangers():
            fields.complain(text)
        places.append(index[signal] if signal else UNUSED)
        scales.append(scale or 1.0)
    return Positions(np.array(places), np.array(scales), len(signals))


def _fields(table: dict[str, object], where: str, complain: Callable[[str], None]) -> Fields:
    return Fields(table, lambda text: complain(f"{where}: {text}"))


def _signal(fields: Fields, signals: list[Signal]) -> Signal | None:
    meter, phase = fields.text("meter", required=True), fields.choice("phase", tuple(PHASES))
    fields.raw("quantity", required=True)
    quantity = fields.choice("quantity", tuple(dict.fromkeys(each.quantity for each in signals)))
    if meter is None or quantity is None:
        return None
    own = [each for each in signals if each.meter == meter and each.quantity == quantity]
    fitting = [each for each in own if phase in (None, each.phase)]
    if not own:
        ids = {each.meter for each in signals}
        fields.complain(f"there is none for a meter {quoted(meter)}.{did_you_mean(meter, ids)}")
    elif len(fitting) != 1:
        fields.complain(f"give a phase of meter {quoted(meter)}: {', '.join(each.phase for each in own)}.")
    return fitting[0] if len(fitting) == 1 else None


def _meter_key(meter: str) -> str:
    return tomli_w.dumps({"meter": meter}).strip()


def default_map(feeder: Feeder) -> str:
    """The default order as a map file, to read or to change."""
    rows = ["format = 1"]
    for key, signals in (("input", all_inputs(feeder)), ("output", all_outputs(feeder))):
        rows += ["", f"{key} = ["]
        rows += [
            f'  {{ {_meter_key(meter)}, phase = "{phase}", quantity = "{quantity}" }},  # {position}'
            for position, (meter, phase, quantity) in enumerate(signals)
        ]
        rows.append("]")
    return "\n".join(rows)
