"""A row of a script as words, and words as a row that the engine can read in only one way."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from feederlens.errors import quoted
from feederlens.formats.networks.opendss.engine import ScriptError

_CLOSERS = {'"': '"', "[": "]", "(": ")", "'": "'", "{": "}"}
_BARE = re.compile(r"(?:(?!//)[^\s,=!])*")
_COMMA_NUMBER = re.compile(r"-?\d+,\d+")
_DELIMITER = re.compile(r"\s*([,=]?)\s*")


class Word(NamedTuple):
    name: str  # in lower case; empty for a value that goes by its position
    value: str
    enclosed: bool = False  # the engine does arithmetic only inside quotes or brackets


def rows(text: str) -> Iterator[tuple[int, list[Word]]]:
    """The number and the words of each row that is more than a comment."""
    in_comment = False
    for number, row in enumerate(text.split("\n"), 1):
        if in_comment or row.lstrip().startswith("/*"):
            in_comment = "*/" not in row
        elif words := split(row):
            yield number, words


def split(row: str) -> list[Word]:
    words: list[Word] = []
    row, at, name = row.strip(), 0, ""
    while at < len(row) and not row.startswith(("!", "//"), at):
        if closer := _CLOSERS.get(row[at]):
            value = row[at + 1 :].partition(closer)[0]
            at += len(value) + 2
        else:
            bare = (_COMMA_NUMBER.match(row, at) if name else None) or _BARE.match(row, at)
            value = bare[0] if bare else ""
            at += len(value)
        delimiter = _DELIMITER.match(row, at)
        at = max(at, delimiter.end() if delimiter else at)
        if delimiter and delimiter[1] == "=" and not name:
            name = value.lower()
        else:
            words.append(Word(name, value.strip(), bool(closer)))
            name = ""
    while words and not words[-1].value:
        words.pop()
    return words


def join(words: Iterable[Word]) -> str:
    return " ".join(f"{word.name}={_written(word)}" if word.name else _written(word) for word in words)


def _written(word: Word) -> str:
    if not word.value:
        raise ScriptError(f"{word.name or 'a value'} is empty, and OpenDSS would skip the rest of the row.")
    if not word.enclosed and _COMMA_NUMBER.fullmatch(word.value):
        raise ScriptError(
            f"{word.name}={word.value} would be read as two values. Write decimals with a point."
        )
    if not word.enclosed and _BARE.fullmatch(word.value) and word.value[0] not in _CLOSERS:
        return word.value
    for opener, closer in _CLOSERS.items():
        if closer not in word.value:
            return opener + word.value + closer
    raise ScriptError(f"{quoted(word.value)} has too many kinds of quotes and brackets.")


def expand(short: str, names: Sequence[str]) -> str | None:
    """The name that OpenDSS takes an abbreviation for: the first that starts with it."""
    if short in names:
        return short
    return next((name for name in names if short and name.startswith(short)), None)
