"""A register that an earlier release stored must keep gateways in. Never regenerate these: add a folder.

Each was made for three meters. Then m2 was revoked, and m3 left the feeder. `m1` is what that gateway was
given. The keys and passwords were made for this test, and guard nothing.
"""

import json
import shutil
import tomllib
from pathlib import Path

import bcrypt
import pytest
from cryptography import x509

from feederlens.agents.provisioning.provision import provision
from tests.feeders import chain

STORED = sorted(Path(__file__).parent.glob("register-format-*/*"))


def login(folder):
    table = tomllib.loads((folder / "credentials.toml").read_text())
    return {key: value for key, value in table.items() if key not in ("publish", "subscribe")}


@pytest.mark.parametrize("stored", STORED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_stored_register_keeps_its_settings_secrets_and_revocations(stored, tmp_path):
    shutil.copytree(stored / "authority", tmp_path / "authority")
    before = json.loads((stored / "authority/register.json").read_text())["register"]

    done = provision(chain(4), tmp_path)

    assert (done.url, done.revoked) == ("mqtts://broker.example:8884", ("gateways/m2",))
    assert sorted(done.gateways) == ["head", "m1", "m3", "m4"]
    m1, m3, m4 = (tmp_path / "gateways" / name for name in ("m1", "m3", "m4"))
    assert login(m1) == login(stored / "m1")
    assert (m1 / "agent.env").read_text() == (stored / "m1/agent.env").read_text()
    assert (m4 / "ca.pem").read_text() == before["ca"]
    assert (tmp_path / "broker/server.key").read_text() == before["issued"]["broker"]["key"]
    if stored.name == "password":
        users = json.loads((tmp_path / "broker/nats.conf").read_text())["authorization"]["users"]
        (hashed,) = (each["password"] for each in users if each["user"] == login(m1)["user"])
        assert bcrypt.checkpw(login(m1)["password"].encode(), hashed.encode())
        assert login(m3)["password"] == before["issued"]["gateways/m3"]["password"]
    else:
        assert (m1 / "client.pem").read_text() == (stored / "m1/client.pem").read_text()
        ca = x509.load_pem_x509_certificate(before["ca"].encode())
        x509.load_pem_x509_certificate((m4 / "client.pem").read_bytes()).verify_directly_issued_by(ca)
        assert (m3 / "client.key").read_text() == before["issued"]["gateways/m3"]["key"]
        assert len(x509.load_pem_x509_crl((tmp_path / "broker/revoked.pem").read_bytes())) == 1  # m2's
