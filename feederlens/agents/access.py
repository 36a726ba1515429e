"""What each agent may ever read. It follows from the feeder file, so a broker's rules can be fixed ahead."""

from __future__ import annotations

from typing import TypeAlias

from feederlens.agents import messages as kinds
from feederlens.agents.messages import BOUNDS, CURRENTS
from feederlens.agents.publications import ASK, STATUS
from feederlens.agents.roles import Roles
from feederlens.broker.topics import HEAD_AGENT

Stream: TypeAlias = tuple[str, str]  # a meter, and `currents` or `bounds`
Subscription: TypeAlias = tuple[str | None, str]  # a sender, or None for any, and a kind


def readable(roles: Roles, *, private: bool = False) -> dict[str, list[Subscription]]:
    """For each meter's agent and for `HEAD_AGENT`. Only the head agent's list has None for a sender."""
    found: dict[str, list[Subscription]] = {meter: [] for meter in roles.of}
    for meter in roles.of:
        for (sender, kind), _ in channels(roles, meter):
            found[meter].append((sender, kind))
            found[sender].append((meter, kinds.want_kind(sender)))
        found[meter] += [(ward, kinds.HANDOVER) for ward in roles.wards(meter)]
        found[meter] += [(HEAD_AGENT, kinds.IMPEDANCES), (HEAD_AGENT, kinds.advice_kind(meter))]
        found[meter] += [] if private else [(HEAD_AGENT, kinds.stored_kind(meter))]
    found[HEAD_AGENT] = [(None, kind) for kind in (kinds.SUMS, STATUS, ASK)]
    found[HEAD_AGENT] += [] if private else [(None, kinds.READINGS)]
    return {reader: list(dict.fromkeys(each)) for reader, each in found.items()}


def usual_streams(roles: Roles, meter: str) -> list[Stream]:
    """What an agent needs while all others are there."""
    return [*((each, CURRENTS) for each in roles.informants(meter)), *_adjacent(roles, meter)]


def streams(roles: Roles, meter: str) -> list[Stream]:
    """Those, and what it needs for its standby spans and to do its wards' parts."""
    found = usual_streams(roles, meter)
    found += [(each, CURRENTS) for each in roles.informants(meter, standby=True)]
    for ward in roles.wards(meter):
        found += [(ward, CURRENTS), *_adjacent(roles, ward)]
    return list(dict.fromkeys(found))


def channels(roles: Roles, meter: str) -> list[tuple[tuple[str, str], Stream]]:
    """Each sender and kind by which one of those streams may come from another agent, and the stream."""
    found = []
    for stream in streams(roles, meter):
        owner, kind = stream
        found.append((stream, stream))
        if owner != meter and (standby := roles.standby(owner)):
            found.append(((standby, kinds.standby_kind(kind, owner)), stream))
    return [(channel, stream) for channel, stream in found if channel[0] != meter]


def _adjacent(roles: Roles, meter: str) -> list[Stream]:
    parent = roles.of[meter].parent
    below = [(child.meter, CURRENTS) for child in roles.children(meter)]
    return [*below, (parent, BOUNDS)] if parent else below
