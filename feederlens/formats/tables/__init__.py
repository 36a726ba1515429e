"""The long tables: readings, scenarios and results. docs/readings.md and docs/files.md describe them."""

from feederlens.formats.tables.findings import write_findings
from feederlens.formats.tables.frames import to_pandas, to_polars
from feederlens.formats.tables.reader import read_readings
from feederlens.formats.tables.writer import write_paths, write_readings, write_results

__all__ = [
    "read_readings",
    "to_pandas",
    "to_polars",
    "write_findings",
    "write_paths",
    "write_readings",
    "write_results",
]
