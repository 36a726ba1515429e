"""VILLASnode's JSON: a list of samples, each with a time, a sequence number and values by position."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass

import numpy as np

from feederlens.agents.protocol.messages import LATEST_MS
from feederlens.formats.fields import is_number
from feederlens.network.arrays import Floats

NO_VALUE = -1.0  # JSON has no NaN, VILLASnode takes no null, and no voltage or limit is negative
NS_PER_S = 10**9


class BadSampleError(Exception):
    """The rig's mistake: the datagram is dropped, and the log says why."""


@dataclass(frozen=True, eq=False)
class VillasSample:
    time_ns: int
    sequence: int | None
    data: Floats  # NaN for no value


def decode(datagram: bytes, count: int) -> list[VillasSample]:
    try:
        document = json.loads(datagram)
    except (ValueError, RecursionError):
        raise BadSampleError('it is not JSON; give the node format = "json"') from None
    return [_sample(each, count) for each in (document if isinstance(document, list) else [document])]


def _sample(given: object, count: int) -> VillasSample:
    match given:
        case {"ts": {"origin": [int(seconds), int(nanoseconds)]}, "data": list(data), **rest}:
            sequence = rest.get("sequence")
        case _:
            raise BadSampleError("a sample needs ts.origin, as two whole numbers, and a list of data")
    if not (0 <= seconds < LATEST_MS // 1000 and 0 <= nanoseconds < NS_PER_S):
        raise BadSampleError("its ts.origin is no time")
    if sequence is not None and not (type(sequence) is int and 0 <= sequence < 2**63):
        raise BadSampleError("its sequence is no whole number")
    if len(data) != count:
        raise BadSampleError(f"it has {len(data)} values, but the map has {count} inputs")
    for position, value in enumerate(data):
        if value is not None and not is_number(value):
            raise BadSampleError(f"the value at position {position} is no real number")
    return VillasSample(seconds * NS_PER_S + nanoseconds, sequence, np.array(data, float))


def encode(sample: VillasSample) -> bytes:
    """Every value has a decimal point: VILLASnode stops at a 230 where it expects a float."""
    data = [value if math.isfinite(value) else NO_VALUE for value in sample.data.astype(float).tolist()]
    fields = {"ts": {"origin": divmod(sample.time_ns, NS_PER_S)}, "sequence": sample.sequence, "data": data}
    return json.dumps([fields], separators=(",", ":")).encode()
