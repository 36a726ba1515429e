"""Which times to believe. A tick under a wrong time is worse than none, as it can never be taken back."""

from __future__ import annotations

import math
from datetime import UTC, datetime, timedelta, tzinfo

from feederlens.agents.sources.notices import Notices

EARLIEST_S = datetime(2025, 1, 1, tzinfo=UTC).timestamp()  # a clock that was never set shows 1970 or 2000
LATEST_S = datetime(2100, 1, 1, tzinfo=UTC).timestamp()
JUMP_S = 2.0  # NTP slews by far less than this between two looks at the clock
HOUR_S = 3600
LEAP_S = 0.9 * HOUR_S  # a jump that is a wrong zone or date, not drift
PROBATION_S = 300.0  # for which such a jump must last to be believed
ZONE_MATCH_S = 30.0  # two good clocks agree within this
WIDEST_ZONE_HOURS = 14


def time_text(time_s: float) -> str:
    return f"{datetime.fromtimestamp(min(max(time_s, 0), LATEST_S), UTC):%Y-%m-%dT%H:%M:%SZ}"


def p1_time_s(stamp: str | None, zone: tzinfo) -> float | None:
    """A telegram's YYMMDDhhmmssX in UTC.

    X is S in summer time and W otherwise. It decides, not the zone's calendar: that tells the two passes of
    autumn's repeated hour apart, and suits meters that keep winter time all year.
    """
    if not stamp or len(stamp) != len("YYMMDDhhmmssX") or stamp[-1] not in "SW":
        return None
    try:
        local = datetime.strptime(f"20{stamp[:-1]}", "%Y%m%d%H%M%S")
    except ValueError:
        return None
    winter = min(datetime(local.year, month, 1, tzinfo=zone).utcoffset() or timedelta() for month in (1, 7))
    return (local - winter).replace(tzinfo=UTC).timestamp() - HOUR_S * (stamp[-1] == "S")


def hours_apart(meter_s: float, gateway_s: float) -> int:
    """The whole hours by which two clocks differ that otherwise agree, as when a time zone is wrong."""
    hours = round((meter_s - gateway_s) / HOUR_S)
    alike = abs(meter_s - gateway_s - hours * HOUR_S) <= ZONE_MATCH_S
    return hours if alike and abs(hours) <= WIDEST_ZONE_HOURS else 0


class ClockMonitor:
    """Watches one clock against a steady one. Its times go back only after a leap that lasts."""

    def __init__(self, whose: str, after_s: float, gap_s: tuple[float, float], notices: Notices) -> None:
        """Ticks were made up to `after_s`, and before those none in `gap_s`."""
        self.jumped = False  # since the look before
        self._whose, self._notices = whose, notices
        self._latest_s, self._gap_s = after_s, gap_s
        self._seen_offset_s: float | None = None
        self._believed_offset_s = math.inf
        self._leapt_at = 0.0

    @property
    def started(self) -> bool:
        return self._believed_offset_s < math.inf

    def believes(self, time_s: float, steady_s: float) -> bool:
        offset_s = time_s - steady_s
        jump_s = 0.0 if self._seen_offset_s is None else offset_s - self._seen_offset_s
        if self._seen_offset_s is None or abs(jump_s) > LEAP_S:
            self._leapt_at = steady_s
        self._seen_offset_s, self.jumped = offset_s, abs(jump_s) > JUMP_S
        if not EARLIEST_S <= time_s < LATEST_S:
            return self._doubt("unset", time_s, ", so it is not set. No tick is made until it is.")
        lasted = steady_s - self._leapt_at >= PROBATION_S
        corrected = self._may_be_right(time_s) and lasted and time_s < self._latest_s - LEAP_S
        if time_s < self._latest_s and not corrected:
            return self._latest_s - time_s > JUMP_S and self._doubt(
                "behind",
                time_s,
                f", but ticks were made up to {time_text(self._latest_s)}. None is made twice, so they go on "
                f"from then{self._otherwise(time_s)}.",
            )
        if offset_s - self._believed_offset_s > LEAP_S and not lasted:
            return self._doubt(
                "leap", time_s, f", far ahead of before. Ticks go on if that lasts {PROBATION_S:g} s."
            )
        self._latest_s, self._believed_offset_s = time_s, offset_s
        return True

    def _may_be_right(self, time_s: float) -> bool:
        """A board with no clock of its own starts at a time that it has had, or before them all.

        A time in the gap is neither. It is what shows after a restart that mended a clock far ahead.
        """
        return self.started or self._gap_s[0] <= time_s < self._gap_s[1]

    def _otherwise(self, time_s: float) -> str:
        if time_s >= self._latest_s - LEAP_S:
            return ""
        if self._may_be_right(time_s):
            return f", or from here if this lasts {PROBATION_S:g} s"
        return ". If that time was the wrong one, start the agent with a new state folder"

    def _doubt(self, topic: str, time_s: float, rest: str) -> bool:
        self._notices.fault(topic, f"The {self._whose}'s clock shows {time_text(time_s)}{rest}")
        return False
