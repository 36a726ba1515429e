"""Where the dashboard listens, and who may use it."""

from __future__ import annotations

import hmac
import re
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from feederlens.broker.address import is_loopback
from feederlens.errors import InputError, quoted
from feederlens.formats.text import PathLike, read_text

LOOPBACK = "127.0.0.1"
DEFAULT_LISTEN = f"{LOOPBACK}:8750"
LEAST_TOKEN_LENGTH = 16  # nothing slows a guesser down, so the length must
TOKEN = re.compile(r"[!-~]+")  # what a header can carry


@dataclass(frozen=True)
class Access:
    host: str
    port: int
    token: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.token is None and not is_loopback(self.host):
            raise InputError(
                f"On {quoted(self.host)} other machines could reach the dashboard, so it needs a token. "
                f"Give --token-file, or listen on {LOOPBACK}."
            )

    def answers_to(self, host_header: str) -> bool:
        """Another site can point a name of its own at loopback, but that gains it no token."""
        if self.token is not None:
            return True
        try:
            return is_loopback(urlsplit(f"//{host_header}").hostname or "") and "@" not in host_header
        except ValueError:
            return False

    def admits(self, authorization_header: str) -> bool:
        if self.token is None:
            return True
        scheme, _, given = authorization_header.partition(" ")
        same = hmac.compare_digest(given.strip().encode(errors="replace"), self.token.encode())
        return scheme.lower() == "bearer" and same

    def url(self, port: int) -> str:
        host = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def read_access(listen: str = DEFAULT_LISTEN, token_file: PathLike | None = None) -> Access:
    """`listen` is HOST:PORT, or a port of loopback. Port 0 takes a free one."""
    text = listen.strip()
    try:
        parts = urlsplit(f"//{LOOPBACK}:{text}" if text.isdigit() else f"//{text}")
        host, port = parts.hostname, parts.port
        plain = not (parts.path or parts.query or parts.fragment or "@" in text)
        (host or "").encode("idna")
    except ValueError:
        host, port, plain = None, None, False
    if not host or port is None or not plain:
        raise InputError(
            f"The address {quoted(listen)} must be given as HOST:PORT, such as {DEFAULT_LISTEN}."
        )
    return Access(host, port, None if token_file is None else _read_token(token_file))


def _read_token(path: PathLike) -> str:
    token = read_text(path).strip()
    if len(token) < LEAST_TOKEN_LENGTH or not TOKEN.fullmatch(token):
        raise InputError(
            f"{path} must hold a token alone: at least {LEAST_TOKEN_LENGTH} ASCII letters, digits or "
            "signs, with no space. `openssl rand -hex 24` makes one."
        )
    return token
