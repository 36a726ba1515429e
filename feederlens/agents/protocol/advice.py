"""What the head tells one meter agent to do about the faults that it has found."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass

import numpy as np

from feederlens.agents.protocol.messages import BadMessageError, Body, Codec
from feederlens.agents.protocol.rows import Rows
from feederlens.broker.topics import Packet, escape
from feederlens.network.phases import PHASES, phase_indices

MOST_CAUSES, LONGEST_CAUSE = 32, 32
FLIPPING = "flip:"  # starts the cause of a sign that is being corrected


def advice_kind(meter: str) -> str:
    return f"advice:{escape(meter)}"


@dataclass(frozen=True)
class Advice:
    flip: str = ""  # the phases whose power has the wrong sign
    drop_voltage: bool = False
    drop_power: bool = False
    causes: tuple[str, ...] = ()  # a digest of each fault that has got into this agent's sums

    @classmethod
    def read(cls, body: Body) -> Advice:
        flip, causes = body.get("flip", str), body.get("causes", list)
        if len(set(flip) & set(PHASES)) != len(flip):
            raise BadMessageError("flip names no phases")
        if len(causes) > MOST_CAUSES or not all(type(c) is str and len(c) <= LONGEST_CAUSE for c in causes):
            raise BadMessageError("causes is out of range")
        return cls(flip, body.get("drop_voltage", bool), body.get("drop_power", bool), tuple(causes))

    @classmethod
    def from_json(cls, text: str) -> Advice:
        return cls.read(Body(json.loads(text)))

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    def pack(self, codec: Codec, meter: str, *, retain: bool) -> Packet:
        return codec.pack(advice_kind(meter), retain=retain, **asdict(self))

    def apply(self, rows: Rows) -> Rows:
        """A meter's own readings as its neighbours and its sums should have them."""
        if not (self.flip or self.drop_power or self.drop_voltage):
            return rows
        rows, signs = rows.copy(), np.ones(len(PHASES))
        signs[phase_indices(self.flip)] = -1
        for name in ("active_power_w", "reactive_power_var"):
            rows[name] *= np.nan if self.drop_power else signs
        if self.drop_voltage:
            rows["voltage_v"] = np.nan
        return rows

    def spoils(self, previous: Advice) -> bool:
        """By a new fault, or by a correction that the head takes back, as it was then itself the fault."""
        gone = set(previous.causes) - set(self.causes)
        taken_back = not set(previous.flip) <= set(self.flip) or any(c.startswith(FLIPPING) for c in gone)
        return taken_back or not set(self.causes) <= set(previous.causes)

    @property
    def said(self) -> str:
        if self.drop_power and self.drop_voltage:
            return "its readings are left out"
        parts = [
            *[f"the sign of its power on {self.flip} is corrected"] * bool(self.flip),
            *["its power is left out"] * self.drop_power,
            *["its voltage is left out"] * self.drop_voltage,
        ]
        return " and ".join(parts)
