"""A short way through nearly all that a live meter agent gets: a block of one tick, packed as its own are.

Such messages differ only in `after_ms` and in their row. Any other, sound or not, is for `Codec.unpack`.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from feederlens.agents.protocol.messages import LATEST_MS, Block, Codec
from feederlens.agents.protocol.rows import Rows, row_check


class TickReader:
    def __init__(self, example: bytes, layout: np.dtype[np.void]) -> None:
        self._layout, self._size, self._row_at = layout, len(example), len(example) - layout.itemsize
        self._start, _, self._middle = example[: self._row_at].rpartition(LATEST_MS.to_bytes(8))

    def read(self, payload: bytes) -> tuple[int, int, Rows] | None:
        """Its `after_ms`, its tick and its row."""
        after_at = len(self._start)
        if (
            len(payload) != self._size
            or payload[:after_at] != self._start
            or payload[after_at + 8 : self._row_at] != self._middle
        ):
            return None
        data = payload[self._row_at :]
        after_ms = int.from_bytes(payload[after_at : after_at + 8])
        time_ms = int.from_bytes(data[:8], "little")
        if after_ms < time_ms < LATEST_MS and row_check(self._layout)(data):
            return after_ms, time_ms, np.frombuffer(data, self._layout)
        return None


_shared = lru_cache(maxsize=256)(TickReader)  # by all the agents of a feeder in one process


def tick_reader(codec: Codec, layout: np.dtype[np.void]) -> TickReader:
    return _shared(codec.pack_block("", Block(np.zeros(1, layout), LATEST_MS)).payload, layout)
