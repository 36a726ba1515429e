"""The process of an import, with the master file, a scratch folder and any head as arguments."""

from __future__ import annotations

import pickle
import sys
import warnings
from pathlib import Path

from feederlens.errors import FeederlensError, FeederlensWarning
from feederlens.formats.networks.opendss.conversion import convert
from feederlens.formats.networks.opendss.importer import OUTCOME, PLACES
from feederlens.network.feeder import Feeder


def main(master: Path, scratch: Path, head: str | None = None) -> None:
    outcome: dict[str, Feeder] | FeederlensError
    with (
        (scratch / PLACES).open("w", encoding="utf-8", errors="replace") as places,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        try:
            outcome = convert(master, scratch, lambda place: print(place, file=places, flush=True), head)
        except FeederlensError as error:
            outcome = error
    notes = [str(each.message) for each in caught or () if each.category is FeederlensWarning]
    (scratch / OUTCOME).write_bytes(pickle.dumps((outcome, notes)))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), *sys.argv[3:])
