"""A histogram as SVG."""

from __future__ import annotations

import math

import numpy as np

from feederlens.network.arrays import Floats

WIDTH, HEIGHT = 360, 200
LEFT, RIGHT, TOP, BOTTOM = 44, 340, 22, 164  # of the plot within it
MARKS, BARS_A_MARK = 5, 5


def figure(value: float) -> str:
    """To three significant digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,.10f}".rstrip("0").rstrip(".")


def histogram(values: Floats, unit: str, counted: str) -> str:
    """Of values from 0 up."""
    if not len(values):
        return ""
    across = _marks(float(values.max()) or 1)
    counts, edges = np.histogram(values, BARS_A_MARK * (len(across) - 1), (0, across[-1]))
    up = _marks(max(float(counts.max()), MARKS))
    x_scale, y_scale = (RIGHT - LEFT) / across[-1], (BOTTOM - TOP) / up[-1]
    parts = [_text(0, 11, "start", counted), _text((LEFT + RIGHT) / 2, HEIGHT - 4, "middle", unit)]
    for mark in up:
        y = BOTTOM - mark * y_scale
        parts.append(f'<line x1="{LEFT}" x2="{RIGHT}" y1="{y:.1f}" y2="{y:.1f}"/>')
        parts.append(_text(LEFT - 5, y + 4, "end", figure(mark)))
    parts += [_text(LEFT + mark * x_scale, BOTTOM + 15, "middle", figure(mark)) for mark in across]
    for at in np.flatnonzero(counts):
        low, high, height = (
            edges[at],
            edges[at + 1],
            max(counts[at] * y_scale, 1.5),
        )  # one outlier still shows
        parts.append(
            f'<rect x="{LEFT + low * x_scale:.1f}" width="{(high - low) * x_scale - 1:.1f}" '
            f'y="{BOTTOM - height:.1f}" height="{height:.1f}">'
            f"<title>{counts[at]:,} from {figure(low)} to {figure(high)} {unit}</title></rect>"
        )
    label = f"{counted} by {unit}"
    return f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{label}">{"".join(parts)}</svg>'


def _marks(most: float) -> list[float]:
    """Round numbers, from 0 to `most` or beyond."""
    power = 10.0 ** math.floor(math.log10(most / MARKS))
    step = next(power * each for each in (1, 2, 5, 10, 20) if power * each * MARKS >= most)
    return [step * at for at in range(math.ceil(most / step) + 1)]


def _text(x: float, y: float, anchor: str, text: str) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{text}</text>'
