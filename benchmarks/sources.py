"""What live meter agents hold, and what they take of the processor. It needs Linux.

python benchmarks/sources.py ticks      an hour's work, with learning, on one sample a tick (five minutes)
python benchmarks/sources.py hour       the same in real minutes, from the agents' start (an hour and more)
python benchmarks/sources.py sampling   five real minutes with each kind of source (seven minutes)

A few agents of a feeder of 124 meters are real programs. The other agents and the head run here.
All are provisioned as for a deployment, with TLS, a login each and a watchdog.
"""

import argparse
import asyncio
import json
import logging
import os
import pty
import socket
import sys
import tempfile
import time
import tty
import warnings
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from subprocess import DEVNULL
from typing import NamedTuple

import numpy as np
import psutil
from speed_machine import compile_package, load
from streets import street

import feederlens
from feederlens.agents.access import readable
from feederlens.agents.agent import Settings
from feederlens.agents.credentials_file import broker_address
from feederlens.agents.head import HeadAgent
from feederlens.agents.meter import MeterAgent
from feederlens.agents.provisioning.provision import provision
from feederlens.agents.roles import Roles
from feederlens.agents.runner import Runner, alongside
from feederlens.agents.sources import meter_rows
from feederlens.agents.store import Store
from feederlens.broker.client import Client
from feederlens.broker.topics import HEAD_AGENT
from feederlens.grid.tree import tree_to_learn
from feederlens.simulator.testbed.devices import MeterDevice
from feederlens.simulator.testbed.faces import telegram

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.brokers import HOST, free_port

WAKING = "import asyncio\nasync def wake():\n    while True: await asyncio.sleep(1)\nasyncio.run(wake())"
WATCHDOG_USEC = "120000000"  # as in deploy/systemd/feederlens-meter.service
VALUES = np.array([[229.5, 236.1, 232.8], [1500, 0, 0], [400, 0, 0]])
SHELLY = {f"{phase}_{key}": 230.5 for phase in "abc" for key in ("voltage", "act_power", "aprt_power")}


class Plan(NamedTuple):
    step_s: int  # even two seconds leave the caches cold
    warm_ticks: int
    ticks: int
    relearn: bool
    models: int = 1  # that the head sends meanwhile, when it relearns


# Sixty ticks after the third report hold one report, one model and four batches of learning.
PLANS = {
    "ticks": Plan(2, 70, 60, relearn=True),
    "hour": Plan(60, 2, 60, relearn=True),
    "sampling": Plan(60, 2, 5, relearn=False),
}


def cpu_ms(pid):
    """Finer than psutil's, which counts in steps of 10 ms."""
    return (
        sum(int(each.read_text().split()[0]) for each in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e6
    )


async def simulated(plan, feeder, roles, meters, addresses, store):
    step_s = plan.step_s
    readings = feederlens.simulate(feeder, days=0.2, synthetic=True).readings
    first_s = int(time.time()) // step_s * step_s
    readings = replace(
        readings,
        time=(first_s + step_s * np.arange(len(readings)))
        .astype("datetime64[s]")
        .astype(readings.time.dtype),
    )
    runners = [Runner(MeterAgent(roles, meter, Settings()), addresses[meter]) for meter in meters]
    rows = [meter_rows(feeder, readings, meter) for meter in meters]
    head = Runner(HeadAgent(roles, store, Settings()), addresses[HEAD_AGENT])

    async def send_models():
        ticks = plan.warm_ticks + 1 + (2 * np.arange(plan.models) + 1) * plan.ticks // (2 * plan.models)
        await asyncio.sleep(step_s * (ticks[0] - 5))
        learnt = await asyncio.to_thread(head.agent.job(0))
        for tick in ticks:
            await asyncio.sleep(first_s + step_s * (tick + 0.9) - time.time())
            head.send(head.agent.adopt(learnt, time.monotonic()))

    async with alongside(
        *(runner.run() for runner in (head, *runners)), *([send_models()] if plan.relearn else [])
    ):
        for tick in range(len(readings)):
            await asyncio.sleep(first_s + step_s * (tick + 1) - time.time())
            for runner, own in zip(runners, rows, strict=True):
                runner.send(runner.agent.read(own[tick : tick + 1], time.monotonic()))


async def sampled(plan, device, slow, master, client):
    while True:
        if int(time.time()) % plan.step_s == 1:
            slow.send_telegram(time.time())
        device.send_telegram(time.time())
        with suppress(BlockingIOError):
            os.write(master, telegram(time.time(), VALUES))
        await client.publish("shelly", json.dumps(SHELLY))
        await asyncio.sleep(1 - time.time() % 1)


async def cpu_ms_a_tick(plan, programs):
    await asyncio.sleep(plan.step_s * (plan.warm_ticks + 0.75) - time.time() % plan.step_s)
    before = [cpu_ms(each.pid) for each in programs]
    await asyncio.sleep(plan.step_s * plan.ticks)
    return (np.array([cpu_ms(each.pid) for each in programs]) - before) / plan.ticks


def sources_of(plan, device, slow, port, url):
    sparse = f"p1://{HOST}:{slow.p1_port}?hold=90&tick={plan.step_s}"
    sources = {
        f"One sample a tick, {where}": sparse for where in ("median agent", "90th percentile", "busiest")
    }
    return sources | (
        {}
        if plan.relearn
        else {
            "P1, serial, each second": f"p1:{os.ttyname(port)}",
            "P1, TCP, each second": f"p1://{HOST}:{device.p1_port}",
            "Modbus TCP, Eastron, every two": f"modbus://{HOST}:{device.modbus_port}?map=eastron",
            "Modbus TCP, SunSpec, every two": f"modbus://{HOST}:{device.modbus_port}?map=sunspec",
            "MQTT, Shelly, each second": f"{url}/shelly?map=shelly",
        }
    )


async def measure(plan, folder):
    feeder, device, slow = street(124, seed=1), MeterDevice(3), MeterDevice(3)
    device.values, slow.values, (master, port) = VALUES, VALUES, pty.openpty()
    tty.setraw(port)
    os.set_blocking(master, False)
    feederlens.write_feeder(folder / "feeder.toml", feeder)
    roles = Roles(tree_to_learn(feeder, relearn=plan.relearn))
    read = {meter: len({sender for sender, _ in each}) for meter, each in readable(roles).items() if meter}
    ranked = sorted(read, key=read.get, reverse=True)
    site = provision(feeder, folder / "site", hosts=[HOST], port=free_port(), relearn=plan.relearn)
    places = {**site.gateways, HEAD_AGENT: "head"}
    logins = {who: folder / "site" / place / "credentials.toml" for who, place in places.items()}
    async with AsyncExitStack() as stack:
        stack.enter_context(feederlens.embedded_broker(provisioned=folder / "site/broker"))
        shellys = stack.enter_context(feederlens.embedded_broker())
        for each in (device, slow):
            await stack.enter_async_context(each.listening(HOST, 0))
        client = await stack.enter_async_context(Client(shellys.address, "shelly"))
        sources, programs = sources_of(plan, device, slow, port, shellys.url), []
        median, *usual = ranked[len(ranked) // 2 :]
        real = [median, ranked[len(ranked) // 10], ranked[0], *usual][: len(sources)]

        manager = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        manager.bind(str(folder / "notify"))
        asyncio.get_running_loop().add_reader(manager, manager.recv, 1000)
        stack.callback(asyncio.get_running_loop().remove_reader, manager)
        watched = {"NOTIFY_SOCKET": manager.getsockname(), "WATCHDOG_USEC": WATCHDOG_USEC}

        def start(*arguments):
            program = psutil.Popen([sys.executable, *arguments], stderr=DEVNULL, env=os.environ | watched)
            programs.append(program)
            stack.push_async_callback(asyncio.to_thread, program.wait)
            stack.callback(program.terminate)

        for meter, source in zip(real, sources.values(), strict=True):
            command = ["agent", "meter", folder / "feeder.toml", meter, "--broker", site.url]
            command += ["--credentials", logins[meter]]
            command += ["--state", folder / meter, "--source", source, *["--relearn"] * plan.relearn]
            start("-m", "feederlens", *command)
        start("-c", WAKING)
        store = stack.enter_context(closing(Store(folder, feeder)))
        here = [each for each in roles.of if each not in real]
        addresses = {who: broker_address(site.url, login) for who, login in logins.items()}
        others = simulated(plan, feeder, roles, here, addresses, store)
        async with alongside(others, sampled(plan, device, slow, master, client)):
            used_ms = await cpu_ms_a_tick(plan, programs)
        stored = np.isfinite(store.readings(store.latest_times_ms(plan.ticks)).meters.voltage_v).all(axis=0)
        silent = {meter.id for (meter, _), whole in zip(feeder.connections, stored, strict=True) if not whole}
        if silent & set(real):
            raise SystemExit(f"Not every tick came from {silent & set(real)}, so the times mean nothing.")
        print("| Source | Agents that it reads | Resident (MB) | CPU a tick (ms) |\n|---|---|---|---|")
        for at, name in enumerate(sources):
            resident_mb = programs[at].memory_info().rss / 1e6
            print(f"| {name} | {read[real[at]]} | {resident_mb:.1f} | {used_ms[at]:.1f} |")
        print(f"| An empty event loop that wakes each second | | | {used_ms[-1]:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=PLANS)
    parser.add_argument("--models", type=int, default=1, help="how many the head sends meanwhile")
    parser.add_argument("--ticks", type=int, help="how many to measure, if not the usual")
    options = parser.parse_args()
    chosen = PLANS[options.what]
    chosen = chosen._replace(models=options.models, ticks=options.ticks or chosen.ticks)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", feederlens.FeederlensWarning)
    compile_package()
    print(load())
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(measure(chosen, Path(scratch)))
    print(load())
