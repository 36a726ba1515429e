"""A real Mosquitto or NATS on a free loopback port, which a test can kill and start again."""

import getpass
import json
import os
import random
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from feederlens.broker.client import Message
from feederlens.broker.embedded.nats_program import nats_server

KINDS = ("mosquitto", "nats")
HOST = "127.0.0.1"
START_S = 60
DEPLOY = Path(__file__).parents[1] / "deploy"
AS_THIS_USER = (
    f"user {getpass.getuser()}\n"  # started by root, Mosquitto becomes one who cannot read our files
)
READY = {"mosquitto": " running", "nats": "Server is ready"}
PORTS = range(15000, 32000)  # below those that the system hands out, so none takes it during a restart


def free_port():
    while True:
        port = random.SystemRandom().choice(PORTS)
        try:
            socket.create_server((HOST, port)).close()
        except OSError:
            continue
        return port


def mosquitto():
    found = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    assert found, "These tests need Mosquitto: apt-get install mosquitto"
    return found


async def publish(client, topic, payload, retain=False):
    """Returns once the broker has confirmed it."""
    client.publish(Message(topic, payload, 1, retain))
    await client.until(lambda: client.idle)


class RealBroker:
    def __init__(self, kind, config, port, scheme="mqtt"):
        self.kind, self.config, self.port = kind, config, port
        self.url = f"{scheme}://{HOST}:{port}"
        self.log = config.with_suffix(".log")
        self.process = None

    def start(self):
        """Returns once it takes connections."""
        program = mosquitto() if self.kind == "mosquitto" else nats_server()
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(
                [program, "-c", self.config], cwd=self.config.parent, stdout=log, stderr=log
            )
        deadline = time.monotonic() + START_S
        while READY[self.kind] not in self.log.read_text(errors="replace"):
            assert self.process.poll() is None and time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.02)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def restart(self):
        self.kill()
        self.start()

    @contextmanager
    def running(self):
        try:
            self.start()
            yield self
        finally:
            self.kill()


@contextmanager
def real_broker(kind):
    """One that lets anybody in. What it stores outlasts a restart, and goes when the block ends."""
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="feederlens-test-") as folder:
        config = Path(folder) / f"{kind}.conf"
        text = (DEPLOY / config.name).read_text().replace("1883", str(port))
        config.write_text(text + (AS_THIS_USER if kind == "mosquitto" else ""))
        with RealBroker(kind, config, port).running() as broker:
            yield broker


def provisioned_broker(kind, folder):
    """From what `provision` wrote for a host on loopback. Use its `running()`."""
    mqtt = json.loads((folder / "broker/nats.conf").read_text())["mqtt"]
    assert mqtt["host"] == HOST
    config = folder / "broker" / f"{kind}.conf"
    if kind == "mosquitto":
        text, config = config.read_text(), config.with_name("as-this-user.conf")
        config.write_text(text + AS_THIS_USER)
    return RealBroker(kind, config, mqtt["port"], "mqtts")
