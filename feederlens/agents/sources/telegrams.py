"""P1 telegrams: finding them in a stream of bytes, checking them, and reading the few codes that matter.

dsmr-parser does all this too, but takes 12 MB of a meter agent's 60, and must be told the meter's country.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

from feederlens.agents.sources.notices import Notices
from feederlens.agents.sources.samples import Sample

MOST_BYTES = 16_384  # a telegram with the longest text message has about 4,000

# The C of each OBIS code 1-0:C.7.0, for L1, L2 and L3 or for the total.
VOLTAGE, CURRENT, POWER_FACTOR = (32, 52, 72), (31, 51, 71), (33, 53, 73)
IMPORT, EXPORT = (21, 41, 61), (22, 42, 62)
REACTIVE_IMPORT, REACTIVE_EXPORT = (23, 43, 63), (24, 44, 64)
TOTAL_IMPORT, TOTAL_EXPORT, TOTAL_REACTIVE_IMPORT, TOTAL_REACTIVE_EXPORT = 1, 2, 3, 4
QUADRANTS = (5, 6, 7, 8)  # total reactive power, where the first two lag

_END = re.compile(rb"\n!([0-9A-Fa-f]{0,4})\r?\n")
_START = re.compile(rb"/[A-Za-z]{3}[^\r\n/]{0,96}\r?\n")
_VALUE = re.compile(rb"\n1-[01]:(\d\d?)\.7\.0(?:[.*]255)?\(([-+]?\d{1,12}(?:\.\d{1,6})?)(?:\*(\w{1,5}))?\)")
_STAMP = re.compile(rb"\n0-0:1\.0\.0(?:[.*]255)?\((\d{12}[SW])\)")
_UNITS = {
    b"kw": ("w", 1000),
    b"kvar": ("var", 1000),
    **{unit.encode(): (unit, 1) for unit in ("v", "a", "w", "var", "")},
}


def _crc_step(value: int) -> int:
    for _ in range(8):
        value = (value >> 1) ^ (0xA001 if value & 1 else 0)
    return value


_CRC_TABLE = tuple(map(_crc_step, range(256)))


def checksum(data: bytes) -> int:
    """CRC-16/ARC, of a telegram from its / to its ! inclusive."""
    crc, table = 0, _CRC_TABLE
    for byte in data:
        crc = (crc >> 8) ^ table[(crc ^ byte) & 0xFF]
    return crc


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
    found: dict[tuple[int, str], float] = {}
    for code, number, unit in _VALUE.findall(telegram):
        if known := _UNITS.get(unit.lower()):
            found[int(code), known[0]] = float(number) * known[1]

    def each(codes: tuple[int, ...], unit: str) -> list[float]:
        return [found.get((code, unit), math.nan) for code in codes]

    def net(inward: tuple[int, ...], outward: tuple[int, ...], unit: str) -> list[float]:
        """With no register for export, an import of 0 says nothing while the total shows an export."""
        exporting = found.get((TOTAL_EXPORT if unit == "w" else TOTAL_REACTIVE_EXPORT, unit), 0) > 0
        return [
            one - other if not math.isnan(other) else math.nan if exporting and not one else one
            for one, other in zip(each(inward, unit), each(outward, unit), strict=True)
        ]

    total_var = net((TOTAL_REACTIVE_IMPORT,), (TOTAL_REACTIVE_EXPORT,), "var")
    if math.isnan(total_var[0]):
        first, second, third, fourth = each(QUADRANTS, "var")
        total_var = [first + second - third - fourth]
    values = {
        "voltage_v": each(VOLTAGE, "v"),
        "current_a": each(CURRENT, "a"),
        "power_factor": each(POWER_FACTOR, ""),
        "active_power_w": net(IMPORT, EXPORT, "w"),
        "reactive_power_var": net(REACTIVE_IMPORT, REACTIVE_EXPORT, "var"),
        "total_active_power_w": net((TOTAL_IMPORT,), (TOTAL_EXPORT,), "w"),
        "total_reactive_power_var": total_var,
    }
    stamp = _STAMP.search(telegram)
    given = {name: some for name, some in values.items() if not all(map(math.isnan, some))}
    return Sample(given, stamp[1].decode() if stamp else None)
