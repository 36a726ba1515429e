"""The size that a Parquet file unpacks to, from its footer. polars does not tell it before unpacking."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

from feederlens.errors import InputError

# The types of Thrift's compact protocol, in which the footer is written.
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
# The fields that lead from the footer to a column's size in each group of rows.
_ROW_GROUPS, _COLUMNS, _METADATA, _UNCOMPRESSED_SIZE = 4, 1, 3, 6
_TAIL_BYTES = 8  # the footer's length, and the signature


def unpacked_bytes(path: Path) -> int:
    try:
        with path.open("rb") as file:
            file.seek(-_TAIL_BYTES, io.SEEK_END)
            length = int.from_bytes(file.read(4), "little")
            file.seek(-_TAIL_BYTES - length, io.SEEK_END)
            groups = _value(io.BytesIO(file.read(length)), _STRUCT)[_ROW_GROUPS]
        return sum(column[_METADATA][_UNCOMPRESSED_SIZE] for group in groups for column in group[_COLUMNS])
    except (OSError, LookupError, TypeError, OverflowError, RecursionError):
        raise InputError(f"{path} is damaged or cut short: its Parquet footer cannot be read.") from None


def _value(stream: io.BytesIO, kind: int) -> Any:
    if kind in (_I16, _I32, _I64):
        return _unsigned(stream) >> 1  # the lowest bit is the sign, which no size has
    if kind in (_TRUE, _FALSE, _BYTE):
        return stream.read(1)[0]
    if kind == _DOUBLE:
        return stream.read(8)[7]  # none is needed, but a footer that ends here must fail
    if kind == _BINARY:
        return stream.read(_unsigned(stream))
    if kind in (_LIST, _SET):
        count, item = divmod(stream.read(1)[0], 16)
        return [_value(stream, item) for _ in range(_unsigned(stream) if count == 15 else count)]
    if kind != _STRUCT:
        raise LookupError(kind)
    fields, number = {}, 0
    while start := stream.read(1)[0]:
        ahead, item = divmod(start, 16)
        number = number + ahead if ahead else _value(stream, _I16)
        fields[number] = item == _TRUE if item in (_TRUE, _FALSE) else _value(stream, item)
    return fields


def _unsigned(stream: io.BytesIO) -> int:
    number = 0
    for shift in range(0, 70, 7):
        byte = stream.read(1)[0]
        number |= (byte & 127) << shift
        if byte < 128:
            return number
    raise OverflowError
