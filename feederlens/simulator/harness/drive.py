"""Simulated meters for a head that runs elsewhere."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Collection

from feederlens.agents.meter.agent import MeterAgent
from feederlens.agents.meter.service import feed
from feederlens.agents.protocol.roles import Roles
from feederlens.agents.runtime.agent import Settings
from feederlens.agents.runtime.credentials_file import broker_address
from feederlens.agents.runtime.runner import Runner, alongside, run_to_end
from feederlens.agents.sources import Pace, meter_rows
from feederlens.errors import InputError
from feederlens.formats.text import PathLike
from feederlens.measurements.readings import Readings, check_match
from feederlens.network.feeder import Feeder
from feederlens.network.reduction import tree_to_learn
from feederlens.simulator.harness.on_broker import connect


def drive_meters(
    feeder: Feeder,
    readings: Readings,
    *,
    broker: str,
    credentials: PathLike | None = None,
    meters: Collection[str] | None = None,
    relearn: bool = False,
    private: bool = False,
    speed: float | None = 1.0,
    progress: Callable[[int], None] = lambda _: None,
) -> None:
    """Run the live agent of every meter on these readings, until a head agent has stored them all.

    With `meters`, only those run here, and the rest may be real agents elsewhere. The head's meter is one.
    All log in with the same `credentials`, which must let them publish as each of these.
    """
    check_match(feeder, readings)
    roles, address, pace = (
        Roles(tree_to_learn(feeder, relearn=relearn)),
        broker_address(broker, credentials),
        Pace(speed),
    )
    chosen = [roles.require(meter).meter for meter in dict.fromkeys(roles.of if meters is None else meters)]
    if not chosen:
        raise InputError("No meter is left to simulate.")

    # With all of them here none can die, and one that is late only shows that this machine is busy.
    settings = Settings(math.inf if len(chosen) == len(roles.of) else Settings.patience_s, private=private)

    async def run() -> None:
        agents = [MeterAgent(roles, meter, settings) for meter in chosen]
        runners = [Runner(agent, address) for agent in agents]
        async with alongside(*(runner.run() for runner in runners)):
            await connect(runners)
            rows = [meter_rows(feeder, readings, agent.sender) for agent in agents]
            first, *others = zip(runners, agents, rows, strict=True)
            await asyncio.gather(feed(*first, pace, progress), *(feed(*each, pace) for each in others))

    run_to_end(run())
