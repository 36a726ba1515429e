import traceback

import pytest

from feederlens import FeederlensWarning, InputError
from feederlens.agents.provisioning.provision import provision
from feederlens.agents.runtime.credentials_file import broker_address, read_credentials
from tests.feeders import chain

LOGIN = 'format = 1\nuser = "me"\npassword = " s3cret é "\n'


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8", mode=0o600):
        path = tmp_path / "credentials.toml"
        path.write_bytes(text.encode(encoding))
        path.chmod(mode)
        return path

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_is_read_exactly_and_never_shown(write, encoding):
    address = broker_address("mqtts://box", write(LOGIN.replace("\n", "\r\n"), encoding))
    assert (address.credentials.user, address.credentials.password) == ("me", " s3cret é ")
    assert "s3cret" not in f"{address} {address!r}"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("format = 1\npassword = s3cret", "toml:2 is not valid TOML"),
        ('format = 1\npassword = "s3cret\\q"', "is not valid TOML"),
        ('format = 1\nuser = "me"\npassword = ["s3cret"]', "password must be some text"),
        ('format = 1\npassword = "s3cret"', "password needs user"),
        ('format = 1\npasword = "s3cret"', 'Did you mean "password"'),
        ("format = 1\ns3cret = 1", "Key number 2"),
        ('format = "s3cret"', "format = 1"),
        ("format = 2", "needs a newer feederlens"),
        ('format = 1\nkey = "s3cret"\ncertificate = "credentials.toml"', "key names no file"),
        ('format = 1\nca = "credentials.toml"', "must hold a CA's certificate"),
        ('format = 1\npassword_in_clear = "s3cret"', "true or false"),
    ],
)
def test_a_bad_file_is_refused_by_its_cause_and_without_its_values(write, text, cause):
    with pytest.raises(InputError, match=cause) as error:
        read_credentials(write(text))
    assert "s3cret" not in "".join(traceback.format_exception(error.value))


def test_a_secret_that_all_can_read_gives_a_warning(write, recwarn):
    read_credentials(write(LOGIN, mode=0o640))
    assert not recwarn
    with pytest.warns(FeederlensWarning, match="chmod 600"):
        read_credentials(write(LOGIN, mode=0o644))


@pytest.mark.parametrize("host", ["box", "localhost.example", "127.0.0.1.example", "192.0.2.1", "[::]"])
def test_a_password_goes_in_clear_beyond_loopback_only_if_the_file_says_so(write, host):
    with pytest.raises(InputError, match="in clear"):
        broker_address(f"mqtt://{host}", write(LOGIN))
    assert broker_address(f"mqtt://{host}", write(f"{LOGIN}password_in_clear = true")).credentials.password
    assert broker_address("mqtt://[::1]", write(LOGIN)).credentials.password


def test_certificates_need_tls_and_their_own_key(write, tmp_path):
    provision(chain(), tmp_path / "site", login="certificate")
    text = 'format = 1\ncertificate = "site/head/client.pem"\nkey = "site/{}/client.key"'
    with pytest.raises(InputError, match="Use mqtts://"):
        broker_address("mqtt://localhost", write(text.format("head")))
    with pytest.raises(InputError, match="its own key"):
        read_credentials(write(text.format("operator")))
