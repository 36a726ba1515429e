"""Both ends of a stream of blocks, over a network that may lose, repeat and reorder them."""

from __future__ import annotations

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from feederlens.agents.protocol.messages import MOST_TICKS, Block, most_ticks
from feederlens.agents.protocol.rows import Rows, joined

KEPT_TICKS = 2 * MOST_TICKS  # at each end; an agent is never more than a block ahead of one that it waits for
KEPT_BLOCKS = 64  # at the receiver's end, which can ask again for those that it had no room for
ASK_EVERY_S = 1.0
FIRST_ASK_S = 5.0  # gateways close a tick up to a few seconds apart, and asking them costs data
REPLAY_ASK_S = (4.0, 32.0)  # the first pause before asking, which doubles up to the second
LONGEST_PATIENCES = 3  # for a sender that answers but does not deliver
DAY_MS = 86_400_000
FAR_MS = DAY_MS  # a tick this much later comes from a wrong clock, and says nothing of the present
RESENDS = 4  # rows that one asker may have again for each row sent; a fifth of messages lost needs about one


def first_ask_s(patience_s: float) -> float:
    return min(FIRST_ASK_S, patience_s / 4)


class History:
    """The sender's end: its latest blocks, kept for whoever asks again."""

    def __init__(self, layout: np.dtype[np.void], *, rationed: bool = True) -> None:
        self.layout = layout
        self._rationed = rationed
        self._blocks: deque[Block] = deque()
        self._kept = self._sent = 0  # in ticks
        self._askers: dict[str, tuple[float, int, int]] = {}  # when last answered, its credit, `_sent` then
        self._answered = (0, 0, 0), -math.inf  # the last question with `_sent` then, and when

    def add(self, rows: Rows) -> Block:
        after_ms = self._blocks[-1].last_ms if self._blocks else None
        if after_ms is not None and rows["time_ms"].item(0) <= after_ms:  # the clock was set back
            self._blocks, self._kept, after_ms = deque(), 0, None
        self._blocks.append(block := Block(rows, after_ms))
        self._kept, self._sent = self._kept + len(rows), self._sent + len(rows)
        while self._kept - len(self._blocks[0].rows) >= KEPT_TICKS:
            self._kept -= len(self._blocks.popleft().rows)
        return block

    def answer(self, asker: str, first_ms: int, last_ms: int, now: float) -> Block | None:
        """A block that settles those ticks. With nothing to give it is empty, but still a sign of life."""
        answered, credit, sent = self._askers.get(asker, (-math.inf, RESENDS * KEPT_TICKS, self._sent))
        question = first_ms, last_ms, self._sent
        if question == self._answered[0]:  # an answer reaches all readers, who often lack the same
            answered = max(answered, self._answered[1])
        if now - answered < ASK_EVERY_S / 2:
            return None
        credit = min(credit + RESENDS * (self._sent - sent), RESENDS * KEPT_TICKS)
        blocks = [block for block in self._blocks if block.last_ms >= first_ms]
        rows = joined(self.layout, [block.rows for block in blocks])
        start, end = rows["time_ms"].searchsorted([first_ms, last_ms]).tolist()
        count = min(max(end - start, 0) + 1, len(rows) - start, most_ticks(self.layout), credit)
        self._askers[asker] = now, credit - count * self._rationed, self._sent
        if count < credit:
            self._answered = question, now
        if not count:
            return Block(rows[:0])
        whole = blocks[0] is not self._blocks[0]  # before its oldest block, it has nothing more to give
        after_ms = int(rows["time_ms"][start - 1]) if start else blocks[0].after_ms if whole else None
        return Block(rows[start : start + count], after_ms)


class Inbox:
    """The receiver's end: what has come of one sender's stream, and whether to wait for the rest."""

    def __init__(self, sender: str, kind: str, layout: np.dtype[np.void], patience_s: float) -> None:
        self.sender, self.kind, self.layout = sender, kind, layout
        self.given_up = False  # until it sends rows again
        self._patience_s = patience_s
        self._first_ask_s = first_ask_s(patience_s)
        self._blocks: list[tuple[int, int, Rows]] = []  # each settles the ticks after one, up to its last
        self._heard = self._asked = self._looked = self._awake = -math.inf
        self._out_of_step = False  # it was there, but did not deliver: so only timely rows bring it back
        self._present_ms = 0

    def add(self, block: Block, now: float) -> None:
        self._heard = now
        rows, after_ms = block
        if not len(rows):
            return
        far_ms, last_ms = rows["time_ms"].item(0) - FAR_MS, block.last_ms
        if self._out_of_step and not far_ms < self._present_ms <= last_ms:
            return
        self.expect()
        if after_ms is None:  # it starts anew, so what claimed to be later may be a clock's fault
            self._blocks = [each for each in self._blocks if each[1] < last_ms]
        held = (far_ms if after_ms is None or after_ms < far_ms else after_ms, last_ms, rows)
        if not self._blocks:
            self._blocks = [held]
        elif not any(each[:2] == held[:2] for each in self._blocks):
            self._blocks = [*self._blocks[1 - KEPT_BLOCKS :], held]
            while sum(len(each[2]) for each in self._blocks) > KEPT_TICKS:
                del self._blocks[0]

    def expect(self) -> None:
        """Wait for it again."""
        self.given_up = self._out_of_step = False

    def reach_ms(self, time_ms: int) -> int:
        """The last tick of what has come from this one on; an earlier time if this one has not."""
        reach_ms = time_ms - 1
        for after_ms, last_ms, _ in self._blocks:
            if after_ms < time_ms and last_ms > reach_ms:
                reach_ms = last_ms
        return reach_ms

    def awaited(self, time_ms: int, since: float, now: float) -> bool:
        """Whether to go on waiting for a tick that has not come."""
        if now - max(self._looked, since) > 2 * ASK_EVERY_S:  # we were cut off or busy, and did not ask
            self._awake = now
        self._looked, self._present_ms, since = now, time_ms, max(since, self._awake)
        if not self.given_up:
            self._out_of_step = now - since > LONGEST_PATIENCES * self._patience_s
            self.given_up = self._out_of_step or now - max(since, self._heard) > self._patience_s
        return not self.given_up

    def should_ask(self, ticks: int, since: float, now: float) -> bool:
        """With several ticks waiting it is behind, and asks sooner."""
        if math.isinf(self._patience_s):
            # In a replay a late block mostly means a busy machine, which resending would only make busier.
            pause_s = min(max(self._asked - since, REPLAY_ASK_S[0]), REPLAY_ASK_S[1])
            if now - max(since, self._asked) < pause_s:
                return False
        elif (
            now - since < (self._first_ask_s if ticks == 1 else ASK_EVERY_S)
            or now - self._asked < ASK_EVERY_S
        ):
            return False
        self._asked = now
        return True

    def fill(self, rows: Rows, time_ms: NDArray[np.int64]) -> None:
        """Put in the rows that have come for these ticks."""
        for _, _, held in self._blocks:
            at = time_ms.searchsorted(held["time_ms"]).clip(max=len(time_ms) - 1)
            wanted = time_ms[at] == held["time_ms"]
            rows[at[wanted]] = held[wanted]

    def exactly(self, time_ms: NDArray[np.int64]) -> Rows | None:
        """The rows, if one block has just these ticks, as it usually does."""
        for _, _, rows in self._blocks:
            if rows["time_ms"].tobytes() == time_ms.tobytes():
                return rows
        return None

    def forget(self, through_ms: int) -> None:
        if self._blocks:
            self._blocks = [each for each in self._blocks if each[1] > through_ms]
