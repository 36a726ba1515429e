"""A suspect: a finding with the remedy that would prove it."""

from __future__ import annotations

from typing import NamedTuple

from feederlens.diagnosis.corrections import Remedy
from feederlens.measurements.findings import Finding


class Suspect(NamedTuple):
    """It is a fault once its remedy has made the feeder fit clearly better."""

    finding: Finding
    remedy: Remedy
