"""An alternative to the null hypothesis: one fault, and the correction that would undo it."""

from __future__ import annotations

from typing import NamedTuple

from feederlens.diagnosis.corrections import Correction
from feederlens.measurements.findings import Finding


class Hypothesis(NamedTuple):
    """It is accepted as a fault if its correction makes the feeder fit clearly better."""

    finding: Finding
    correction: Correction
