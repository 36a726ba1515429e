"""deploy/install.sh, into a root of its own. A user other than root needs fakeroot."""

import os
import subprocess

import pytest

from feederlens.agents.provisioning.provision import provision
from feederlens.agents.runtime.credentials_file import read_credentials
from tests.brokers import DEPLOY
from tests.feeders import chain


@pytest.fixture
def install(tmp_path):
    provision(chain(), tmp_path / "the site", login="certificate", revoke=["m2"])
    (tmp_path / "root").mkdir()

    def install(service, folder):
        command = [*([] if os.geteuid() == 0 else ["fakeroot"]), "sh", DEPLOY / "install.sh", service]
        environment = os.environ | {"ROOT": str(tmp_path / "root")}
        return subprocess.run(
            [*command, tmp_path / "the site" / folder], env=environment, capture_output=True
        )

    return install


@pytest.mark.parametrize(
    ("service", "folder"),
    [("meter", "gateways/m1"), ("head", "head"), ("broker", "broker"), ("mosquitto", "broker")],
)
def test_it_puts_a_folder_where_the_unit_looks_and_no_other_user_can(install, tmp_path, service, folder):
    assert [install(service, folder).returncode for _ in range(2)] == [0, 0]
    unit = (tmp_path / f"root/etc/systemd/system/feederlens-{service}.service").read_text()
    target = tmp_path / "root" / unit.split("WorkingDirectory=/")[1].split()[0]
    assert {x.name for x in target.iterdir()} == {x.name for x in (tmp_path / "the site" / folder).iterdir()}
    assert {path.stat().st_mode & 0o777 for path in [target, *target.iterdir()]} == {0o750, 0o640}
    if folder != "broker":
        assert read_credentials(target / "credentials.toml").key == target / "client.key"


@pytest.mark.parametrize(
    ("service", "folder"),
    [("meter", "head"), ("meter", "gateways/m2"), ("head", "gateways/head"), ("broker", "authority")],
)
def test_it_refuses_another_part_s_folder(install, tmp_path, service, folder):
    refused = install(service, folder)
    assert refused.returncode == 2 and b"is not a provisioned folder" in refused.stderr
    assert not list((tmp_path / "root").iterdir())
