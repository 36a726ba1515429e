"""What a real meter agent holds, and what it takes of the processor, with each kind of source.

All run side by side on the built-in feeder, with ticks of a minute and no head. P1 and MQTT give a sample a
second, and Modbus one every two. The table has a month of minutes. Needs Linux.
"""

import asyncio
import json
import os
import pty
import sys
import tempfile
import time
import tty
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import aiomqtt
import numpy as np
import psutil

import feederlens
from feederlens.simulator.testbed.devices import MeterDevice
from feederlens.simulator.testbed.faces import telegram

WARM_S, MEASURED_S = 90, 180
VALUES = np.array([[229.5, 236.1, 232.8], [1500, -1200, 300], [400, -50, -20]])
SHELLY = {f"{phase}_{key}": 230.5 for phase in "abc" for key in ("voltage", "act_power", "aprt_power")}


async def measure(folder, broker):
    feeder, device, (master, port) = feederlens.cigre_feeder(), MeterDevice(3), pty.openpty()
    device.values = VALUES
    tty.setraw(port)
    os.set_blocking(master, False)
    alone = replace(feeder, meters=feeder.meters[:1])
    feederlens.write_readings(folder / "month.csv", alone, feederlens.simulate(alone, days=30).readings)
    async with device.listening("127.0.0.1", 0), aiomqtt.Client("127.0.0.1", broker.address.port) as client:
        sources = {
            "csv, at real time": [f"csv:{folder}/month.csv", "--speed", "1"],
            "p1, serial": [f"p1:{os.ttyname(port)}"],
            "p1, TCP": [f"p1://127.0.0.1:{device.p1_port}"],
            "modbus, eastron": [f"modbus://127.0.0.1:{device.modbus_port}?map=eastron"],
            "modbus, sunspec": [f"modbus://127.0.0.1:{device.modbus_port}?map=sunspec"],
            "mqtt, shelly": [f"{broker.url}/shelly?map=shelly"],
        }
        agents = {}
        try:
            for number, (name, source) in enumerate(sources.items()):
                feederlens.write_feeder(path := folder / f"{number}.toml", replace(feeder, name=str(number)))
                command = ["agent", "meter", path, feeder.meters[0].id, "--broker", broker.url]
                command += ["--state", folder / str(number), "--source", *source]
                agents[name] = psutil.Popen([sys.executable, "-m", "feederlens", *command])
            for second in range(WARM_S + MEASURED_S):
                if second == WARM_S:
                    before = {name: sum(agent.cpu_times()[:2]) for name, agent in agents.items()}
                device.send_telegram(time.time())
                with suppress(BlockingIOError):
                    os.write(master, telegram(time.time(), VALUES))
                await client.publish("shelly", json.dumps(SHELLY))
                await asyncio.sleep(1 - time.time() % 1)
            print("| Source | Resident, MB | CPU, ms a minute |\n|---|---|---|")
            for name, agent in agents.items():
                cpu_ms = 60_000 * (sum(agent.cpu_times()[:2]) - before[name]) / MEASURED_S
                print(f"| {name} | {agent.memory_info().rss / 1e6:.1f} | {cpu_ms:.0f} |")
        finally:
            for agent in agents.values():
                agent.terminate()
            for agent in agents.values():
                await asyncio.to_thread(agent.wait)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, feederlens.embedded_broker() as embedded:
        asyncio.run(measure(Path(scratch), embedded))
