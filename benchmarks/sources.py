"""What live meter agents hold, and what they take of the processor, with each kind of source.

Seven agents of a feeder of 124 meters are real programs, with ticks of a minute by the wall clock: the six
that read the most neighbours, and the median one. The other agents and the head run here. P1 and MQTT give a
sample a second, and Modbus one every two. It takes about five minutes, and needs Linux.
"""

import asyncio
import json
import logging
import os
import pty
import sys
import tempfile
import time
import tty
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path

import aiomqtt
import numpy as np
import psutil
from streets import street

import feederlens
from feederlens.agents.access import readable
from feederlens.agents.agent import Settings
from feederlens.agents.head import HeadAgent
from feederlens.agents.meter import MeterAgent
from feederlens.agents.roles import Roles
from feederlens.agents.runner import Runner, alongside
from feederlens.agents.sources import meter_rows
from feederlens.agents.store import Store
from feederlens.grid.tree import tree_to_learn
from feederlens.simulator.testbed.devices import MeterDevice
from feederlens.simulator.testbed.faces import telegram

HOST = "127.0.0.1"
WARM_S, TICKS = 70, 3
AROUND_S = (-2, 28)  # the part of a minute in which its tick is worked on
VALUES = np.array([[229.5, 236.1, 232.8], [1500, 0, 0], [400, 0, 0]])
SHELLY = {f"{phase}_{key}": 230.5 for phase in "abc" for key in ("voltage", "act_power", "aprt_power")}


def cpu_ms(pid):
    """Finer than psutil's, which counts in steps of 10 ms."""
    return (
        sum(int(each.read_text().split()[0]) for each in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e6
    )


async def simulated(roles, meters, address, store):
    feeder = roles.tree.feeder
    readings = feederlens.simulate(feeder, days=0.01, synthetic=True).readings
    first_s = time.time() // 60 * 60
    readings = replace(readings, time=readings.time - readings.time[0] + np.datetime64(int(first_s), "s"))
    runners = [Runner(MeterAgent(roles, meter, Settings()), address) for meter in meters]
    rows = [meter_rows(feeder, readings, meter) for meter in meters]
    head = Runner(HeadAgent(roles, store, Settings()), address)
    async with alongside(*(runner.run() for runner in (head, *runners))):
        for tick in range(len(readings)):
            await asyncio.sleep(first_s + 60 * (tick + 1) - time.time())
            for runner, own in zip(runners, rows, strict=True):
                runner.send(runner.agent.read(own[tick : tick + 1], time.monotonic()))


async def sampled(device, master, client):
    while True:
        device.send_telegram(time.time())
        with suppress(BlockingIOError):
            os.write(master, telegram(time.time(), VALUES))
        await client.publish("shelly", json.dumps(SHELLY))
        await asyncio.sleep(1 - time.time() % 1)


async def split(agents):
    """For each agent, the milliseconds of a minute that go on between ticks, and those that a tick adds."""
    first_s, used = (time.time() + WARM_S) // 60 * 60 + 60, []
    for edge_s in [60 * tick + at for tick in range(TICKS + 1) for at in AROUND_S][:-1]:
        await asyncio.sleep(first_s + edge_s - time.time())
        used.append([cpu_ms(agent.pid) for agent in agents])
    parts, share = np.diff(used, axis=0), (AROUND_S[1] - AROUND_S[0]) / 60
    between = parts[1::2].mean(axis=0) / (1 - share)
    return between, parts[::2].mean(axis=0) - share * between


async def measure(folder, broker):
    feeder, device, mute = street(124, seed=1), MeterDevice(3), MeterDevice(3)
    device.values, (master, port) = VALUES, pty.openpty()
    tty.setraw(port)
    os.set_blocking(master, False)
    feederlens.write_feeder(folder / "feeder.toml", feeder)
    roles = Roles(tree_to_learn(feeder, relearn=False))
    read = {meter: len({sender for sender, _ in each}) for meter, each in readable(roles).items() if meter}
    async with AsyncExitStack() as stack:
        for each in (device, mute):
            await stack.enter_async_context(each.listening(HOST, 0))
        client = await stack.enter_async_context(aiomqtt.Client(HOST, broker.address.port))
        sources = {
            "A meter that is silent": f"p1://{HOST}:{mute.p1_port}",
            "P1, serial": f"p1:{os.ttyname(port)}",
            "P1, TCP": f"p1://{HOST}:{device.p1_port}",
            "Modbus TCP, Eastron": f"modbus://{HOST}:{device.modbus_port}?map=eastron",
            "Modbus TCP, SunSpec": f"modbus://{HOST}:{device.modbus_port}?map=sunspec",
            "MQTT, Shelly": f"{broker.url}/shelly?map=shelly",
            "P1, TCP, at the median agent": f"p1://{HOST}:{device.p1_port}",
        }
        ranked = sorted(read, key=read.get, reverse=True)
        real, agents = [*ranked[: len(sources) - 1], ranked[len(ranked) // 2]], []
        for meter, source in zip(real, sources.values(), strict=True):
            command = ["agent", "meter", folder / "feeder.toml", meter, "--broker", broker.url]
            command += ["--state", folder / str(len(agents)), "--source", source]
            agents.append(agent := psutil.Popen([sys.executable, "-m", "feederlens", *command]))
            stack.push_async_callback(asyncio.to_thread, agent.wait)
            stack.callback(agent.terminate)
        store = stack.enter_context(closing(Store(folder, feeder)))
        others = simulated(roles, [meter for meter in roles.of if meter not in real], broker.address, store)
        async with alongside(others, sampled(device, master, client)):
            between, tick = await split(agents)
        print("| Source | Agents that it reads | Resident (MB) | Between ticks (ms) | The tick (ms) |")
        print("|---|---|---|---|---|")
        for at, name in enumerate(sources):
            resident_mb = agents[at].memory_info().rss / 1e6
            print(f"| {name} | {read[real[at]]} | {resident_mb:.1f} | {between[at]:.1f} | {tick[at]:.1f} |")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch, feederlens.embedded_broker() as embedded:
        asyncio.run(measure(Path(scratch), embedded))
