"""Reading a table of readings, or a scenario."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass

import numpy as np

from feederlens.errors import InputError, named
from feederlens.formats.tables import ticks
from feederlens.formats.tables.columns import MAPPING, Columns
from feederlens.formats.tables.form import Form, read_form
from feederlens.formats.tables.intake import Intake
from feederlens.formats.tables.plausibility import check_company, check_powers
from feederlens.formats.tables.problems import Problems
from feederlens.formats.tables.sources import Source, name_of
from feederlens.formats.tables.spool import IN_MEMORY_BYTES
from feederlens.formats.text import PathLike
from feederlens.grid.feeder import Feeder
from feederlens.grid.readings import Readings


@dataclass(frozen=True)
class Understood:
    """Readings, and what they were read from."""

    readings: Readings
    layouts: list[Columns]  # of each file or sheet
    rows: int
    steps_ms: dict[str, int]  # each meter's own, where it has one


def read_readings(
    path: Source,
    feeder: Feeder,
    *,
    mapping: PathLike | None = None,
    timezone: str | None = None,
    dates: str | None = None,
    stamps: str | None = None,
    step_s: int | None = None,
    power_unit: str | None = None,
    encoding: str | None = None,
    conflicts: str | None = None,
) -> Readings:
    """Read readings or a scenario from a file, a folder, or a pandas or polars frame.

    One `InputError` lists all the problems. docs/readings.md describes the options.
    """
    options: dict[str, object] = {"timezone": timezone, "dates": dates, "stamps": stamps, "step_s": step_s}
    options |= {"power_unit": power_unit, "encoding": encoding, "conflicts": conflicts}
    return understand(path, feeder, read_form(mapping, options)).readings


def understand(source: Source, feeder: Feeder, form: Form) -> Understood:
    problems = Problems(name_of(source))
    with tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES) as file:
        intake = Intake(source, feeder, form, file, problems)
        seen = ticks.survey(intake, feeder, problems)
        problems.check()
        readings = ticks.assemble(intake, feeder, seen, ticks.grid_for(intake, seen, problems), problems.path)
    if not len(readings):
        raise InputError(f"{problems.path} has no whole interval of readings. Is it too short for its step?")
    check_powers(feeder, readings, problems)
    check_company(feeder, readings, problems)
    unread = [name for layout in intake.layouts for name in layout.unread]
    for name, values in vars(readings.meters).items():
        if unread and np.isnan(values).all():
            problems.notes.append(f"no meter has {name}. If it is among {named(unread)}, name it {MAPPING}.")
    problems.warn()
    return Understood(readings, intake.layouts, intake.rows, seen.steps_ms)
