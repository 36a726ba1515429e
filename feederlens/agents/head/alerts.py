"""What needs a person: faults that the readings show, and meters that are not well."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from feederlens.agents.head.health import OK, STATES, MeterHealth
from feederlens.errors import counted, named, printable, quoted
from feederlens.measurements.findings import Finding
from feederlens.measurements.readings import time_texts

HEALTH_CHECK_S = 5.0

log = logging.getLogger("feederlens.agents.alerts")


class Alerts:
    """Logs each when it is new."""

    def __init__(self) -> None:
        self.findings: tuple[Finding, ...] = ()
        self._unwell: dict[str, str] = {}
        self._started = math.inf
        self._checked = -math.inf

    def find(self, findings: Sequence[Finding]) -> None:
        before = {(each.severity, each.kind, each.element) for each in self.findings}
        self.findings = tuple(findings)
        for each in findings:
            if (each.severity, each.kind, each.element) not in before:
                level = logging.WARNING if each.severity == "fault" else logging.INFO
                about = each.severity.capitalize(), each.kind, quoted(each.element), _text(each.since)
                log.log(level, "%s %s at %s, since %s: %s", *about, printable(each.detail))

    def health_check_due(self, now: float, grace_s: float) -> bool:
        """Not until the meters have had time to be heard."""
        self._started = min(self._started, now)
        return now >= self._started + grace_s and now >= self._checked + HEALTH_CHECK_S

    def note_health(self, health: Mapping[str, MeterHealth], now: float) -> bool:
        """Whether anything has changed."""
        before, self._checked = self._unwell, now
        self._unwell = {meter: each.state for meter, each in health.items() if each.state != OK}
        for state in STATES:
            if changed := [m for m, each in health.items() if each.state == state != before.get(m, OK)]:
                level = logging.INFO if state == OK else logging.WARNING
                log.log(level, "Now %s, %s: %s.", state, counted(len(changed), "meter"), named(changed))
        return self._unwell != before

    def fields(self) -> dict[str, Any]:
        findings = [
            {
                "severity": each.severity,
                "kind": each.kind,
                "element": each.element,
                "since": _text(each.since),
                "until": _text(each.until),
                "detail": each.detail,
            }
            for each in self.findings
        ]
        meters = [{"meter": meter, "state": state} for meter, state in self._unwell.items()]
        return {"findings": findings, "meters": meters}


def _text(time: np.datetime64 | None) -> str | None:
    return None if time is None else time_texts(np.array([time], "datetime64[ms]"))[0]
