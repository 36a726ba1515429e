"""A pandapower network as plain rows.

pandapower's own `from_json` imports whichever modules a file names and builds objects from them. Here a
file is only ever data, and pandapower need not be installed.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

from feederlens.errors import InputError

Rows: TypeAlias = dict[object, dict[str, Any]]  # by index, without the cells that are empty


def is_pandapower(document: Mapping[str, Any]) -> bool:
    return document.get("_class") == "pandapowerNet" or {"bus", "line", "ext_grid"} <= document.keys()


def net_contents(net: Mapping[str, Any], source: str) -> tuple[dict[str, Rows], dict[str, Any]]:
    """The tables of a parsed file or of a net in memory, without results, and its other entries."""
    tables, others, key = {}, {}, "the network"
    try:
        content = net.get("_object", net)
        for key, value in (json.loads(content) if isinstance(content, str) else content).items():
            if key.startswith(("res_", "_")):
                continue
            split = _split(value)
            if split is None:
                others[key] = _plain(value)
                continue
            tables[key] = {
                _plain(index): _filled(dict(zip(split["columns"], row, strict=True)))
                for index, row in zip(split["index"], split["data"], strict=True)
            }
            if len(tables[key]) < len(split["index"]):
                raise InputError.listing(source, [f"{source}: two rows of {key} have the same index."])
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        text = f"{source}: {key} is not as pandapower writes it. Save the network with pandapower.to_json."
        raise InputError.listing(source, [text]) from None
    return tables, others


def _split(value: Any) -> Any:
    """A table's columns, index and data, or None for anything else."""
    if hasattr(value, "columns") and hasattr(value, "to_dict"):
        return value.to_dict(orient="split") if value.index.nlevels == value.columns.nlevels == 1 else None
    if isinstance(value, dict) and value.get("_class") == "DataFrame" and value.get("orient") == "split":
        nested = value.get("is_multiindex") or value.get("is_multicolumn")
        return None if nested else json.loads(value["_object"])
    return None


def _filled(row: dict[str, Any]) -> dict[str, Any]:
    plain = {str(column): _plain(cell) for column, cell in row.items()}
    return {column: cell for column, cell in plain.items() if cell is not None and cell != ""}


def _plain(value: Any) -> Any:
    """A value of one of Python's own types. pandas has many ways to say that there is none."""
    if isinstance(value, dict) and str(value.get("_module")).startswith("numpy"):
        value = value.get("_object")
    elif type(value).__module__ == "numpy":
        value = value.tolist()
    if isinstance(value, float) and math.isnan(value):
        return None
    return value if isinstance(value, str | int | float | list | dict) else None
