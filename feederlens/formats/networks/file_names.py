"""Where the feeders of one import go."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

from feederlens.errors import warn
from feederlens.network.feeder import unused_id

LONGEST = 50  # letters of an id in a file's name, well within any file system's limit


def names_a_folder(out: str) -> bool:
    return out.endswith(("/", os.sep)) or Path(out).is_dir()


def feeder_paths(out: str, ids: Sequence[str]) -> list[Path]:
    """A file for each id, distinct even where the file system ignores case."""
    target, stems = Path(out), dict[str, None]()
    for each in ids:
        stem = re.sub(r"[^\w-]+", "-", each.lower())[:LONGEST].strip("-") or "feeder"
        stems[unused_id(stem, stems, "_")] = None
    if names_a_folder(out):
        return [target / f"{stem}.toml" for stem in stems]
    if len(ids) == 1:
        return [target]
    warn(f"There are {len(ids)} feeders, so each has a file of its own, and {out} itself is not written.")
    return [target.with_name(f"{target.stem}-{stem}{target.suffix or '.toml'}") for stem in stems]
