"""What the meter agent and the head agent have in common: events in, packets out, and no socket or clock."""

from __future__ import annotations

import logging
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from feederlens.agents.messages import BadMessageError, Codec
from feederlens.agents.publications import STATUS, publication
from feederlens.agents.roles import fingerprint
from feederlens.broker.topics import Packet
from feederlens.errors import InputError, quoted
from feederlens.grid.tree import Tree

STATUS_EVERY_S = 5.0  # at most, and only when it has changed

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    patience_s: float = 20.0  # for a silent neighbour: a third of a tick of one minute
    half_life_days: float = 30.0  # of a reading's weight in a meter agent's sums
    replay: str = ""  # names a replay; empty for the live feeder
    private: bool = False  # whether readings stay with the meters, and the head gets only sums

    def __post_init__(self) -> None:
        if not (self.patience_s > 0 and self.half_life_days > 0):
            raise InputError("The patience and the half-life must be numbers above 0.")

    @property
    def retain(self) -> bool:
        """A replay leaves nothing on the broker that could pass for the live feeder's."""
        return not self.replay


class Agent(ABC):
    """`now` is in seconds, on any clock that does not jump."""

    def __init__(self, tree: Tree, sender: str, settings: Settings) -> None:
        self.tree = tree
        self.sender = sender
        self.settings = settings
        self.dropped = 0
        self._codec = Codec(sender, fingerprint(tree), settings.replay)
        self._status_told = (0, -math.inf)  # the count of dropped messages, and when

    @property
    @abstractmethod
    def subscriptions(self) -> list[tuple[str | None, str]]:
        """Senders, or None for any, and kinds."""

    @abstractmethod
    def _take(self, packet: Packet, now: float) -> list[Packet]: ...

    @abstractmethod
    def _work(self, now: float) -> list[Packet]: ...

    @abstractmethod
    def report(self) -> list[Packet]:
        """All that the agent has learnt, for those who may have missed it."""

    def status(self, *, online: bool) -> Packet:
        fields = {"online": True, "dropped_messages": self.dropped} if online else {"online": False}
        return publication(self.sender, STATUS, fields, retain=self.settings.retain)

    def connected(self) -> list[Packet]:
        return [self.status(online=True), *self.report()]

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        try:
            sent = self._take(packet, now)
        except BadMessageError as error:
            sent = []
            self._drop(packet, str(error))
        return sent + self.advance(now)

    def advance(self, now: float) -> list[Packet]:
        """Let time pass."""
        sent = self._work(now)
        count, when = self._status_told
        if count != self.dropped and now - when >= STATUS_EVERY_S:
            self._status_told = self.dropped, now
            sent.append(self.status(online=True))
        return sent

    def _drop(self, packet: Packet, reason: str) -> None:
        self.dropped += 1
        if (
            self.dropped.bit_count() == 1
        ):  # the 1st, 2nd, 4th and so on, so that a flood does not fill the log
            source = quoted(packet.sender[:80]) if packet.sender else "the head"
            log.warning("Dropped %s from %s: %s (%d so far).", packet.kind, source, reason, self.dropped)
