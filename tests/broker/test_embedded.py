"""The embedded broker. Where a test names a host beyond loopback, no server can start."""

import json
import socket
import ssl
import subprocess
import threading
import time

import psutil
import pytest
from click.testing import CliRunner

from feederlens import FeederlensError, InputError, embedded_broker
from feederlens.agents.provisioning.provision import provision
from feederlens.broker.embedded import server
from feederlens.broker.embedded.nats_config import embedded_settings
from feederlens.cli.broker import command
from tests.brokers import HOST
from tests.feeders import chain


@pytest.fixture
def no_server(monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("a server would have started"))


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1"])
def test_it_refuses_to_listen_beyond_loopback_without_authentication(no_server, host):
    error = CliRunner().invoke(command, ["--host", host]).exception
    assert isinstance(error, InputError) and "without authentication" in str(error)


@pytest.mark.parametrize("host", ["", "box", "127.0.0.1.example"])
def test_it_refuses_a_host_that_is_no_address(no_server, host):
    with pytest.raises(InputError, match="listens on an address"), embedded_broker(host=host):
        pass


@pytest.mark.parametrize(
    "spoil",
    [
        lambda config: config.pop("authorization"),
        lambda config: config["authorization"]["users"].clear(),
        lambda config: config["authorization"]["users"][1].pop("password"),
        lambda config: config["mqtt"].pop("tls"),
    ],
)
def test_it_refuses_a_provisioned_folder_that_has_lost_its_logins(no_server, tmp_path, spoil):
    provision(chain(), tmp_path)
    path = tmp_path / "broker/nats.conf"
    spoil(config := json.loads(path.read_text()))
    path.write_text(json.dumps(config))
    with pytest.raises(InputError, match="will not start"), embedded_broker(provisioned=tmp_path):
        pass


def test_a_folder_for_a_named_host_opens_mqtt_alone_to_the_network(no_server, tmp_path):
    provision(chain(), tmp_path, hosts=["box.example"])
    settings = embedded_settings(None, None, tmp_path)
    assert (settings["host"], settings["mqtt"]["host"], settings["mqtt"]["port"]) == (HOST, "0.0.0.0", 8883)
    assert len(settings["authorization"]["users"]) == 2 + 1 + len(chain().meters)
    assert "\nlistener 8883\n" in (tmp_path / "broker/mosquitto.conf").read_text()


def test_it_passes_on_complaints_and_stops_saying_that_a_hung_server_is_alive(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(server, "CHECK_EVERY_S", 0.1)
    provision(chain(), tmp_path, hosts=[HOST])
    after_hanging = []
    with embedded_broker(0, provisioned=tmp_path) as broker:
        (nats,) = psutil.Process(broker._keeper.pid).children()
        with socket.create_connection((HOST, broker.address.port)) as plain, pytest.raises(ssl.SSLError):
            ssl.create_default_context().wrap_socket(plain, server_hostname=HOST)  # which does not trust it
        deadline = time.monotonic() + 60

        def alive():
            assert time.monotonic() < deadline
            if nats.status() == psutil.STATUS_STOPPED:
                after_hanging.append(True)
            elif "TLS handshake error" in caplog.text:
                nats.suspend()
                while nats.status() != psutil.STATUS_STOPPED:
                    time.sleep(0.01)
                threading.Timer(1, nats.kill).start()

        with pytest.raises(FeederlensError, match="The broker stopped"):
            broker.wait(alive)
    assert not after_hanging
