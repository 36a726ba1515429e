"""Topics: feederlens/v1/<feeder>/<sender>/<kind>."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote, unquote

ROOT = "feederlens/v1"
HEAD_AGENT = ""  # as a sender; no meter can have this id
_HEAD_AGENT_LEVEL = "@head"  # no id is escaped to this


class Packet(NamedTuple):
    """A message as the broker sees it, within one feeder."""

    sender: str
    kind: str
    payload: bytes
    retain: bool = False
    confirmed: bool = True  # by the broker, at QoS 1


@lru_cache(maxsize=1024)
def escape(text: str) -> str:
    """Percent-encode all but letters, digits, - and _. NATS gives meaning to dots, as MQTT does to / + #."""
    return quote(text, safe="").replace(".", "%2E").replace("~", "%7E")


@lru_cache(maxsize=1024)
def topic(feeder: str, sender: str | None, kind: str) -> str:
    """A topic, or with no sender the filter for all senders."""
    level = "+" if sender is None else _HEAD_AGENT_LEVEL if sender == HEAD_AGENT else escape(sender)
    return f"{ROOT}/{escape(feeder)}/{level}/{kind}"


def packet_from(full_topic: str, payload: bytes) -> Packet:
    *_, level, kind = f"/{full_topic}".split("/")
    sender = HEAD_AGENT if level == _HEAD_AGENT_LEVEL else unquote(level) if "%" in level else level
    return Packet(sender, kind, payload)


def covered(wanted: str, allowed: Iterable[str]) -> bool:
    """Whether one of some filters, whose only wildcard is +, matches all that a topic or filter does."""
    levels = wanted.split("/")
    return any(
        len(rule) == len(levels) and all(own in ("+", level) for own, level in zip(rule, levels, strict=True))
        for rule in (each.split("/") for each in allowed)
    )
