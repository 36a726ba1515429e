"""How much an agent takes from each sender. The rest is refused unread."""

from __future__ import annotations

from collections.abc import Iterable

from feederlens.agents.protocol.messages import MOST_BYTES
from feederlens.agents.protocol.token_bucket import TokenBucket
from feederlens.broker.topics import Packet

MESSAGES_PER_S = 200.0  # a live agent sends a few a minute, and one that catches up some dozens a second
BURST_MESSAGES = 5000  # several times the queue that a link or a broker lets go after an outage
MESSAGE_BYTES = 50_000  # a larger one counts as several


class SenderLimits:
    """A bucket for each of the feeder's agents. Other senders share one, so their names cost nothing."""

    def __init__(self, senders: Iterable[str]) -> None:
        self._buckets = {sender: TokenBucket(MESSAGES_PER_S, BURST_MESSAGES) for sender in (*senders, None)}

    def __contains__(self, sender: str) -> bool:
        return sender in self._buckets

    def admit(self, packet: Packet, now: float) -> bool:
        bucket = self._buckets.get(packet.sender, self._buckets[None])
        if len(packet.payload) < MESSAGE_BYTES:
            return bucket.take(now)
        return all(bucket.take(now) for _ in range(1 + min(len(packet.payload), MOST_BYTES) // MESSAGE_BYTES))
