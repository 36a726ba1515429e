"""Brings the register up to date: what is missing is issued, and what exists is kept."""

from __future__ import annotations

import base64
import hashlib
import secrets
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path

import bcrypt

from feederlens.agents.provisioning.authority import Authority, expiry, new_key, serial
from feederlens.agents.provisioning.register import CA_KEY, PASSWORD, Issued, Register, write_private
from feederlens.agents.provisioning.users import BROKER, User, stem
from feederlens.errors import InputError, named, warn
from feederlens.formats.text import read_text

SECRET_BYTES = 24
# A password is 192 random bits, so a slow hash adds nothing but load on a broker that all call at once.
BCRYPT_ROUNDS = 4
PBKDF2_ROUNDS, SALT_BYTES = 101, 12  # as mosquitto_passwd has them
NOTICE = timedelta(days=365)  # before a certificate ends


class Issuer:
    def __init__(self, folder: Path, register: Register) -> None:
        self._folder = folder
        self._register = register

    @cached_property
    def _authority(self) -> Authority:
        """Opened only when there is something to sign, so that the key can be kept elsewhere."""
        path = self._folder / CA_KEY
        if not path.exists():
            if self._register.ca:
                raise InputError(f"This needs the CA's key. Put it back as {path}. Nothing was changed.")
            write_private(self._folder, CA_KEY, new_key(), durable=True)
        key = read_text(path)
        try:
            return Authority(key, self._register.ca)
        except ValueError:
            raise InputError(f"{path} is not this CA's key, as it was made. Nothing was changed.") from None

    def update(self, active: Sequence[User]) -> None:
        register = self._register
        register.ca = register.ca or self._authority.certificate
        if BROKER not in register.issued:
            key = new_key()
            certificate = self._authority.issue("feederlens broker", key, register.hosts)
            register.issued[BROKER] = Issued(BROKER, certificate=certificate, key=key)
        for user in active:
            if user.folder not in register.issued:
                register.issued[user.folder] = self._issue(user)
        in_use = {user.folder: register.issued[user.folder].certificate for user in active}
        valid = {f"{serial(each):x}" for each in in_use.values() if each}
        revoked = [each for each in register.serials if each not in valid]
        if revoked != register.revoked_serials or not register.revocation_list:
            register.revoked_serials = revoked
            register.revocation_list = self._authority.revocation_list(int(each, 16) for each in revoked)
        in_use[BROKER] = register.issued[BROKER].certificate
        soon = datetime.now(UTC) + NOTICE
        if ending := [folder for folder, each in in_use.items() if each and expiry(each) < soon]:
            warn(f"The certificates of {named(ending)} have less than a year left. Renew each with --renew.")

    def _issue(self, user: User) -> Issued:
        name = f"{stem(user.meter or user.folder)}-{secrets.token_hex(6)}"
        suffix = f":{secrets.token_hex(12)}"
        if self._register.login == PASSWORD:
            password = secrets.token_hex(SECRET_BYTES)
            for_nats = bcrypt.hashpw(password.encode(), bcrypt.gensalt(BCRYPT_ROUNDS, b"2a")).decode()
            return Issued(name, suffix, password, _mosquitto_hash(password), for_nats)
        key = new_key()
        certificate = self._authority.issue(name, key)
        self._register.serials.append(f"{serial(certificate):x}")
        return Issued(name, suffix, certificate=certificate, key=key)


def _mosquitto_hash(password: str) -> str:
    salt = secrets.token_bytes(SALT_BYTES)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, PBKDF2_ROUNDS)
    return f"$7${PBKDF2_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
