"""Splitting delimited text into cells, a block of rows at a time."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import polars as pl

from feederlens.errors import counted
from feederlens.formats.readings.columns.header import column_name
from feederlens.formats.readings.files import limits
from feederlens.formats.readings.files.sheet import (
    MOST_TITLE_ROWS,
    Score,
    Sheet,
    find_header,
    stripped,
    without_blank_rows,
)
from feederlens.formats.readings.problems import Problems

SEPARATORS = ",;\t|"
MOST_NOTE_ROWS = 100  # that one quoted cell may span, where a block ends inside it


def delimited_sheet(texts: Iterable[str], name: str, stem: str, score: Score, problems: Problems) -> Sheet:
    blocks = _whole_rows(texts, name)
    text = ""
    while text.count("\n") <= MOST_TITLE_ROWS and (more := next(blocks, "")):
        text += more
    lines = [line[0] for line in islice(re.finditer(r".*\n", text), MOST_TITLE_ROWS + 2)]
    declared = re.match(r'"?sep=(.)', text, re.IGNORECASE)
    found = {
        separator: find_header([_cells(line, separator) for line in lines], score)
        for separator in SEPARATORS + (declared[1].strip('"') if declared else "")
    }
    separator = max(found, key=lambda each: found[each][0])
    _, end, header = found[separator]
    row = problems.open(name) + max(end, 1)
    body = chain([text[sum(map(len, lines[:end])) :]], blocks)
    batches = _Splitter(header, separator, problems).batches(body, row + 1) if header else ()
    return Sheet(name, stem, row, header, batches, point_is_usual=separator == ",")


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != " "), [])
    except csv.Error:
        return []


def _whole_rows(texts: Iterable[str], name: str) -> Iterator[str]:
    """The same text, cut only after a line end that is outside quotes."""
    held, size = "", 0
    for text in texts:
        size += len(text)
        limits.check_unpacked(name, size, size)
        if end := _last_row_end(held):
            yield held[:end]
        held = held[end:]
        limits.check_count(name, len(held), limits.MOST_ROW_CHARS, "characters in a row", "Is it a table?")
        held += text
    if held:
        yield held if held.endswith("\n") else held + "\n"


def _last_row_end(text: str) -> int:
    last = end = text.rfind("\n") + 1
    quotes = text.count('"', 0, end)
    for _ in range(MOST_NOTE_ROWS):
        if quotes % 2 == 0 and end:
            return end
        start = text.rfind("\n", 0, max(end - 1, 0)) + 1
        quotes, end = quotes - text.count('"', start, end), start
    return last


class _Splitter:
    def __init__(self, header: list[str], separator: str, problems: Problems) -> None:
        self._separator, self._problems = separator, problems
        self._names = [column_name(cell) for cell in header]
        self._schema = {str(at): pl.String for at in range(len(header))}
        self._order = list(range(len(header)))  # files joined end to end may each have their own
        self._named_width = max(at for at, cell in enumerate(header, 1) if cell.strip())
        self._known = {name for name in self._names if name}

    def batches(self, blocks: Iterable[str], row: int) -> Iterator[pl.DataFrame]:
        for block in blocks:
            if body := block.rstrip("\n"):
                frame = self._split_plain(body, row)
                if frame is None:
                    frame = stripped(self._split_any(body, row))
                elif not body.isascii() or any(space in body for space in ' \t"'):
                    frame = stripped(frame)
                yield without_blank_rows(frame)
            row += block.count("\n")

    def _split_plain(self, body: str, row: int) -> pl.DataFrame | None:
        """The fast way, or None unless each row of the file is one full row of the table."""
        data = body.encode()
        if self._order != sorted(self._order) or not self._all_full(data):
            return None
        try:
            frame = pl.read_csv(data, has_header=False, separator=self._separator, schema=self._schema)
        except (pl.exceptions.PolarsError, OSError):  # OSError: it took the text for compressed data
            return None
        first = frame.to_series(next((at for at, name in enumerate(self._names) if name), 0))
        words = first.filter(first.str.contains("^[^0-9]")).unique()
        if any(column_name(word) in self._known for word in words):  # perhaps the header again
            return None
        return frame.with_columns(row=pl.int_range(row, row + len(frame), dtype=pl.Int64))

    def _all_full(self, data: bytes) -> bool:
        """Whether each row has the header's cells. polars would fill up a short row without a word."""
        if not self._separator.isascii():
            return False
        if b'"' in data:  # a whole cell in quotes may hold separators; any other quote is left to fail
            inside = f"[^{re.escape(self._separator)}\n]"
            data = re.sub(f'"(?<!{inside}")[^"\n]*"(?!{inside})'.encode(), b"", data)
        marks = data.translate(None, bytes(set(range(256)) - set(f'{self._separator}"\n'.encode()))) + b"\n"
        full = self._separator.encode() * (len(self._names) - 1) + b"\n"
        return marks == full * (len(marks) // len(full))

    def _split_any(self, body: str, first: int) -> pl.DataFrame:
        separator, width = self._separator, len(self._names)
        body += "\n" + separator * width  # a blank row, for a quote that is left open to swallow
        reader = csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=separator != " ")
        kept: list[list[str | int]] = []
        by_width: dict[int, list[int]] = {}
        overflows, next_row = False, first
        try:
            for cells in reader:
                row, next_row = next_row, first + reader.line_num
                if not "".join(cells).strip() or self._is_header(cells):
                    continue
                # A cell with line breaks may hold rows of the table, rather than a note.
                if next_row > row + 1 and any("\n" in c and c.count(separator) >= width - 1 for c in cells):
                    self._problems.add([row], "a quote opens here, and does not close in this row.")
                    continue
                by_width.setdefault(len(cells), []).append(row)
                overflows = overflows or bool("".join(cells[width:]).strip())
                if len(cells) >= self._named_width:
                    kept.append([*(cells[at] if at < len(cells) else "" for at in self._order), row])
        except csv.Error:
            self._problems.add([next_row], "a cell here does not end. Is a closing quote missing?")

        # A separator at the end of every row is harmless, unless decimal commas could have pushed it there.
        trailing = len(by_width) == 1 and not overflows and (separator != "," or "." in body)
        frame = pl.DataFrame(kept, {**self._schema, "row": pl.Int64}, orient="row")
        for count, found in by_width.items():
            if count < self._named_width or (count > width and not trailing):
                hint = "Is it cut short? An empty cell needs its separator."
                if count > width:
                    hint = "A cell that holds the separator, as 238,9 does among commas, needs quotes."
                text = f"the row has {counted(count, 'cell')}, but the header has {width}. {hint}"
                self._problems.add(found, text)
                frame = frame.filter(~pl.col("row").is_in(found))
        return frame

    def _is_header(self, cells: list[str]) -> bool:
        """Whether the row is the header again. Its order of columns then holds from here on."""
        if column_name(next(cell for cell in cells if cell.strip())) not in self._known:
            return False
        names = [column_name(cell) for cell in cells]
        if {name for name in names if name} != self._known:
            return False
        self._order = [names.index(name) if name else at for at, name in enumerate(self._names)]
        return True
