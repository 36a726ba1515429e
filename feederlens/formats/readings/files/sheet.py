"""A table of any format, as its header and batches of cells."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import polars as pl

from feederlens.formats.readings.columns.header import column_name

MOST_TITLE_ROWS = 100
BATCH_CELLS = 1_000_000

Score: TypeAlias = Callable[[Sequence[str]], int]  # how many of a row's cells are names of columns

_UNIT = re.compile(
    r"[\[(]?([km]?(v|a|w|va|var|wh|varh)|%|pu|utc|k?m|ft|(ω|ohms?)(/km)?|-|)[\])]?", re.IGNORECASE
)


@dataclass(frozen=True)
class Sheet:
    name: str  # for messages
    stem: str  # its own names, which may be a meter or a quantity: the more telling after a /
    row: int  # of the header, as `Problems` counts
    header: list[str]  # empty if none was found
    batches: Iterable[pl.DataFrame]  # of `row` and the columns "0", "1" and on, with no blank row
    point_is_usual: bool = True  # whether 1.234 is a decimal here even if no other number shows it


def find_header(rows: Sequence[Sequence[str]], score: Score) -> tuple[int, int, list[str]]:
    """The best header among a table's first rows: its score, the rows up to its end, and its cells.

    A header may have a second row, of units or of what each meter's columns hold.
    """
    best: tuple[int, int, list[str]] = (0, 0, [])
    for at, cells in enumerate(rows):
        if (known := score(cells)) > best[0]:
            best = (known, at + 1, list(cells))
        # Of two rows, the upper names a meter for each run of columns: merged cells are saved so.
        above = rows[at - 1] if at else []
        if known and any(above[1:]) and any(cells[1:]) and len(above) == len(cells):
            both = [f"{upper} {lower}".strip() for upper, lower in zip(_filled(above), cells, strict=True)]
            if (together := score(both)) >= best[0] + (best[1] != at + 1):
                best = (together, at + 1, both)
    known, end, cells = best
    below = [cell.strip() for cell in rows[end]] if 0 < end < len(rows) else []
    # pandas writes the name of its index in a row of its own.
    if below[1:] and not any(below[1:]) and not cells[0].strip() and score(below[:1]):
        return known, end + 1, [below[0], *cells[1:]]
    if (
        len(below) == len(cells)
        and any(map(str.isalpha, "".join(below)))
        and all(map(_UNIT.fullmatch, below))
    ):
        return known, end + 1, [_with_unit(name, unit) for name, unit in zip(cells, below, strict=True)]
    return best


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit and not column_name(name).endswith(f"_{column_name(unit)}") else name


def _filled(cells: Sequence[str]) -> list[str]:
    filled = [""]
    for cell in cells:
        filled.append(cell.strip() or filled[-1])
    return filled[1:]


def without_blank_rows(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.filter(pl.any_horizontal(pl.exclude("row").is_not_null()))


def stripped(frame: pl.DataFrame) -> pl.DataFrame:
    """With no spaces round any text, and null for none."""
    texts = pl.col(pl.String).str.strip_chars()
    return frame.with_columns(pl.when(texts != "").then(texts))


def as_texts(cells: pl.Series) -> pl.Series:
    """Cells of any type as a file would spell them."""
    if isinstance(cells.dtype, pl.Datetime) and cells.dtype.time_zone:
        cells = cells.dt.convert_time_zone("UTC").dt.to_string("%FT%T%.fZ")
    elif cells.dtype.is_float():
        cells = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    elif cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Duration, pl.Object):
        cells = pl.Series([_spelt(cell) for cell in cells.to_list()], dtype=pl.String)
    return cells.cast(pl.String).fill_null("")


def _spelt(cell: object) -> str | None:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return None if cell is None else str(cell)
