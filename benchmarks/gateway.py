"""What a whole gateway takes, with each kind of source, against its budget. It needs Linux.

python benchmarks/gateway.py [--minutes 10]     it takes three minutes more than that

The five busiest agents of a feeder of 124 meters are real programs, and so is the head. Each samples its
meter, commits its ticks, learns and bounds its voltages. The other agents run in this process. All are
provisioned as for a deployment, with TLS, a login each and a watchdog. It fails if a gateway is over budget.
"""

import argparse
import asyncio
import json
import logging
import os
import pty
import re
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

BUDGET_MS, BUDGET_MB = 100, 60  # of CPU a minute, and of resident memory
TICK_S = 60
WARM_UP_TICKS = 2  # for the programs to start, and for their first whole tick
WATCHDOG_USEC = "120000000"  # as in deploy/systemd/feederlens-meter.service
STORING_S = 5  # for a head that is busy with an estimate
SOURCES = {  # the costliest first, as it goes to the busiest agent
    "P1 on a serial port, each second": "p1:{serial}",
    "Modbus TCP, Eastron, every two": "modbus://{host}:{device.modbus_port}?map=eastron",
    "Shelly over MQTT, each second": "{shellys}/shelly?map=shelly",
    "P1 over TCP, each second": "p1://{host}:{device.p1_port}",
    "Modbus TCP, SunSpec, every two": "modbus://{host}:{device.modbus_port}?map=sunspec",
}


def cpu_ms(pid):
    """Finer than psutil's, which counts in steps of 10 ms."""
    return (
        sum(int(each.read_text().split()[0]) for each in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e6
    )


def peak_resident_mb(pid):
    """psutil gives only the present size."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e6


def from_now(readings):
    times = (TICK_S * (int(time.time()) // TICK_S + np.arange(len(readings)))).astype("datetime64[s]")
    return replace(readings, time=times.astype(readings.time.dtype))


def require_stored(store, feeder, readings, real):
    """All that the real agents' meters read. Field meters have gaps of their own."""
    stored = store.readings(readings.time_ms)
    lost = (np.isfinite(readings.meters.voltage_v) & np.isnan(stored.meters.voltage_v)).any(axis=0)
    if silent := {feeder.connections[at].meter.id for at in np.flatnonzero(lost)} & set(real):
        raise SystemExit(f"Not every tick came from {silent}, so the times mean nothing.")


async def simulated(roles, addresses, devices, readings):
    """The meters with a device show their readings on it. The agents of those with an address run here."""
    feeder, first_s = roles.tree.feeder, readings.time_ms.item(0) // 1000
    runners = {meter: Runner(MeterAgent(roles, meter, Settings()), at) for meter, at in addresses.items()}
    rows = {meter: meter_rows(feeder, readings, meter) for meter in (*runners, *devices)}
    async with alongside(*(runner.run() for runner in runners.values())):
        for tick in range(len(readings)):
            for meter, device in devices.items():
                used = phase_indices(own_phases(feeder, meter))
                device.values = np.array([[230.0] * 3, [0] * 3, [0] * 3])  # three terminals are the most work
                device.values[:, : len(used)] = [rows[meter][name][tick, used] for name in CHANNELS]
            await asyncio.sleep(first_s + TICK_S * (tick + 1) - time.time())
            for meter, runner in runners.items():
                runner.send(runner.agent.read(rows[meter][tick : tick + 1], time.monotonic()))


async def sending(devices, serial, shellys):
    """Each second, from the meters that send without being asked. `devices` is in the order of `SOURCES`."""
    on_serial, _, shelly, on_tcp, _ = devices
    while True:
        on_tcp.send_telegram(time.time())
        with suppress(BlockingIOError):
            os.write(serial, telegram(time.time(), on_serial.values))
        volts, watts, var = shelly.values
        fields = {"voltage": volts, "act_power": watts, "aprt_power": np.hypot(watts, var)}
        document = {
            f"{phase}_{key}": each[at] for key, each in fields.items() for at, phase in enumerate("abc")
        }
        shellys.publish(Message("shelly", json.dumps(document).encode()))
        await asyncio.sleep(1 - time.time() % 1)


async def use_a_minute(programs, minutes):
    """(programs, minutes, 2): the CPU time in ms, and the bytes written to disk."""
    await asyncio.sleep(TICK_S * (WARM_UP_TICKS + 0.75) - time.time() % TICK_S)
    totals = []
    for minute in range(minutes + 1):
        await asyncio.sleep(TICK_S if minute else 0)
        totals.append([[cpu_ms(each.pid), each.io_counters().write_bytes] for each in programs])
    return np.diff(totals, axis=0).swapaxes(0, 1)


async def measure(minutes, folder):
    """Whether every gateway kept to its budget."""
    feeder, (master, port) = street(124, seed=1), pty.openpty()
    days = (minutes + WARM_UP_TICKS + 5) / 1440
    readings = feederlens.simulate(feeder, days=days, synthetic=True).readings
    tty.setraw(port)
    os.set_blocking(master, False)
    feederlens.write_feeder(folder / "feeder.toml", feeder)
    roles = Roles(tree_to_learn(feeder, relearn=True))
    read = {meter: len({sender for sender, _ in each}) for meter, each in readable(roles).items() if meter}
    devices = {meter: MeterDevice(3) for meter in sorted(read, key=read.get, reverse=True)[: len(SOURCES)]}
    site = provision(feeder, folder / "site", hosts=[HOST], port=free_port(), relearn=True)
    places = {**site.gateways, HEAD_AGENT: "head"}
    logins = {who: folder / "site" / place / "credentials.toml" for who, place in places.items()}
    async with AsyncExitStack() as stack:
        stack.enter_context(feederlens.embedded_broker(provisioned=folder / "site/broker"))
        shellys = stack.enter_context(feederlens.embedded_broker())
        client = await stack.enter_async_context(Client(shellys.address, "shelly"))
        manager = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        manager.bind(str(folder / "notify"))
        asyncio.get_running_loop().add_reader(manager, manager.recv, 1000)
        stack.callback(asyncio.get_running_loop().remove_reader, manager)
        watched = os.environ | {"NOTIFY_SOCKET": manager.getsockname(), "WATCHDOG_USEC": WATCHDOG_USEC}

        def start(who, state, kind, *arguments):
            command = [sys.executable, "-m", "feederlens", "agent", kind, folder / "feeder.toml", *arguments]
            command += ["--broker", site.url, "--credentials", logins[who], "--state", state, "--relearn"]
            program = psutil.Popen(command, stderr=DEVNULL, env=watched)
            stack.push_async_callback(asyncio.to_thread, program.wait)
            stack.callback(program.terminate)
            return program

        start(HEAD_AGENT, folder / "top", "head", "--listen", "off")
        programs = []
        for (meter, device), form in zip(devices.items(), SOURCES.values(), strict=True):
            await stack.enter_async_context(device.listening(HOST, 0))
            source = form.format(host=HOST, device=device, serial=os.ttyname(port), shellys=shellys.url)
            programs.append(start(meter, folder / meter, "meter", meter, "--source", source))
        here = {who: broker_address(site.url, logins[who]) for who in roles.of if who not in devices}
        readings = from_now(readings)
        async with alongside(
            simulated(roles, here, devices, readings), sending(devices.values(), master, client)
        ):
            used = await use_a_minute(programs, minutes)
            closed = np.count_nonzero(readings.time_ms <= 1000 * (time.time() - TICK_S))
        await asyncio.sleep(STORING_S)
        store = stack.enter_context(closing(Store(folder / "top", feeder)))
        require_stored(store, feeder, readings[closed - minutes : closed], devices)
        peaks_mb = [peak_resident_mb(each.pid) for each in programs]

    print("| Source | Agents read | Peak memory (MB) | CPU a minute (ms): mean | most | Written a day (MB) |")
    print("|---|---|---|---|---|---|")
    for name, meter, peak_mb, each in zip(SOURCES, devices, peaks_mb, used, strict=True):
        cells = [peak_mb, each[:, 0].mean(), each[:, 0].max(), each[:, 1].mean() * 1440 / 1e6]
        print(f"| {name} | {read[meter]} | {' | '.join(f'{cell:.0f}' for cell in cells)} |")
    return max(peaks_mb) <= BUDGET_MB and used[..., 0].mean(axis=1).max() <= BUDGET_MS


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=int, default=10, help="how many to measure")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", feederlens.FeederlensWarning)
    compile_package()
    print(load())
    # Here, as the system's own temporary folder may be in memory, where no write is counted.
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        kept = asyncio.run(measure(options.minutes, Path(scratch).absolute()))
    print(load())
    sys.exit(0 if kept else f"A gateway is over its budget of {BUDGET_MS} ms a minute and {BUDGET_MB} MB.")
