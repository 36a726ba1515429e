"""The page's own files, from the installed package."""

from __future__ import annotations

from functools import cache
from importlib.resources import files

TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


@cache
def assets() -> dict[str, str]:
    """Their text by name. A request picks from these, so it can name no other file."""
    found = (files("feederlens.dashboard") / "static").iterdir()
    return {each.name: each.read_text("utf-8") for each in found if each.name.rpartition(".")[2] in TYPES}


def content_type(name: str) -> str:
    return f"{TYPES[name.rpartition('.')[2]]}; charset=utf-8"
