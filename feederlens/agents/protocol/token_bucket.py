"""A limit on how often something may happen. It imports no numpy, as every command's log uses it."""

from __future__ import annotations

import math


class TokenBucket:
    """So many a second in the long run, and a burst of so many at once."""

    def __init__(self, per_s: float, burst: int) -> None:
        self._per_s, self._burst = per_s, burst
        self._left, self._counted_at = float(burst), -math.inf

    def take(self, now: float) -> bool:
        self._left = min(self._burst, self._left + (now - self._counted_at) * self._per_s)
        self._counted_at = now
        if self._left < 1:
            return False
        self._left -= 1
        return True
