"""A broker's URL, with the credentials for it."""

from __future__ import annotations

import ipaddress
import ssl
from dataclasses import dataclass, field, replace
from functools import cached_property
from urllib.parse import urlsplit

from feederlens.broker.credentials import Credentials
from feederlens.errors import InputError, quoted

PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    tls: bool = False
    credentials: Credentials = field(default_factory=Credentials)
    others: tuple[Address, ...] = ()  # further nodes of the same cluster

    def __post_init__(self) -> None:
        given = self.credentials
        if self.tls:
            return
        if given.ca or given.certificate:
            raise InputError(f"The credentials name a certificate, but {self} has no TLS. Use mqtts://.")
        if given.password and not (given.password_in_clear or is_loopback(self.host)):
            raise InputError(
                f"The password would go to {self} in clear. Use mqtts://, or on a network that you trust "
                "add password_in_clear = true to the credentials."
            )

    @cached_property
    def tls_context(self) -> ssl.SSLContext | None:
        """Made once, so that files which are replaced under a running agent cannot stop it."""
        return self.credentials.tls_context() if self.tls else None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def is_loopback(host: str) -> bool:
    """By the name alone: what another name resolves to can change."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def parse_url(url: str, credentials: Credentials | None = None) -> Address:
    """One URL, or those of a cluster's nodes with commas between."""
    if any(mark in url for mark in "@?#"):  # not echoed, as it may hold a password
        raise InputError(
            "A broker's URL cannot hold a user, a password or a query. "
            "Give mqtt://host:port, and a credentials file."
        )
    first, *others = (_node(each, credentials) for each in url.split(","))
    if any(each.tls != first.tls for each in others):
        raise InputError("A cluster's nodes must all be mqtts:// or all mqtt://, or a failure would end TLS.")
    return replace(first, others=tuple(others))


def _node(url: str, credentials: Credentials | None) -> Address:
    try:
        parts = urlsplit(url.strip())
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        pass
    else:
        if host and parts.scheme in PORTS and port != 0 and parts.path in ("", "/"):
            tls = parts.scheme == "mqtts"
            return Address(host, port or PORTS[parts.scheme], tls, credentials or Credentials())
    raise InputError(f"The broker {quoted(url)} must be given as mqtt://host:port or mqtts://host:port.")
