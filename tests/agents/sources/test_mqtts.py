"""An `mqtts://` source on a Mosquitto that wants a login."""

import asyncio
import json
import tomllib

import pytest

from feederlens.agents.provisioning.provision import provision
from feederlens.agents.runtime.credentials_file import broker_address
from feederlens.agents.runtime.runner import alongside
from feederlens.broker.client import Client
from tests.brokers import HOST, free_port, provisioned_broker, publish
from tests.feeders import chain
from tests.meters import first_reading, logged, same

TOPIC = "feederlens/v1/test/m1/intervals"  # one that the rules let a gateway write and the operator read
SHELLY = {"voltage": 236.1, "act_power": -1200}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    provision(chain(1), folder, hosts=[HOST], port=free_port())
    with provisioned_broker("mosquitto", folder).running() as broker:
        yield folder, broker


def login(folder):
    table = tomllib.loads((folder / "credentials.toml").read_text())
    return {key: table[key] for key in ("user", "password")}


def source(broker, path, **keys):
    path.touch(0o600)
    path.write_text("format = 1\n" + "".join(f"{key} = '{value}'\n" for key, value in keys.items()))
    return f"{broker.url}/{TOPIC}?map=shelly&tick=1&credentials={path}"


async def test_a_meter_is_read_with_a_password_over_tls(site, tmp_path):
    folder, broker = site
    ca = folder / "broker/ca.pem"

    async def device():
        async with Client(
            broker_address(broker.url, folder / "gateways/m1/credentials.toml"), "meter"
        ) as client:
            while True:
                await publish(client, TOPIC, json.dumps(SHELLY).encode())
                await asyncio.sleep(0.1)

    text = source(broker, tmp_path / "login.toml", **login(folder / "operator"), ca=ca)
    async with alongside(device()):
        found = await first_reading(text, meter="1")
    same(found[:2, 0], [236.1, -1200])


@pytest.mark.parametrize(
    ("wrong", "said"), [("password", "it refused the login"), ("ca", "its certificate is not trusted")]
)
async def test_a_wrong_password_or_an_unknown_broker_is_named_and_no_secret_logged(
    site, tmp_path, caplog, wrong, said
):
    folder, broker = site
    keys = login(folder / "operator") | {"ca": folder / "broker/ca.pem"}
    if wrong == "password":
        keys["password"] = "not-the-password"
    else:
        del keys["ca"]
    await logged(source(broker, tmp_path / "login.toml", **keys), caplog, "Trying again")
    assert said in caplog.text
    assert keys["password"] not in caplog.text
