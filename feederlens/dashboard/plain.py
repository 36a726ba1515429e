"""Arrays and times as JSON can hold them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from feederlens.measurements.readings import time_text
from feederlens.network.arrays import Floats

Document: TypeAlias = dict[str, Any]


def numbers(values: Floats, decimals: int | None = None) -> list[float | None]:
    """None where there is no value."""
    kept = np.asarray(values, float) if decimals is None else np.asarray(values, float).round(decimals)
    return [value if finite else None for value, finite in zip(kept.tolist(), np.isfinite(kept), strict=True)]


def rows(columns: Mapping[str, Floats], decimals: int | None = None) -> list[Document]:
    lists = [numbers(values, decimals) for values in columns.values()]
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*lists, strict=True)]


def time_words(time: np.datetime64 | int) -> str:
    """As the page writes a time, such as 2026-01-05 18:30 UTC."""
    text = time_text(time) or ""
    return f"{text[:10]} {text[11:19].removesuffix(':00')} UTC"
