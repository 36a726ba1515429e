"""A suspect: a finding with the correction that would prove it."""

from __future__ import annotations

from typing import NamedTuple

from feederlens.diagnosis.corrections import Correction
from feederlens.measurements.findings import Finding


class Hypothesis(NamedTuple):
    """It is a fault once its correction has made the feeder fit clearly better."""

    finding: Finding
    correction: Correction
