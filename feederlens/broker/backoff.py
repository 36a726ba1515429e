"""How long to wait before connecting again, and what the pattern of failures shows."""

from __future__ import annotations

import random

RETRY_S = (0.1, 10.0)  # the first wait after a failure, and the longest
STEADY_S = 15.0  # longer than the longest wait, so two clients that evict each other never reach it
EVICTIONS = 4  # in a row, before a twin is suspected
_MOST_DOUBLINGS = 16


class Backoff:
    def __init__(self) -> None:
        self._failures = 0  # since the last connection
        self._brief = 0  # connections since the last steady one
        self._evictions = 0  # of those, the latest with the broker there at every attempt

    @property
    def twin_suspected(self) -> bool:
        """MQTT 3.1.1 gives an evicted client no reason, so it can only tell from the pattern."""
        return self._evictions >= EVICTIONS

    def wait_s(self, lasted_s: float | None, *, turned_away: bool = False) -> float:
        """After a connection that lasted so long, or with None an attempt that failed."""
        if lasted_s is None:
            self._failures += 1
            if not turned_away:  # which NATS does for a while to a client that it has just evicted
                self._evictions = 0
        elif lasted_s < STEADY_S:
            self._failures, self._brief, self._evictions = 0, self._brief + 1, self._evictions + 1
        else:
            self._failures = self._brief = self._evictions = 0
        doublings = min(max(self._failures + self._brief - 1, 0), _MOST_DOUBLINGS)
        return min(RETRY_S[0] * 2.0**doublings, RETRY_S[1]) * random.uniform(0.5, 1)
