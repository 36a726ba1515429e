"""What a client proves itself with, and whom it trusts."""

from __future__ import annotations

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from feederlens.errors import InputError


@dataclass(frozen=True)
class Credentials:
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    certificate: Path | None = None
    key: Path | None = None
    ca: Path | None = None  # None trusts what the system trusts
    password_in_clear: bool = False  # allows mqtt:// beyond loopback
    # A broker evicts the older of two clients with one id, whoever they are. This makes ours secret.
    client_id_suffix: str = field(default="", repr=False)
    # Filters that the broker's rules allow, where known: a broker may enforce them without a word.
    publish: tuple[str, ...] | None = field(default=None, repr=False)
    subscribe: tuple[str, ...] | None = field(default=None, repr=False)

    def tls_context(self) -> ssl.SSLContext:
        """It verifies the broker's chain and host name, and there is no way to ask it not to."""

        def locked() -> NoReturn:  # OpenSSL would otherwise wait at a terminal
            raise InputError(f"{self.key} has a pass phrase, which an unattended agent cannot type.")

        try:
            context = ssl.create_default_context(cafile=self.ca)
        except OSError:
            raise InputError(f"{self.ca} must hold a CA's certificate, as PEM.") from None
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        if self.certificate:
            try:
                context.load_cert_chain(self.certificate, self.key, locked)
            except OSError:
                raise InputError(
                    f"{self.certificate} and {self.key} must be a certificate and its own key, as PEM."
                ) from None
        return context
