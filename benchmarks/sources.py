"""What live meter agents hold, and what they take of the processor. It needs Linux.

python benchmarks/sources.py ticks      an hour's work, with learning, on one sample a tick (five minutes)
python benchmarks/sources.py hour       the same in real minutes, from the agents' start (an hour and more)
python benchmarks/sources.py sampling   five real minutes with each kind of source (seven minutes)

A few agents of a feeder of 124 meters are real programs. So is the head. The others run here.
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
from feederlens.agents.meter.agent import MeterAgent
from feederlens.agents.protocol.access import readable
from feederlens.agents.protocol.roles import Roles
from feederlens.agents.protocol.rows import CHANNELS
from feederlens.agents.provisioning.provision import provision
from feederlens.agents.runtime.agent import Settings
from feederlens.agents.runtime.credentials_file import broker_address
from feederlens.agents.runtime.runner import Runner, alongside
from feederlens.agents.sources import meter_rows
from feederlens.agents.sources.interpretation import own_phases
from feederlens.agents.storage.store import Store
from feederlens.broker.client import Client, Message
from feederlens.broker.topics import HEAD_AGENT
from feederlens.network.phases import phase_indices
from feederlens.network.reduction import tree_to_learn
from feederlens.simulator.testbed.devices import MeterDevice
from feederlens.simulator.testbed.faces import telegram

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.brokers import HOST, free_port

WAKING = "import asyncio\nasync def wake():\n    while True: await asyncio.sleep(1)\nasyncio.run(wake())"
WATCHDOG_USEC = "120000000"  # as in deploy/systemd/feederlens-meter.service
VALUES = np.array([[229.5, 236.1, 232.8], [1500, 0, 0], [400, 0, 0]])
STORING_S = 5  # for a head that is busy with an estimate
RANKS = ("median agent", "90th percentile", "busiest")
SHELLY = {f"{phase}_{key}": 230.5 for phase in "abc" for key in ("voltage", "act_power", "aprt_power")}


class Plan(NamedTuple):
    step_s: int  # even two seconds leave the caches cold
    warm_ticks: int
    ticks: int
    relearn: bool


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


def from_now(readings, step_s):
    times = (step_s * (int(time.time()) // step_s + np.arange(len(readings)))).astype("datetime64[s]")
    return replace(readings, time=times.astype(readings.time.dtype))


def require_stored(store, feeder, readings, real):
    """All that the real agents' meters read. Field meters have gaps of their own."""
    stored = store.readings(readings.time_ms)
    lost = (np.isfinite(readings.meters.voltage_v) & np.isnan(stored.meters.voltage_v)).any(axis=0)
    if silent := {feeder.connections[at].meter.id for at in np.flatnonzero(lost)} & set(real):
        raise SystemExit(f"Not every tick came from {silent}, so the times mean nothing.")


async def simulated(plan, roles, addresses, devices, readings):
    """The meters with a device send it their readings. The agents of those with an address run here."""
    feeder, step_s = roles.tree.feeder, plan.step_s
    first_s = readings.time_ms.item(0) // 1000
    runners = {meter: Runner(MeterAgent(roles, meter, Settings()), at) for meter, at in addresses.items()}
    rows = {meter: meter_rows(feeder, readings, meter) for meter in (*runners, *devices)}
    async with alongside(*(runner.run() for runner in runners.values())):
        for tick in range(len(readings)):
            await asyncio.sleep(first_s + step_s * tick + 0.95 - time.time())
            for meter, device in devices.items():
                used = phase_indices(own_phases(feeder, meter))
                device.values = VALUES * [[1], [0], [0]]  # all three terminals: the longest telegram
                device.values[:, : len(used)] = [rows[meter][name][tick, used] for name in CHANNELS]
                device.send_telegram(time.time())
            await asyncio.sleep(first_s + step_s * (tick + 1) - time.time())
            for meter, runner in runners.items():
                runner.send(runner.agent.read(rows[meter][tick : tick + 1], time.monotonic()))


async def sampled(device, master, client):
    while True:
        device.send_telegram(time.time())
        with suppress(BlockingIOError):
            os.write(master, telegram(time.time(), VALUES))
        client.publish(Message("shelly", json.dumps(SHELLY).encode()))
        await asyncio.sleep(1 - time.time() % 1)


async def cpu_ms_a_tick(plan, programs):
    await asyncio.sleep(plan.step_s * (plan.warm_ticks + 0.75) - time.time() % plan.step_s)
    before = [cpu_ms(each.pid) for each in programs]
    await asyncio.sleep(plan.step_s * plan.ticks)
    return (np.array([cpu_ms(each.pid) for each in programs]) - before) / plan.ticks


def sources_of(plan, device, slow, port, url):
    sources = {
        f"One sample a tick, {where}": f"p1://{HOST}:{each.p1_port}?hold=90&tick={plan.step_s}"
        for where, each in zip(RANKS, slow, strict=True)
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
    feeder, device, slow = street(124, seed=1), MeterDevice(3), [MeterDevice(3) for _ in RANKS]
    readings = feederlens.simulate(feeder, days=0.2, synthetic=True).readings
    device.values, (master, port) = VALUES, pty.openpty()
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
        for each in (device, *slow):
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
            stack.push_async_callback(asyncio.to_thread, program.wait)
            stack.callback(program.terminate)
            return program

        def agent(who, state, kind, *arguments):
            options = ["--broker", site.url, "--credentials", logins[who], "--state", state]
            options += ["--relearn"] * plan.relearn
            return start("-m", "feederlens", "agent", kind, folder / "feeder.toml", *arguments, *options)

        agent(HEAD_AGENT, folder / "top", "head", "--listen", "off")
        for meter, source in zip(real, sources.values(), strict=True):
            programs.append(agent(meter, folder / meter, "meter", meter, "--source", source))
        programs.append(start("-c", WAKING))
        here = {who: broker_address(site.url, logins[who]) for who in roles.of if who not in real}
        readings = from_now(readings, plan.step_s)
        others = simulated(plan, roles, here, dict(zip(real, slow, strict=False)), readings)
        async with alongside(others, sampled(device, master, client)):
            used_ms = await cpu_ms_a_tick(plan, programs)
            closed = np.count_nonzero(readings.time_ms <= 1000 * (time.time() - plan.step_s))
        await asyncio.sleep(STORING_S)
        store = stack.enter_context(closing(Store(folder / "top", feeder)))
        require_stored(store, feeder, readings[closed - plan.ticks : closed], real)
        print("| Source | Agents that it reads | Resident (MB) | CPU a tick (ms) |\n|---|---|---|---|")
        for at, name in enumerate(sources):
            resident_mb = programs[at].memory_info().rss / 1e6
            print(f"| {name} | {read[real[at]]} | {resident_mb:.1f} | {used_ms[at]:.1f} |")
        print(f"| An empty event loop that wakes each second | | | {used_ms[-1]:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=PLANS)
    parser.add_argument("--ticks", type=int, help="how many to measure, if not the usual")
    options = parser.parse_args()
    chosen = PLANS[options.what]
    chosen = chosen._replace(ticks=options.ticks or chosen.ticks)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", feederlens.FeederlensWarning)
    compile_package()
    print(load())
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(measure(chosen, Path(scratch)))
    print(load())
