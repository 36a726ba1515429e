"""Learn a low-voltage feeder from smart meters, and say what each voltage is, can be and would be.

The names in `__all__` are the whole public library; docs/library.md describes them. Each is imported on
first use, so that a meter agent never loads what only a planner needs.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from feederlens.agents.head_service import run_head_agent
    from feederlens.agents.many_heads import run_head_agents
    from feederlens.agents.meter_service import run_meter_agent
    from feederlens.agents.provisioning.provision import provision
    from feederlens.agents.salvage import salvage_state
    from feederlens.agents.upkeep import back_up_state, check_state, export_readings
    from feederlens.batch.run import assess_fleet
    from feederlens.broker.embedded import embedded_broker
    from feederlens.dashboard.report import report
    from feederlens.errors import FeederlensError, FeederlensWarning, InputError
    from feederlens.estimation.comparison import compare
    from feederlens.estimation.diagnosis.findings import Finding
    from feederlens.estimation.diagnosis.verdict import diagnose
    from feederlens.estimation.methods import estimate
    from feederlens.estimation.model import Estimate
    from feederlens.formats.csip_file import write_csip
    from feederlens.formats.exports import export_model
    from feederlens.formats.feeder_reader import read_feeder
    from feederlens.formats.feeder_writer import write_feeder
    from feederlens.formats.importing import import_feeder, import_feeders
    from feederlens.formats.line_table import write_lines
    from feederlens.formats.opendss import import_opendss
    from feederlens.formats.planning_tables import write_compliance, write_costs, write_hosting
    from feederlens.formats.scenario_file import read_scenarios
    from feederlens.formats.substation_table import read_substations
    from feederlens.formats.tables import (
        read_readings,
        to_pandas,
        to_polars,
        write_findings,
        write_paths,
        write_readings,
        write_results,
    )
    from feederlens.formats.tables.checking import check
    from feederlens.grid.feeder import Feeder
    from feederlens.grid.readings import Channels, Readings
    from feederlens.grid.results import Results
    from feederlens.planning.compliance import compliance
    from feederlens.planning.envelopes import envelopes
    from feederlens.planning.hosting import hosting
    from feederlens.planning.limits import Envelopes
    from feederlens.planning.reinforcement import reinforcement
    from feederlens.planning.substations import substation_costs
    from feederlens.planning.uptake import uptake
    from feederlens.simulator.cigre import cigre_feeder
    from feederlens.simulator.demo import demo
    from feederlens.simulator.drive import drive_meters
    from feederlens.simulator.fleets.report import write_fleet
    from feederlens.simulator.fleets.run import simulate_fleet
    from feederlens.simulator.replay import Replay, replay
    from feederlens.simulator.simulation import Simulation, simulate
    from feederlens.simulator.testbed.bridge import bridge
    from feederlens.simulator.testbed.recording import rerun
    from feederlens.simulator.testbed.serving import serve_meters
    from feederlens.voltage.intervals import intervals
    from feederlens.voltage.whatif import WhatIf, whatif

_HOMES = {
    "run_head_agent": "agents.head_service",
    "run_head_agents": "agents.many_heads",
    "run_meter_agent": "agents.meter_service",
    "provision": "agents.provisioning.provision",
    "salvage_state": "agents.salvage",
    "back_up_state": "agents.upkeep",
    "check_state": "agents.upkeep",
    "export_readings": "agents.upkeep",
    "assess_fleet": "batch.run",
    "embedded_broker": "broker.embedded",
    "report": "dashboard.report",
    "FeederlensError": "errors",
    "FeederlensWarning": "errors",
    "InputError": "errors",
    "compare": "estimation.comparison",
    "Finding": "estimation.diagnosis.findings",
    "diagnose": "estimation.diagnosis.verdict",
    "estimate": "estimation.methods",
    "Estimate": "estimation.model",
    "write_csip": "formats.csip_file",
    "export_model": "formats.exports",
    "read_feeder": "formats.feeder_reader",
    "write_feeder": "formats.feeder_writer",
    "import_feeder": "formats.importing",
    "import_feeders": "formats.importing",
    "write_lines": "formats.line_table",
    "import_opendss": "formats.opendss",
    "write_compliance": "formats.planning_tables",
    "write_costs": "formats.planning_tables",
    "write_hosting": "formats.planning_tables",
    "read_scenarios": "formats.scenario_file",
    "read_substations": "formats.substation_table",
    "read_readings": "formats.tables",
    "to_pandas": "formats.tables",
    "to_polars": "formats.tables",
    "write_findings": "formats.tables",
    "write_paths": "formats.tables",
    "write_readings": "formats.tables",
    "write_results": "formats.tables",
    "check": "formats.tables.checking",
    "Feeder": "grid.feeder",
    "Channels": "grid.readings",
    "Readings": "grid.readings",
    "Results": "grid.results",
    "compliance": "planning.compliance",
    "envelopes": "planning.envelopes",
    "hosting": "planning.hosting",
    "Envelopes": "planning.limits",
    "reinforcement": "planning.reinforcement",
    "substation_costs": "planning.substations",
    "uptake": "planning.uptake",
    "cigre_feeder": "simulator.cigre",
    "demo": "simulator.demo",
    "drive_meters": "simulator.drive",
    "write_fleet": "simulator.fleets.report",
    "simulate_fleet": "simulator.fleets.run",
    "Replay": "simulator.replay",
    "replay": "simulator.replay",
    "Simulation": "simulator.simulation",
    "simulate": "simulator.simulation",
    "bridge": "simulator.testbed.bridge",
    "rerun": "simulator.testbed.recording",
    "serve_meters": "simulator.testbed.serving",
    "intervals": "voltage.intervals",
    "WhatIf": "voltage.whatif",
    "whatif": "voltage.whatif",
}
__all__ = [
    "Channels",
    "Envelopes",
    "Estimate",
    "Feeder",
    "FeederlensError",
    "FeederlensWarning",
    "Finding",
    "InputError",
    "Readings",
    "Replay",
    "Results",
    "Simulation",
    "WhatIf",
    "assess_fleet",
    "back_up_state",
    "bridge",
    "check",
    "check_state",
    "cigre_feeder",
    "compare",
    "compliance",
    "demo",
    "diagnose",
    "drive_meters",
    "embedded_broker",
    "envelopes",
    "estimate",
    "export_model",
    "export_readings",
    "hosting",
    "import_feeder",
    "import_feeders",
    "import_opendss",
    "intervals",
    "provision",
    "read_feeder",
    "read_readings",
    "read_scenarios",
    "read_substations",
    "reinforcement",
    "replay",
    "report",
    "rerun",
    "run_head_agent",
    "run_head_agents",
    "run_meter_agent",
    "salvage_state",
    "serve_meters",
    "simulate",
    "simulate_fleet",
    "substation_costs",
    "to_pandas",
    "to_polars",
    "uptake",
    "whatif",
    "write_compliance",
    "write_costs",
    "write_csip",
    "write_feeder",
    "write_findings",
    "write_fleet",
    "write_hosting",
    "write_lines",
    "write_paths",
    "write_readings",
    "write_results",
]


if not TYPE_CHECKING:  # or a type checker would take any misspelt name for one of ours

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'feederlens' has no attribute {name!r}")
        return getattr(import_module(f"feederlens.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
