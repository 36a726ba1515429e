"""The table [error_draws] of a model file: for each line's id, its draws as text."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from feederlens.errors import quoted
from feederlens.formats.fields import LARGEST
from feederlens.network.error_draws import DRAWS, STORED
from feederlens.network.lines import Line

TABLE = "error_draws"


def draws_table(lines: Sequence[Line]) -> dict[str, str]:
    return {
        line.id: base64.b64encode(zlib.compress(line.error_draws)).decode()
        for line in lines
        if line.error_draws
    }


def with_draws(lines: Sequence[Line], table: object, complain: Callable[[str], None]) -> tuple[Line, ...]:
    """A line whose standard deviations were taken out by hand, or that is gone, loses its draws too."""
    if not isinstance(table, dict):
        if table is not None:
            complain(f"{TABLE} must be a table.")
        return tuple(lines)
    found = []
    for line in lines:
        if line.sigma_ohm and line.id in table:
            line = replace(line, error_draws=_decoded(table[line.id], len(line.phases)))
            if line.error_draws is None:
                complain(
                    f"[{TABLE}] is damaged for line {quoted(line.id)}, or is for other phases. "
                    "Learn the model again, or delete that row."
                )
        found.append(line)
    return tuple(found)


def _decoded(text: object, phases: int) -> bytes | None:
    size = DRAWS * phases**2 * STORED.itemsize
    with suppress(ValueError, zlib.error):
        stream = zlib.decompressobj()
        data = stream.decompress(base64.b64decode(text) if isinstance(text, str) else b"", size + 1)
        if stream.eof and len(data) == size and (np.abs(np.frombuffer(data, "<f4")) <= LARGEST).all():
            return data
    return None
