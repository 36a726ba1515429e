"""The standards' rules for steady voltage, on ten-minute means over a week."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Standard:
    """Bands are shares of the nominal voltage."""

    title: str
    band: tuple[float, float]
    allowance: float = 0.0  # the share of a week's means that may be outside the band
    each_side: bool = False  # whether that share may be above, and as many below
    outer: tuple[float, float] | None = None  # a band that no mean may leave
    nominal_v: tuple[float, ...] = ()  # the nominal voltages that it speaks of; empty for any

    def band_v(self, nominal_voltage_v: float) -> tuple[float, float]:
        return round(self.band[0] * nominal_voltage_v, 6), round(self.band[1] * nominal_voltage_v, 6)


STANDARDS = {
    "en50160": Standard("EN 50160", (0.9, 1.1), 0.05, outer=(0.85, 1.1), nominal_v=(230,)),
    "as61000": Standard("AS 61000.3.100", (216 / 230, 1.1), 0.01, each_side=True, nominal_v=(230,)),
    "ansi-a": Standard("ANSI C84.1 range A", (0.95, 1.05), nominal_v=(120, 240, 277)),
}
