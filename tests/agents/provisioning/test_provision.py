"""The provisioned folder. What it allows on a broker is in test_access.py."""

import re
import shutil
import subprocess
from dataclasses import replace
from datetime import timedelta

import pytest
from click.testing import CliRunner

import feederlens
from feederlens import FeederlensWarning, InputError
from feederlens.agents.provisioning import authority
from feederlens.agents.provisioning.provision import provision
from feederlens.agents.runtime.credentials_file import read_credentials
from feederlens.cli.provision import command
from tests.feeders import feeder, line, meter

AWKWARD = [
    "a",
    "A",
    "a b",
    "a-b",
    "a/b",
    "..",
    ".",
    "../x",
    "#",
    "+",
    "%u",
    "'",
    '"',
    "\\",
    "a\nuser b",
    "\u00e9",
    "e\u0301",
]
AWKWARD += ["con", "-rf", "$(touch x)", "`touch x`", "x" * 300, "x" * 301, "operator", "@head", "a~1"]


def houses(*ids, **more):
    lines = [line(f"l{n}", "sub", f"b{n}", "a", 0.05 + 0.01j) for n in range(len(ids))]
    return feeder(lines, [meter(name, f"b{n}", "a", **more) for n, name in enumerate(ids)], name="elm")


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def secret(folder, user):
    found = read_credentials(folder / user / "credentials.toml")
    return found.password or found.key.read_text()


@pytest.mark.parametrize("login", ["password", "certificate"])
def test_any_id_stays_text_in_a_folder_of_its_own_that_only_its_owner_reads(tmp_path, login):
    site = tmp_path / "site"
    done = provision(houses(*AWKWARD), site, login=login)
    assert list(tmp_path.iterdir()) == [site]
    assert len({each.lower() for each in done.gateways.values()}) == len(AWKWARD) + 1
    assert done.gateways["a-b"] == "gateways/a-b"
    for name, folder in done.gateways.items():
        assert re.fullmatch(r"gateways/\w[\w~-]{0,60}", folder, re.ASCII)
        script = '. ./agent.env; printf %s "$METER"'
        assert subprocess.check_output(["sh", "-c", script], cwd=site / folder).decode() == name
    rows = (site / "broker/mosquitto.acl").read_text().splitlines()
    assert all(re.fullmatch(r"|# \S+|user [\w-]+|topic (read|write) [\w/%@:+-]+", row) for row in rows)
    assert len({row for row in rows if row.startswith("user ")}) == len(AWKWARD) + 3
    assert {path.stat().st_mode & 0o777 for path in site.rglob("*")} == {0o600, 0o700}


def test_a_folder_holds_no_secret_but_its_own_and_no_household_s_load(tmp_path):
    provision(houses("a", "b", load_w=1234.5), tmp_path)
    files = contents(tmp_path)

    def holders(text):
        return {name for name, data in files.items() if text.encode() in data}

    assert holders(secret(tmp_path, "gateways/a")) == {
        "gateways/a/credentials.toml",
        "authority/register.json",
    }
    assert holders((tmp_path / "authority/ca.key").read_text().split("\n")[1]) == {"authority/ca.key"}
    assert not holders("1234.5")


@pytest.mark.parametrize("login", ["password", "certificate"])
def test_a_changed_feeder_keeps_secrets_and_settings(tmp_path, login):
    provision(houses("a", "b"), tmp_path, hosts=["Box.example"], port=9, login=login, private=True)
    before, secrets = contents(tmp_path), [secret(tmp_path, each) for each in ("gateways/a", "gateways/b")]
    assert provision(houses("a", "b"), tmp_path).changed == ()
    shutil.rmtree(tmp_path / "gateways/a")
    assert provision(houses("a", "b"), tmp_path).changed == ("gateways/a",)
    assert contents(tmp_path) == before

    with pytest.warns(FeederlensWarning, match='no agent for "gateways/b"'):
        done = provision(houses("c", "a"), tmp_path)
    assert (done.url, set(done.gateways)) == ("mqtts://box.example:9", {"head", "a", "c"})
    assert "/b/" not in (tmp_path / "broker/mosquitto.acl").read_text()
    assert 'MODE="--private"' in (tmp_path / "gateways/c/agent.env").read_text()
    provision(houses("a", "b", "c"), tmp_path, hosts=["other.example"])
    assert [secret(tmp_path, each) for each in ("gateways/a", "gateways/b")] == secrets
    after = contents(tmp_path)
    assert all(after[name] == before[name] for name in ("authority/ca.key", "head/ca.pem"))
    assert after["broker/server.pem"] != before["broker/server.pem"]


def test_a_revoked_gateway_stays_out_until_it_is_renewed(tmp_path):
    street = houses("a", "b")
    provision(street, tmp_path)
    old = secret(tmp_path, "gateways/a")
    assert provision(street, tmp_path, revoke=["a"]).changed == ("broker",)
    assert provision(street, tmp_path).revoked == ("gateways/a",)
    assert not (tmp_path / "gateways/a/credentials.toml").exists()
    assert provision(street, tmp_path, renew=["gateways/a"]).changed == ("broker", "gateways/a")
    assert secret(tmp_path, "gateways/a") != old


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"revoke": ["head"]}, "could mean gateways/head or @head"),
        ({"revoke": ["aa"]}, 'Did you mean "a"'),
        ({"revoke": ["@broker"]}, "cannot be revoked"),
        ({"revoke": ["a"], "renew": ["a"]}, "both"),
        ({"revoke": ["a", "gateways/head", "@head", "@operator"]}, "every user"),
        ({"login": "certificate"}, "lock them all out"),
        ({"port": 0}, "from 1 to 65535"),
        *(
            ({"hosts": [host]}, "no scheme or port")
            for host in ("mqtts://a", "a:1", "a\nb", "0.0.0.0", "1.2.3")
        ),
    ],
)
def test_a_bad_request_changes_nothing(tmp_path, settings, cause):
    provision(houses("a"), tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=cause):
        provision(houses("a"), tmp_path, **settings)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "spoil", "cause"),
    [
        ("ca.key", None, "Put it back"),
        ("ca.key", lambda text: text[:99], "not this CA's key"),
        ("ca.key", lambda _: authority.new_key(), "not this CA's key"),
        ("register.json", None, "is not empty"),
        ("register.json", lambda text: text[:99], "damaged"),
        ("register.json", lambda text: text.replace("8883", "8884"), "damaged"),
        ("register.json", lambda text: text.replace('"format": 1', '"format": 2'), "newer feederlens"),
    ],
)
def test_a_lost_or_damaged_authority_is_never_written_over(tmp_path, name, spoil, cause):
    provision(houses("a"), tmp_path, login="certificate")
    path = tmp_path / "authority" / name
    path.write_text(spoil(path.read_text())) if spoil else path.unlink()
    before = contents(tmp_path)
    with pytest.raises(InputError, match=cause):
        provision(houses("a", "b"), tmp_path)
    assert contents(tmp_path) == before


def test_passwords_are_issued_with_the_ca_s_key_elsewhere_but_not_to_another_feeder(tmp_path):
    provision(houses("a"), tmp_path)
    (tmp_path / "authority/ca.key").unlink()
    assert "b" in provision(houses("a", "b"), tmp_path).gateways
    with pytest.raises(InputError, match='for the feeder "elm", not "oak"'):
        provision(replace(houses("a"), name="oak"), tmp_path)


def test_a_certificate_near_its_end_gives_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(authority, "LIFE", timedelta(days=300))
    with pytest.warns(FeederlensWarning, match='"broker" have less than a year'):
        provision(houses("a"), tmp_path)


def test_the_command_lists_what_changed_and_keeps_its_input(tmp_path):
    feederlens.write_feeder(tmp_path / "elm.toml", houses("no. 2"))
    site = ["--out", str(tmp_path / "site")]
    first, again = (CliRunner().invoke(command, [str(tmp_path / "elm.toml"), *site]) for _ in range(2))
    assert re.search(r'site/gateways/no-2~\w+\tmeter "no. 2"\n', first.stdout)
    assert (again.exit_code, again.stdout) == (0, "")
    refused = CliRunner().invoke(command, [str(tmp_path / "site/head/feeder.toml"), *site])
    assert "is an input too" in str(refused.exception)
