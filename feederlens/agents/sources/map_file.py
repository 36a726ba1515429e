"""A user's map from a device's registers or JSON to quantities: a TOML table for each quantity."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from feederlens.agents.sources.samples import QUANTITIES, TOTALS
from feederlens.agents.sources.spec import Spec
from feederlens.errors import InputError, did_you_mean, quoted
from feederlens.formats.fields import Fields, read_toml, shown

T = TypeVar("T")


def map_name(spec: Spec, built_in: Sequence[str]) -> str:
    """One of the built-in names, or the path of a file."""
    name, choices = spec.text("map"), f"{', '.join(f'map={each}' for each in built_in)} or map=FILE"
    if name is None:
        spec.refuse(f"say what the meter is, with ?{choices}.")
    if name.lower() in built_in:
        return name.lower()
    if not Path(name).exists():
        spec.refuse(f"there is no map {quoted(name)}. Give {choices}.{did_you_mean(name, built_in)}")
    return name


def read_map(path: str, key: str, entry: Callable[[Fields, list[Any], float], T]) -> dict[str, T]:
    """`entry` makes a quantity's entry from its table, the places under `key`, and its scale.

    An unknown key is an error, as a misspelt scale would give wrong readings that look right.
    """
    document, place = read_toml(path)
    problems: list[str] = []

    def fields(table: dict[str, Any], where: str) -> Fields:
        return Fields(table, lambda text: problems.append(f"{where} {text}"))

    top, entries = fields(document, f"{path}:"), {}
    top.version(1)
    for name in QUANTITIES:
        if (table := top.raw(name)) is None:
            continue
        if not isinstance(table, dict):
            top.complain(f"{name} must be a table, headed [{name}], not {shown(table)}.")
            continue
        own = fields(table, f"{place(name, 0)}: {name}:")
        given, scale = own.raw(key, required=True), own.number("scale")
        places = [] if given is None else given if isinstance(given, list) else [given]
        if given is not None and not 1 <= len(places) <= (1 if name in TOTALS else 3):
            own.complain(f"{key} must be one value{'' if name in TOTALS else ', or one each for L1 to L3'}.")
        if scale == 0:
            own.complain("scale cannot be 0.")
        entries[name] = entry(own, places, scale or 1.0)
        for text in own.strangers():
            own.complain(text)
    for text in top.strangers():
        top.complain(text)
    if not entries and not problems:
        top.complain("it maps nothing. Add a table such as [voltage_v].")
    if problems:
        raise InputError.listing(path, problems)
    return entries
