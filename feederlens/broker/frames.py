"""The two packets of every tick, as bytes: a message and its confirmation (MQTT 3.1.1, 3.3 and 3.4).

paho takes longer over one than the agent does. All other packets are paho's, and so is any that is cut short.
"""

from __future__ import annotations

from typing import TypeAlias

PUBLISH, CONFIRM = 0x30, 0x40  # first bytes
_RETAIN, _QOS_1 = 1, 2  # flags in that

Arrival: TypeAlias = tuple[bytes, bytes]  # a topic and a payload


def message(topic: bytes, payload: bytes, number: int, retain: bool) -> bytes:
    """With a number it is at QoS 1, and the broker confirms it by that."""
    head = len(topic).to_bytes(2) + topic + (number.to_bytes(2) if number else b"")
    start, size = [PUBLISH | _QOS_1 * (number > 0) | _RETAIN * retain], len(head) + len(payload)
    while size > 127:
        start.append(128 | size & 127)
        size >>= 7
    return bytes((*start, size)) + head + payload


def read(data: bytes, at: int, arrived: list[Arrival], unconfirmed: set[int]) -> int:
    """Take confirmations, and messages at QoS 0 of under 16 kB, from here on. Gives where they end."""
    length = len(data)
    while at + 4 <= length:
        first, size, high, low = data[at : at + 4]
        if first == CONFIRM and size == 2:
            unconfirmed.discard(256 * high + low)
            at += 4
            continue
        topic = at + 4
        if size > 127:
            if high > 127 or topic == length:
                break
            size, high, low, topic = size - 128 + 128 * high, low, data[topic], topic + 1
        payload, end = topic + 256 * high + low, topic + size - 2
        if first | _RETAIN != PUBLISH | _RETAIN or not topic < payload <= end <= length:
            break
        arrived.append((data[topic:payload], data[payload:end]))
        at = end
    return at
