"""What the head makes of an estimate: its messages, and the record of how it settled."""

from __future__ import annotations

from dataclasses import dataclass

from feederlens.agents.head.estimates import LearntModels
from feederlens.agents.head.impedance_updates import ImpedanceUpdate
from feederlens.agents.protocol import messages as kinds
from feederlens.agents.protocol.messages import Codec
from feederlens.agents.protocol.publications import EDGE, MODEL, publication
from feederlens.agents.runtime.agent import Settings
from feederlens.broker.topics import HEAD_AGENT, Packet
from feederlens.estimation.uncertainty.paths import Paths
from feederlens.formats.feeder.writer import feeder_document
from feederlens.measurements.readings import time_text

MOST_POINTS = 200
PRIVATE_NOTE = (
    "This head is private, and gets no readings. Its model is the edge model, and it has no live voltages, "
    "what-if answers, envelopes or diagnosis."
)


@dataclass(frozen=True)
class ModelPoint:
    through_ms: int | None
    ticks: int
    paths: Paths


def remember(history: list[ModelPoint], learnt: LearntModels) -> None:
    """The first point and the last always stay, and the older ones thin out."""
    history.append(ModelPoint(learnt.through_ms, learnt.ticks, learnt.joint.paths))
    if len(history) > MOST_POINTS:
        del history[1:-1:2]


def impedances_packet(update: ImpedanceUpdate, number: int, codec: Codec, settings: Settings) -> Packet:
    arrays = {name: array.astype("<c16").tobytes() for name, array in vars(update.impedances).items()}
    return codec.pack(
        kinds.IMPEDANCES, retain=settings.retain, number=number, doubted=update.doubted, **arrays
    )


def model_packets(learnt: LearntModels, settings: Settings) -> list[Packet]:
    packets = []
    for kind, estimate in ((EDGE, learnt.edge), (MODEL, learnt.joint)):
        fields = {
            "time": time_text(learnt.through_ms),
            "ticks": learnt.ticks,
            "notes": [*[PRIVATE_NOTE] * settings.private, *estimate.notes],
            "model": feeder_document(estimate.model),
        }
        packets.append(publication(HEAD_AGENT, kind, fields, retain=settings.retain))
    return packets
