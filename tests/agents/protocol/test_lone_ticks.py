"""The short way through a message of one tick takes nothing that the long way refuses or reads otherwise."""

import random
import struct

import numpy as np
import pytest

from feederlens.agents.protocol.lone_ticks import tick_reader
from feederlens.agents.protocol.messages import LATEST_MS, BadMessageError, Block, Codec
from feederlens.agents.protocol.rows import TICKS_LAYOUT, blank, bounds_layout, currents_layout

CODEC, NOW_MS = Codec("m1", "0123456789abcdef"), 1_780_000_000_000
LAYOUTS = [TICKS_LAYOUT, bounds_layout(1), currents_layout(0), currents_layout(3)]


def packet_of(layout, time_ms=NOW_MS, after_ms=NOW_MS - 60_000, codec=CODEC):
    return codec.pack_block("currents", Block(blank(layout, np.array([time_ms])), after_ms))


def both_ways(packet, layout):
    short = tick_reader(CODEC, layout).read(packet.payload)
    try:
        block = CODEC.unpack(packet).block(layout)
    except BadMessageError:
        block = None
    return (
        short and (*short[:2], short[2].tobytes()),
        block and (block.after_ms, block.last_ms, block.rows.tobytes()),
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_usual_message_goes_the_short_way(layout):
    short, long = both_ways(packet_of(layout), layout)
    assert short == long == (NOW_MS - 60_000, NOW_MS, blank(layout, np.array([NOW_MS])).tobytes())


@pytest.mark.parametrize(
    "change",
    [
        {"time_ms": NOW_MS - 60_000},
        {"time_ms": -NOW_MS},
        {"time_ms": LATEST_MS},
        {"codec": Codec("m1", "0123456789abcdee")},
        {"codec": Codec("m1", "0123456789abcde", "r")},
    ],
)
def test_neither_way_takes_a_wrong_time_feeder_or_run(change):
    assert both_ways(packet_of(LAYOUTS[2], **change), LAYOUTS[2]) == (None, None)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_changed_message_is_read_alike_or_left_to_the_long_way(layout):
    rng, packet, taken = random.Random(0), packet_of(layout), 0
    numbers = [struct.pack("<d", each) for each in (-np.inf, -1e13, -1, 0, 230, 1e13, 1e30, np.inf, np.nan)]
    size = len(packet.payload)
    changes = [(at, rng.randbytes(1)) for at in range(size) for _ in range(3)]
    changes += [(at, each) for at in range(size - layout.itemsize, size + 1, 8) for each in numbers]
    for at, part in changes:
        payload = packet.payload[:at] + part + packet.payload[at + len(part) :]
        short, long = both_ways(packet._replace(payload=payload), layout)
        assert short in (None, long)
        taken += short is not None
    assert 0 < taken < len(changes)
