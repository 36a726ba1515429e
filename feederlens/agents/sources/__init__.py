"""Where a meter agent's readings come from. docs/sources.md describes each kind."""

from feederlens.agents.sources.opening import Source, open_source
from feederlens.agents.sources.recorded import Pace, meter_rows

__all__ = ["Pace", "Source", "meter_rows", "open_source"]
