"""The files that a script names: finding them as Windows would, and handing the engine clean copies."""

from __future__ import annotations

import os
import re
import secrets
from pathlib import Path

from feederlens.errors import InputError, did_you_mean, named, quoted
from feederlens.formats.networks.opendss.engine import ScriptError
from feederlens.formats.networks.opendss.words import Word, expand, join, split
from feederlens.formats.text import read_text

_TEXT_PROPERTIES = ("csvfile", "pqcsvfile")
_BINARY_PROPERTIES = ("sngfile", "dblfile")


class MissingFileError(ScriptError):
    """A file that the script names is absent, or cannot be read."""


def locate(folder: Path, written: str) -> Path:
    """An existing path, whichever way its slashes lean and whatever the case of its letters."""
    path = folder
    for part in Path(written.replace("\\", "/")).parts:
        if os.path.exists(path / part):  # noqa: PTH110 (Path.exists raises on an overlong name)
            path /= part
            continue
        try:
            names = sorted(each.name for each in path.iterdir())
        except OSError:
            names = []
        alike = [name for name in names if name.lower() == part.lower()]
        alike = alike or [name for name in names if name.lower() == f"{part.lower()}.dss"]
        if len(alike) > 1:
            raise MissingFileError(f"{quoted(written)} could be any of {named(alike)}.")
        if not alike:
            raise MissingFileError(
                f"there is no {quoted(part)} in {path}{os.sep}.{did_you_mean(part, names)}"
            )
        path /= alike[0]
    return path


def text_of(path: Path) -> str:
    try:
        return read_text(path)
    except InputError as error:
        raise MissingFileError(str(error)) from None


def with_copied_file(word: Word, folder: Path, scratch: Path) -> Word:
    """A property that points at a copy in `scratch` of the data file that it names, if it names one."""
    if word.name in _TEXT_PROPERTIES + _BINARY_PROPERTIES:
        return _copied(word, folder, scratch)
    if "=" in word.value and (inner := split(word.value)):  # such as mult=(file=day.csv col=2)
        if name := expand(inner[0].name, ("file", *_BINARY_PROPERTIES)):
            first = _copied(inner[0]._replace(name=name), folder, scratch)
            if name == "file" and not any(each.name.startswith("c") for each in inner):
                _refuse_decimal_commas(inner[0].value, Path(first.value))
            return Word(word.name, join([first, *inner[1:]]), enclosed=True)
        raise ScriptError(f"{word.name} must hold values, or file=, not {quoted(word.value)}.")
    return word._replace(value=word.value.lower())  # the engine folds only some letters


def without_copies(text: str, scratch: Path) -> str:
    """A message of the engine's without the copies' paths, which mean nothing to the user."""
    return re.sub(rf':? "({re.escape(str(scratch))}[^"]*)?"', "", text)


def _copied(word: Word, folder: Path, scratch: Path) -> Word:
    source, copy = locate(folder, word.value), scratch / secrets.token_hex(8)
    if word.name in _BINARY_PROPERTIES:
        try:
            copy.write_bytes(source.read_bytes())
        except OSError as error:
            raise MissingFileError(f"{source} cannot be read: {error.strerror}.") from None
    else:
        copy.write_text(text_of(source).rstrip() + "\n", encoding="utf-8")
    return Word(word.name, str(copy), enclosed=True)


def _refuse_decimal_commas(written: str, copy: Path) -> None:
    if found := re.search(r"^ *-?\d+,\d+ *$", copy.read_text(encoding="utf-8"), re.MULTILINE):
        raise ScriptError(
            f"{quoted(written)} holds {quoted(found[0])}. Write decimals with a point, or give col=."
        )
