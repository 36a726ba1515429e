"""The broker's folder, for Mosquitto and for NATS. Paths in it are relative, so that it can be moved."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from feederlens.agents.provisioning.register import PASSWORD, Register
from feederlens.agents.provisioning.user_files import broker_url
from feederlens.agents.provisioning.users import BROKER, User
from feederlens.broker.address import is_loopback
from feederlens.broker.embedded.nats_config import CONFIG, HOST, nats_settings
from feederlens.broker.size_limit import MOST_PACKET_BYTES

STATE = "state"  # the one folder that a broker writes
# For each client. Mosquitto drops the rest without a word, and by default keeps only 1,000 messages.
QUEUED_MESSAGES, QUEUED_BYTES = 10_000, 32 * 2**20
HANDSHAKE_S = 20  # NATS allows 2 s by default: too little for a poor link, or for all calling at once
EVERY_INTERFACE = "0.0.0.0"


def broker_files(register: Register, users: Sequence[User]) -> dict[str, str]:
    own = register.issued[BROKER]
    logins = [register.issued[user.folder] for user in users]
    return {
        "ca.pem": register.ca,
        "server.pem": own.certificate,
        "server.key": own.key,
        "revoked.pem": register.revocation_list,
        "mosquitto.conf": _mosquitto(register),
        "mosquitto.acl": "\n".join(_rules(register, user) for user in users),
        "mosquitto.passwd": "".join(f"{x.name}:{x.mosquitto_hash}\n" for x in logins if x.password),
        CONFIG: json.dumps(_nats(register, users), indent=1) + "\n",
    }


def _bound(register: Register) -> str | None:
    """The address to listen on: loopback for a broker with no other name, else None for all."""
    if not all(map(is_loopback, register.hosts)):
        return None
    return HOST if register.hosts[0] == "localhost" else register.hosts[0]


def _mosquitto(register: Register) -> str:
    by_certificate = ["require_certificate true", "use_identity_as_username true", "crlfile revoked.pem"]
    rows = [
        "# Written by feederlens provision, which will write over it. Run mosquitto in this folder.",
        "allow_anonymous false",
        "acl_file mosquitto.acl",
        "check_retain_source true",
        f"max_packet_size {MOST_PACKET_BYTES}",
        f"max_queued_messages {QUEUED_MESSAGES}",
        f"max_queued_bytes {QUEUED_BYTES}",
        "set_tcp_nodelay true",
        "persistence true",
        f"persistence_location {STATE}/",
        "persistent_client_expiration 1d",
        f"listener {register.port} {_bound(register) or ''}".rstrip(),
        "certfile server.pem",
        "keyfile server.key",
        "cafile ca.pem",
        "tls_version tlsv1.2",
        *(["password_file mosquitto.passwd"] if register.login == PASSWORD else by_certificate),
    ]
    return "\n".join(rows) + "\n"


def _rules(register: Register, user: User) -> str:
    """Only `topic` rows: in a `pattern`, the %c of an escaped id would stand for the client's id."""
    rows = [f"# {user.folder}", f"user {register.issued[user.folder].name}"]
    rows += [f"topic write {each}" for each in user.publish]
    rows += [f"topic read {each}" for each in user.subscribe]
    return "\n".join(rows) + "\n"


def _nats(register: Register, users: Sequence[User]) -> dict[str, Any]:
    settings = nats_settings(_bound(register) or EVERY_INTERFACE, register.port, STATE)
    tls = {"cert_file": "server.pem", "key_file": "server.key", "timeout": HANDSHAKE_S}
    by_certificate = {} if register.login == PASSWORD else {"ca_file": "ca.pem", "verify_and_map": True}
    settings["mqtt"] |= {"tls": tls | by_certificate, "authorization": {"timeout": HANDSHAKE_S}}
    settings["client_advertise"] = broker_url(register).removeprefix("mqtts://")
    return settings | {"authorization": {"users": [_nats_user(register, user) for user in users]}}


def _nats_user(register: Register, user: User) -> dict[str, Any]:
    own = register.issued[user.folder]
    login = {"user": own.name, "password": own.nats_hash} if own.password else {"user": f"CN={own.name}"}
    permissions = {"publish": _subjects(user.publish), "subscribe": _subjects(user.subscribe)}
    # NATS's own protocol would reach the streams that hold everyone's messages.
    return login | {"allowed_connection_types": ["MQTT"], "permissions": permissions}


def _subjects(filters: Sequence[str]) -> dict[str, list[str]]:
    subjects = [each.replace("/", ".").replace("+", "*") for each in filters]
    return {"allow": subjects} if subjects else {"deny": [">"]}  # to NATS, an empty list allows all
