"""Users' text files: reading them however they were saved, and writing them whole or not at all."""

from __future__ import annotations

import codecs
import io
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from feederlens.errors import FeederlensError, InputError, warn

PathLike: TypeAlias = str | os.PathLike[str]

BLOCK_BYTES = 8 << 20  # read at a time: few enough calls, and little beside the arrays of a large table

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_END_OF_DOS_FILE = "\x1a"
_AS_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_text(path: PathLike) -> str:
    """A file's text, with no byte-order mark and with \\n for every line end."""
    with opened(path) as file:
        return "".join(text_blocks(file, path))


@contextmanager
def opened(path: PathLike) -> Iterator[io.BufferedReader]:
    try:
        with Path(path).open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def text_blocks(
    file: io.BufferedIOBase, path: object, encoding: str | None = None, *, advice: str = "Save it as UTF-8."
) -> Iterator[str]:
    """The text of `read_text` a piece at a time. `encoding` serves where the bytes do not show theirs."""
    data = file.read(BLOCK_BYTES)
    known = _shown_encoding(data) or encoding
    decoder = codecs.getincrementaldecoder(known or "utf-8")("strict" if known else "surrogateescape")
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    done, rows, warned = 0, 1, False
    while data:
        following = file.read(BLOCK_BYTES)
        try:
            text = line_ends.decode(decoder.decode(data, not following), not following)
        except UnicodeError as error:
            byte = done + getattr(error, "start", 0)
            raise InputError(f"{path} is not text: byte {byte} is no {known}.") from None
        if "\0" in text:
            raise InputError(f"{path} is not a text file.")
        if not text.isascii() and (stray := _UNDECODED.search(text)):
            if not warned:
                row = rows + text.count("\n", 0, stray.start())
                warn(f"{path}:{row} is not UTF-8, so it was read as Windows-1252. {advice}")
            # Byte by byte, so that one pasted word does not garble a file that is otherwise UTF-8.
            text, warned = text.translate(_AS_WINDOWS_1252), True
        text = text if done else text.lstrip("\ufeff")
        yield text if following else text.rstrip(_END_OF_DOS_FILE)
        done, rows, data = done + len(data), rows + text.count("\n"), following


def _shown_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:200]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 4 and not start[1 - offset :: 2].count(0):
            return encoding
    return None


def check_writable(path: PathLike) -> None:
    """Refuse an output's path before the work is done, rather than after."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{path} is a folder. Name a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"{path} cannot be written: there is no folder {target.parent}.")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path to write, which takes the place of `path` only if all goes well."""
    check_writable(path)
    given = Path(path)
    if given.exists() and not given.is_file():  # a pipe or a device must not be replaced
        yield given
        return
    target = given.resolve()
    scratch = target.with_name(f".feederlens-{secrets.token_hex(6)}.part")
    try:
        yield scratch
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
    except OSError as error:
        raise FeederlensError(f"{path} cannot be written: {error.strerror or error}.") from None
    finally:
        scratch.unlink(missing_ok=True)


def check_folder(path: PathLike) -> None:
    """Refuse an output folder that cannot be made, before the work is done."""
    nearest = next(each for each in (Path(path), *Path(path).absolute().parents) if each.exists())
    if not nearest.is_dir():
        raise InputError(f"{path} cannot be a folder: {nearest} is a file.")


def make_folder(path: PathLike) -> Path:
    check_folder(path)
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FeederlensError(f"{path} cannot be made: {error.strerror}.") from None
    return Path(path)
