"""From the faults that the head has found to each meter agent's advice."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from feederlens.agents.protocol.advice import FLIPPING, Advice
from feederlens.agents.protocol.roles import Roles
from feederlens.diagnosis.corrections import Correction, Flip, MeterCorrection, Offset, Restart
from feederlens.diagnosis.hypotheses import Hypothesis


def advise(roles: Roles, faults: Sequence[Hypothesis]) -> dict[str, Advice]:
    advice = dict.fromkeys(roles.of, Advice())
    for finding, correction in faults:
        if isinstance(correction, MeterCorrection) and correction.period.ongoing:
            advice[correction.meter] = _own(advice[correction.meter], correction)
        # A fault that ends is a new cause, as it went on being corrected until the head noticed.
        about = ascii([finding.kind, finding.element, finding.until is None])
        cause = hashlib.sha256(about.encode()).hexdigest()[:16]
        cause = FLIPPING + cause if isinstance(correction, Flip) and correction.period.ongoing else cause
        for meter in _spoilt(roles, finding.element, correction):
            advice[meter] = replace(advice[meter], causes=(*advice[meter].causes, cause))
    return advice


def _own(advice: Advice, correction: MeterCorrection) -> Advice:
    """An agent cannot change its phase or its clock by itself, so it leaves such readings out."""
    if isinstance(correction, Flip):
        return replace(advice, flip=correction.phases)
    return replace(
        advice, drop_voltage=True, drop_power=advice.drop_power or not isinstance(correction, Offset)
    )


def _spoilt(roles: Roles, element: str, correction: Correction) -> set[str]:
    """The agents whose spans hold the changed line, or the faulty meter's current or voltage."""
    tree = roles.tree
    if isinstance(correction, Restart):
        lines = np.array([element in (e for m in each for e in m.merged or (m.id,)) for each in tree.members])
    elif isinstance(correction, MeterCorrection) and not isinstance(correction, Offset):
        lines = np.asarray(tree.feeds[:, list(roles.of[element].connections)].any(axis=1))
    else:
        return set()  # sums allow for an offset, and starting anew does not help against unmetered load
    return {
        tree.connections[span.connection].meter.id
        for span in roles.spans
        if lines[list(span.lines)].any()
        or (isinstance(correction, MeterCorrection) and roles.anchor(span) == element)
    } & roles.of.keys()
