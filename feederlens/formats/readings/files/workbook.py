"""The sheets of an xlsx workbook."""

from __future__ import annotations

import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from feederlens.errors import InputError
from feederlens.formats.readings.files import limits
from feederlens.formats.readings.files.sheet import (
    BATCH_CELLS,
    MOST_TITLE_ROWS,
    Score,
    Sheet,
    find_header,
    stripped,
    without_blank_rows,
)
from feederlens.formats.readings.problems import Problems
from feederlens.formats.text import BLOCK_BYTES


def workbook_sheets(path: Path, stem: str, score: Score, problems: Problems) -> Iterator[Sheet]:
    """Each sheet that shows and has cells."""
    import fastexcel

    try:
        _check_size(path)
        book = fastexcel.read_excel(path.read_bytes())
        for title in book.sheet_names:
            sheet = book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string")
            if sheet.visible == "visible" and len(frame := sheet.to_polars()):
                alone = len(book.sheet_names) == 1
                name = str(path) if alone else f"{path}[{title}]"
                yield _sheet(frame, name, f"{title}/{stem}" if alone else f"{stem}/{title}", score, problems)
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path} is no xlsx workbook that can be read: {cause}") from None


def _sheet(frame: pl.DataFrame, name: str, stem: str, score: Score, problems: Problems) -> Sheet:
    _, end, header = find_header(frame.head(MOST_TITLE_ROWS + 2).fill_null("").rows(), score)
    first = problems.open(name) + 1
    frame.columns = [str(at) for at in range(frame.width)]
    body = frame.with_columns(row=pl.int_range(first, first + len(frame), dtype=pl.Int64))[end:]
    slices = body.iter_slices(BATCH_CELLS // body.width + 1)
    batches = (without_blank_rows(_on_seconds(stripped(each))) for each in slices)
    return Sheet(name, stem, first + max(end - 1, 0), header, batches)


def _on_seconds(frame: pl.DataFrame) -> pl.DataFrame:
    """Times that were filled down a column drift by some milliseconds, which a spreadsheet does not show."""
    drifted = r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.[09]\d\d$"
    names = [each.name for each in frame if each.dtype == pl.String and each.str.contains(drifted).any()]
    cells = pl.col(names)
    whole = cells.str.to_datetime("%F %T%.f", strict=False).dt.round("1s").dt.to_string("%F %T")
    return frame.with_columns(pl.when(cells.str.contains(drifted)).then(whole).otherwise(cells))


def _check_size(path: Path) -> None:
    """What is unpacked, the rectangle round each sheet's cells, and the texts that many cells share."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{path} is a zip archive, but no xlsx workbook. Unpack it, or save it as xlsx.")
        size = sum(member.file_size for member in archive.infolist())
        limits.check_unpacked(path, size, path.stat().st_size, limits.MOST_WORKBOOK_BYTES)
        uses: Counter[bytes] = Counter()
        lengths: list[int] = []
        for member in archive.infolist():
            if member.filename.lower().endswith("sharedstrings.xml"):
                lengths = [len(text) for text in archive.read(member).split(b"si>")[1::2]]
                continue
            width = height = 0
            with archive.open(member) as file:  # which fails on a member that is larger than it says
                while block := file.read(BLOCK_BYTES):
                    letters = set(re.findall(rb' r="([A-Z]{1,3})\d', block))
                    width = max([width, *map(_column_number, letters)])
                    height = max([height, *map(int, set(re.findall(rb' r="[A-Z]+(\d{1,9})"[^>/]*>', block)))])
                    uses.update(re.findall(rb't="s"[^>]*><v>(\d{1,9})<', block))
            limits.check_count(path, width * height, limits.MOST_WORKBOOK_CELLS, "cells", "Save it as CSV.")
    shared = sum(count * lengths[int(at)] for at, count in uses.items() if int(at) < len(lengths))
    limits.check_unpacked(path, size + shared, path.stat().st_size, limits.MOST_WORKBOOK_BYTES)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))
