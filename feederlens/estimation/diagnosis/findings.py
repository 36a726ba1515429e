"""A finding, and a suspect: a finding with the remedy that would prove it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from feederlens.estimation.diagnosis.remedies import Remedy


@dataclass(frozen=True)
class Finding:
    severity: Literal["fault", "note"]
    kind: str
    element: str  # one of the user's meter or line ids
    since: np.datetime64
    detail: str  # the evidence, in a sentence
    until: np.datetime64 | None = None  # the first tick without it, if it has ended


class Suspect(NamedTuple):
    """It is a fault once its remedy has made the feeder fit clearly better."""

    finding: Finding
    remedy: Remedy
