"""P1 telegrams: finding them in a stream of bytes, checking them, and reading the few codes that matter.

dsmr-parser does all this too, but takes 12 MB of a meter agent's 60, and must be told the meter's country.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from itertools import repeat

from feederlens.agents.sources.notices import Notices
from feederlens.agents.sources.samples import Sample

MOST_BYTES = 16_384  # a telegram with the longest text message has about 4,000

# The C of each OBIS code 1-0:C.7.0, for L1, L2 and L3 or for the total.
VOLTAGE, CURRENT, POWER_FACTOR = (32, 52, 72), (31, 51, 71), (33, 53, 73)
IMPORT, EXPORT = (21, 41, 61), (22, 42, 62)
REACTIVE_IMPORT, REACTIVE_EXPORT = (23, 43, 63), (24, 44, 64)
TOTAL_IMPORT, TOTAL_EXPORT, TOTAL_REACTIVE_IMPORT, TOTAL_REACTIVE_EXPORT = 1, 2, 3, 4
QUADRANTS = (5, 6, 7, 8)  # total reactive power, where the first two lag
_CODES = {
    "voltage_v": VOLTAGE,
    "current_a": CURRENT,
    "power_factor": POWER_FACTOR,
    "active_power_w": IMPORT,
    "reactive_power_var": REACTIVE_IMPORT,
    "total_active_power_w": (TOTAL_IMPORT,),
    "total_reactive_power_var": (TOTAL_REACTIVE_IMPORT,),
}

_END = re.compile(rb"\n!([0-9A-Fa-f]{0,4})\r?\n")
_START = re.compile(rb"/[A-Za-z]{3}[^\r\n/]{0,96}\r?\n")
_VALUE = re.compile(rb"\n1-[01]:(\d\d?)\.7\.0(?:[.*]255)?\(([-+]?\d{1,12}(?:\.\d{1,6})?)(?:\*(\w{1,5}))?\)")
_STAMP = re.compile(rb"\n0-0:1\.0\.0(?:[.*]255)?\((\d{12}[SW])\)")
_UNITS = {  # each with its scale, by code
    (code, unit): scale
    for codes, units in (
        (VOLTAGE, {b"v": 1}),
        (CURRENT, {b"a": 1}),
        (POWER_FACTOR, {b"": 1}),
        ((*IMPORT, *EXPORT, TOTAL_IMPORT, TOTAL_EXPORT), {b"w": 1, b"kw": 1000}),
        (
            (*REACTIVE_IMPORT, *REACTIVE_EXPORT, TOTAL_REACTIVE_IMPORT, TOTAL_REACTIVE_EXPORT, *QUADRANTS),
            {b"var": 1, b"kvar": 1000},
        ),
    )
    for code in codes
    for unit, scale in units.items()
}
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def checksum(data: bytes) -> int:
    """CRC-16/ARC, of a telegram from its / to its ! inclusive.

    Its polynomial is (x + 1)(x^15 + x + 1). The first factor leaves the parity. By the second, x^15n is
    x^n + 1 for n a power of two, which folds the whole telegram in a dozen steps and not one for each byte.
    """
    rest = int.from_bytes(data.translate(_MIRRORED)) << 16
    ones = rest.bit_count()
    while (size := rest.bit_length()) > 15:
        n = 1 << (((size - 1) // 15).bit_length() - 1)
        high = rest >> 15 * n
        rest ^= (high << 15 * n) ^ (high << n) ^ high
    if (rest.bit_count() + ones) % 2:
        rest ^= 0x8003  # the second factor, whose parity is odd
    return int.from_bytes(rest.to_bytes(2).translate(_MIRRORED), "little")


class Telegrams:
    def __init__(self, notices: Notices, *, checked: bool = True) -> None:
        self.pending = b""
        self._notices, self._checked = notices, checked
        self._joined = False  # the first bytes are usually the end of a telegram

    def feed(self, chunk: bytes) -> Iterator[Sample]:
        self.pending += chunk
        while end := _END.search(self.pending):
            body, self.pending = self.pending[: end.start() + 2], self.pending[end.end() :]
            joined, self._joined = self._joined, True
            starts = [found.start() for found in _START.finditer(body)]
            if not starts and not joined:
                continue
            if self._checked and not end[1]:
                self._notices.fault(
                    "unchecked", "A telegram has no checksum. For DSMR 2 or 3, add checksum=none."
                )
            elif telegram := self._sound(body, starts, end[1]):
                yield decode(telegram)
            else:
                self._notices.fault(
                    "checksum", "A telegram failed its checksum, and is left out. Check the cable."
                )
        if len(self.pending) > MOST_BYTES:
            self.pending = self.pending[-MOST_BYTES // 2 :]
            self._notices.fault(
                "noise",
                "Bytes come, but no telegram. Check baud= and framing=, and that the cable inverts the "
                "signal. Encrypted telegrams cannot be read.",
            )

    def _sound(self, body: bytes, starts: list[int], crc: bytes) -> bytes | None:
        # The last start, after a telegram that was cut short; the first, if a text holds a slash.
        for start in dict.fromkeys(starts[-1:] + starts[:1]):
            if not self._checked or checksum(body[start:]) == int(crc, 16):
                return body[start:]
        return None


def decode(telegram: bytes) -> Sample:
    found: dict[int, float] = {}
    for code, number, unit in _VALUE.findall(telegram):
        if scale := _UNITS.get((int(code), unit.lower())):
            found[int(code)] = float(number) * scale
    # Each import's export has the next code. With none, an import of 0 says nothing while the total exports.
    for total, by_phase in ((TOTAL_IMPORT, IMPORT), (TOTAL_REACTIVE_IMPORT, REACTIVE_IMPORT)):
        for code in found.keys() & (total, *by_phase):
            if code + 1 in found:
                found[code] -= found[code + 1]
            elif not found[code] and found.get(total + 1, 0) > 0:
                del found[code]
    if TOTAL_REACTIVE_IMPORT not in found and found.keys() >= set(QUADRANTS):
        first, second, third, fourth = map(found.__getitem__, QUADRANTS)
        found[TOTAL_REACTIVE_IMPORT] = first + second - third - fourth
    values = {
        name: list(map(found.get, codes, repeat(math.nan)))
        for name, codes in _CODES.items()
        if not found.keys().isdisjoint(codes)
    }
    stamp = _STAMP.search(telegram)
    return Sample(values, stamp[1].decode() if stamp else None)
