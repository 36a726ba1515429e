from pathlib import Path

import pytest

from feederlens import FeederlensError
from feederlens.broker.embedded import nats_program
from feederlens.broker.embedded.nats_program import nats_server


@pytest.fixture
def packaged(monkeypatch):
    monkeypatch.setenv("PATH", "")
    return nats_server()


def installed(folder, says):
    folder.mkdir()
    (program := folder / "nats-server").write_text(f"#!/bin/sh\necho '{says}'\n")
    program.chmod(0o755)
    return str(program)


def test_the_system_s_own_comes_first_even_in_an_active_environment(packaged, tmp_path, monkeypatch):
    installed(tmp_path / "old", "nats-server: v2.9.10")
    own = installed(tmp_path / "new", "nats-server: v2.100.0")
    monkeypatch.setenv("PATH", f"{Path(packaged).parent}:{tmp_path / 'old'}:{tmp_path / 'new'}")
    assert nats_server() == own


@pytest.mark.parametrize("says", ["nats-server: v2.9.10", "no version"])
def test_one_that_is_too_old_is_passed_over(packaged, tmp_path, monkeypatch, says):
    installed(tmp_path / "bin", says)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    assert nats_server() == packaged
    monkeypatch.setattr(nats_program, "_packaged", lambda: None)
    with pytest.raises(FeederlensError, match=r"no nats-server 2\.15 or later"):
        nats_server()


def test_none_is_taken_from_the_working_folder(packaged, tmp_path, monkeypatch):
    installed(tmp_path / "here", "nats-server: v3.0.0")
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("PATH", ":.")
    assert nats_server() == packaged


def test_the_real_one_says_its_version(packaged):
    assert nats_program._version(packaged) >= (2, 15)
