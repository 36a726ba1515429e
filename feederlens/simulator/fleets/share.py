"""One process's share of a fleet: a history to learn from, an estimate, and then live ticks one by one."""

from __future__ import annotations

import asyncio
import gc
import logging
import time
import warnings
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from feederlens.agents.runtime.credentials_file import broker_address
from feederlens.agents.runtime.open_files import FILES_A_FEEDER, allow_open_files
from feederlens.agents.runtime.runner import alongside, until
from feederlens.errors import FeederlensError, FeederlensWarning, InputError
from feederlens.simulator.fleets.networks import POLL_S, InMemory, OverMqtt
from feederlens.simulator.fleets.trial import STEP_S, FeederRun, Source, Trial
from feederlens.simulator.harness.on_broker import STALL_S, connect

FILES_AN_AGENT = 3  # a socket, and a pair that the MQTT client may make to wake itself

_agents_log = logging.getLogger("feederlens.agents")


@dataclass(frozen=True)
class Plan:
    run: str  # tells this run's topics from all others
    history: int
    ticks: int
    meters: str
    speed: float | None
    broker: str | None  # None for the network in memory
    scratch: Path


@dataclass(frozen=True)
class Share:
    feeders: list[FeederRun]
    wall_s: float  # of the live ticks
    cpu_s: float


async def run_share(
    plan: Plan,
    sources: Sequence[Source],
    progress: Callable[[int], None],
    together: Callable[[], Awaitable[None]],
) -> Share:
    """`together` returns once all processes have called it. `progress` is told of a feeder's each step."""
    failed: list[FeederRun] = []
    rigs: list[InMemory | OverMqtt] = []
    allow_open_files(FILES_A_FEEDER * len(sources))
    async with AsyncExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore", category=FeederlensWarning))
        stack.callback(_agents_log.setLevel, _agents_log.level)
        _agents_log.setLevel(logging.ERROR)  # of each gap in the readings, with no word of which feeder
        for source in sources:
            try:
                trial = await asyncio.to_thread(
                    Trial, source, plan.run, plan.history, plan.ticks, plan.meters
                )
            except InputError as error:
                failed.append(FeederRun(source.name, " ".join(str(error).split())))
                progress(1 + plan.ticks)
                continue
            rigs.append(await _started(stack, plan, trial, plan.scratch / str(source.seed)))
            await _learn(rigs[-1], plan.history)
            progress(1)
        gc.freeze()  # or each full collection walks all the agents, as it would on no gateway
        stack.callback(gc.unfreeze)
        await together()
        wall_s, cpu_s = await _live(rigs, plan, progress)
        await together()  # or the work of scoring would slow those that are still live
        return Share([*failed, *(_scored(rig.trial) for rig in rigs)], wall_s, cpu_s)


async def _started(stack: AsyncExitStack, plan: Plan, trial: Trial, folder: Path) -> InMemory | OverMqtt:
    if plan.broker is None:
        return stack.enter_context(closing(InMemory(trial, folder)))
    rig = stack.enter_context(closing(OverMqtt(trial, folder, broker_address(plan.broker))))
    allow_open_files(FILES_AN_AGENT * len(rig.runners))
    await stack.enter_async_context(alongside(*(runner.run() for runner in rig.runners)))
    await connect(rig.runners)
    return rig


async def _learn(rig: InMemory | OverMqtt, history: int) -> None:
    done = 0
    while done < history:
        start, done = done, min(history, done + min(agent.room for agent in rig.meters.values()))
        rig.give(slice(start, done))
        await rig.settle()
    await rig.estimate()


async def _live(
    rigs: Sequence[InMemory | OverMqtt], plan: Plan, progress: Callable[[int], None]
) -> tuple[float, float]:
    """Feeders take turns. All at once, their agents would wait for the core, ask again, and swamp it."""
    for rig in rigs:
        rig.trial.begin()
    started, cpu_s = time.perf_counter(), time.process_time()
    for tick in range(plan.ticks):
        if plan.speed:
            await asyncio.sleep(started + tick * STEP_S / plan.speed - time.perf_counter())
        for rig in rigs:
            await _tick(rig, plan.history + tick)
        progress(len(rigs))
    for rig in rigs:
        rig.trial.end()
    return time.perf_counter() - started, time.process_time() - cpu_s


async def _tick(rig: InMemory | OverMqtt, tick: int) -> None:
    rig.give(slice(tick, tick + 1))
    await rig.settle()
    try:
        async with asyncio.timeout(STALL_S):
            await until(lambda: rig.trial.answered, POLL_S)
    except TimeoutError:
        raise FeederlensError(f"A head published no voltages for a tick within {STALL_S:g} s.") from None


def _scored(trial: Trial) -> FeederRun:
    try:
        return trial.result()
    except InputError as error:  # such as a feeder that cannot carry the unseen day's load
        return FeederRun(trial.name, " ".join(str(error).split()))
