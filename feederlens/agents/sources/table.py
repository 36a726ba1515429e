"""A table of readings as a source.

The table's reader needs more memory than a meter agent may hold. So a short-lived process reads it, and
leaves this meter's rows in a scratch file, from which the agent takes a block at a time.
"""

from __future__ import annotations

import logging
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
import weakref
from collections.abc import AsyncGenerator, Iterator
from importlib.util import find_spec
from typing import IO

import numpy as np

from feederlens.agents.messages import CHANNELS, MOST_TICKS, READINGS_LAYOUT, Rows
from feederlens.agents.sources.recorded import meter_rows
from feederlens.errors import FeederlensError, FeederlensWarning, InputError, counted, quoted, warn
from feederlens.grid.feeder import Feeder

log = logging.getLogger(__name__)


class TableSource:
    can_wait = True

    def __init__(self, path: str, feeder: Feeder, meter: str) -> None:
        if not find_spec("polars"):
            raise InputError("A csv: source needs polars, which a slim install lacks: pip install polars")
        self._file = tempfile.TemporaryFile()  # noqa: SIM115, as it lives as long as this object
        weakref.finalize(self, self._file.close)
        if "polars" in sys.modules:  # nothing is left to save
            _extract(path, feeder, meter, self._file)
        else:
            _extract_elsewhere(path, feeder, meter, self._file)
        self._file.seek(0)
        notes, error = pickle.load(self._file)
        if error:
            raise error
        for note in notes:
            warn(note)

    def _blocks(self) -> Iterator[Rows]:
        while data := self._file.read(MOST_TICKS * READINGS_LAYOUT.itemsize):
            yield np.frombuffer(data, READINGS_LAYOUT).copy()

    async def ticks(self, after_ms: int | None = None) -> AsyncGenerator[Rows, None]:
        skipped = 0
        for block in self._blocks():
            rows = block if after_ms is None else block[block["time_ms"] > after_ms]
            skipped += len(block) - len(rows)
            if len(rows):
                _note_skipped(skipped)
                skipped = 0
                yield rows
        _note_skipped(skipped)


def _note_skipped(ticks: int) -> None:
    if ticks:
        log.info("Skipping %s read before, as the state folder shows.", counted(ticks, "tick"))


def _extract(path: str, feeder: Feeder, meter: str, out: IO[bytes]) -> None:
    """Write the reader's warnings and its error, then the meter's rows."""
    from feederlens.formats.tables import read_readings

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FeederlensWarning)
        try:
            rows = meter_rows(feeder, read_readings(path, feeder), meter)
        except FeederlensError as error:
            pickle.dump(([], error), out)
            return
    notes = [str(each.message) for each in caught if each.category is FeederlensWarning]
    if all(np.isnan(rows[name]).all() for name in CHANNELS):
        notes.append(
            f"{path} has no reading of meter {quoted(meter)}. Its agent only passes on what others read."
        )
    pickle.dump((notes, None), out)
    out.write(rows.tobytes())


def _extract_elsewhere(path: str, feeder: Feeder, meter: str, out: IO[bytes]) -> None:
    code = f"from {__name__} import _serve; _serve()"
    done = subprocess.run(
        [sys.executable, "-P", "-c", code],
        input=pickle.dumps((path, feeder, meter)),
        stdout=out,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},  # so that it finds this very package
    )
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise FeederlensError(
            f"{path} could not be read: {said or 'its reader was stopped, perhaps for want of memory'}."
        )


def _serve() -> None:
    path, feeder, meter = pickle.load(sys.stdin.buffer)
    _extract(path, feeder, meter, sys.stdout.buffer)
