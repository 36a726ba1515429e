"""What a model must have before voltages can come from it, and what their user is told."""

from __future__ import annotations

from collections.abc import Sequence

from feederlens.errors import counted, named
from feederlens.network.feeder import Feeder, doubt_notes
from feederlens.network.lines import Line

FIXED_HEAD = (
    "The head's voltage is taken as fixed. Behind a real transformer it moves with the load, so this errs on "
    "the unsafe side: rises come out too small, and limits too large."
)


def assumption_notes(model: Feeder, lines: Sequence[Line]) -> list[str]:
    order = {line.id: at for at, line in enumerate(model.lines)}  # so that all commands say the same words
    lines = sorted(lines, key=lambda line: order.get(line.id, len(order)))
    whole = [line.id for line in lines if line.origin == "assumed"]
    in_part = [line.id for line in lines if line.x_assumed]
    return doubt_notes(model) + [
        f"These results rest on the assumed {what} of {counted(len(ids), 'line')}: {named(ids)}."
        for what, ids in (("impedance", whole), ("reactance", in_part))
        if ids
    ]
