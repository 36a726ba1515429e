"""Who may use the dashboard's server. Every server here listens on loopback."""

import asyncio
import logging
import socket

import aiohttp
import pytest

from feederlens.dashboard.access import Access, read_access
from feederlens.dashboard.server import serving
from feederlens.errors import FeederlensError, InputError

TOKEN = "correct-horse-battery-staple"
OPEN, GUARDED = Access("127.0.0.1", 0), Access("127.0.0.1", 0, TOKEN)
ROUTES = {"/health": lambda: (200, "text/plain", b"ok"), "/metrics": lambda: (200, "text/plain", b"n 1")}


class Source:
    def __init__(self):
        self.asked = []

    def feeder(self):
        return {"name": "elm"}

    def state(self):
        return {"time": None}

    def whatif(self, request):
        self.asked.append(request)
        return {"errors": ["no."]} if request == b"bad" else {"voltage_v": [[230]]}


async def fetch(access, path, method="GET", source=None, **options):
    async with (
        serving(access, source or Source(), ROUTES) as url,
        aiohttp.ClientSession() as client,
        client.request(method, url + path, **options) as reply,
    ):
        return reply.status, reply.headers, await reply.text()


@pytest.mark.parametrize("listen", ["0.0.0.0:8750", "[::]:8750", "192.0.2.1:8750", "localhost.example:80"])
def test_beyond_loopback_is_refused_without_a_token_before_anything_listens(listen, tmp_path):
    with pytest.raises(InputError, match="needs a token"):
        read_access(listen)
    (tmp_path / "token").write_bytes(b"\xef\xbb\xbf" + TOKEN.encode() + b"\r\n")
    access = read_access(listen, tmp_path / "token")
    assert access.token == TOKEN
    assert TOKEN not in repr(access)


def test_addresses_and_tokens_are_read_or_refused_in_words(tmp_path):
    assert read_access() == Access("127.0.0.1", 8750)
    assert read_access("9000") == Access("127.0.0.1", 9000)
    assert read_access("[::1]:0").url(81) == "http://[::1]:81/"
    for listen in ("", "localhost", ":80", "127.0.0.1:99999", "http://127.0.0.1:80", "a@127.0.0.1:80"):
        with pytest.raises(InputError, match="HOST:PORT"):
            read_access(listen)
    for text in ("", "short", f"{TOKEN} and more"):
        (tmp_path / "token").write_text(text)
        with pytest.raises(InputError, match="must hold a token alone") as refusal:
            read_access("0", tmp_path / "token")
        assert TOKEN not in str(refusal.value)


async def test_the_token_guards_all_that_tells_of_the_feeder():
    for path in ("api/v1/state", "api/v1/feeder", "metrics", f"api/v1/state?token={TOKEN}"):
        assert (await fetch(GUARDED, path))[0] == 401
        assert (await fetch(GUARDED, path, headers={"Authorization": f"Bearer {TOKEN}é"}))[0] == 401
        assert (await fetch(GUARDED, path, headers={"Authorization": f"Bearer {TOKEN}"}))[0] == 200
    assert (await fetch(GUARDED, "api/v1/whatif", "POST", json={}))[0] == 401
    assert [(await fetch(GUARDED, path))[0] for path in ("", "health")] == [200, 200]


async def test_other_sites_cannot_read_drive_or_frame_it():
    source = Source()
    assert (await fetch(OPEN, "api/v1/state", headers={"Host": "rebound.example:8750"}))[0] == 421
    assert (await fetch(OPEN, "api/v1/state", headers={"Host": "localhost:9000"}))[
        0
    ] == 200  # as through a tunnel
    for origin in ("http://other.example", "null", "http://127.0.0.1:1"):
        assert (await fetch(OPEN, "api/v1/whatif", "POST", source, json={}, headers={"Origin": origin}))[
            0
        ] == 403
    assert (await fetch(OPEN, "api/v1/whatif", "POST", source, data="{}"))[0] == 415
    assert not source.asked
    for path, method in (("", "GET"), ("nothing", "GET"), ("api/v1/whatif", "OPTIONS")):
        headers = (await fetch(OPEN, path, method))[1]
        assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]
        assert not [name for name in headers if name.lower().startswith("access-control")]


async def test_a_bad_request_gets_its_status_and_a_reason():
    as_json = {"headers": {"Content-Type": "application/json"}}
    assert (await fetch(OPEN, "api/v1/whatif", "POST", data=b"bad", **as_json))[::2] == (
        422,
        '{"format":1,"errors":["no."]}',
    )
    assert (await fetch(OPEN, "api/v1/whatif", "POST", data=b" " * 70_000, **as_json))[0] == 413
    assert (await fetch(OPEN, "static/..%2Fserver.py"))[0] == 404


async def test_the_token_stays_out_of_the_log_even_in_a_malformed_request(caplog):
    with caplog.at_level(logging.DEBUG):
        async with serving(GUARDED, Source()) as url:
            reader, writer = await asyncio.open_connection("127.0.0.1", int(url.split(":")[2][:-1]))
            writer.write(f"GET / HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\0\r\n\r\n".encode())
            assert b" 400 " in await reader.readline()
            writer.close()
    assert TOKEN not in caplog.text


async def test_a_port_in_use_is_a_failure_unless_any_port_will_do():
    async def address(port, **options):
        async with serving(Access("127.0.0.1", port), Source(), **options) as url:
            return url

    with socket.create_server(("127.0.0.1", 0)) as ours:
        port = ours.getsockname()[1]
        with pytest.raises(FeederlensError, match="already in use"):
            await address(port)
        assert f":{port}/" not in await address(port, or_any_port=True)
