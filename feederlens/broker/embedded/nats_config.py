"""What a NATS server is told. Its configuration may be JSON, and ours is."""

from __future__ import annotations

import ipaddress
import json
import os
from pathlib import Path
from typing import Any

from feederlens.broker.address import is_loopback, parse_url
from feederlens.errors import InputError, quoted

CONFIG = "nats.conf"
HOST = "127.0.0.1"  # NATS binds every interface unless told
ANY_PORT = -1
REDELIVERY = "5s"  # the default of 30 s outlasts an agent's patience
IN_FLIGHT = 32  # for each subscription. A client may have 65,535 in all, so the default allows it only 63


def nats_settings(host: str, port: int, store: str) -> dict[str, Any]:
    """With no login. The port for NATS's own protocol cannot be switched off, so it stays on loopback."""
    return {
        "server_name": "feederlens",
        "host": HOST,
        "port": ANY_PORT,
        # Each subscription at QoS 1 is a consumer, and the default allows only 1,000 in all.
        "jetstream": {"store_dir": store, "limits": {"default_max_consumers": -1}},
        "mqtt": {
            "host": host,
            "port": port,
            "ack_wait": REDELIVERY,
            "max_ack_pending": IN_FLIGHT,
            "consumer_memory_storage": True,
        },
    }


def embedded_settings(host: str | None, port: int | None, provisioned: Path | None) -> dict[str, Any]:
    """They let nobody in from beyond loopback without TLS and a login. The store is still to be set."""
    settings = nats_settings(HOST, ANY_PORT, "")
    if provisioned is not None:
        _secure(settings, provisioned)
    mqtt = settings["mqtt"]
    mqtt["host"] = _address(mqtt["host"] if host is None else host)
    mqtt["port"] = mqtt["port"] if port is None else port or ANY_PORT
    if provisioned is None and not is_loopback(mqtt["host"]):
        raise InputError(
            f"The broker will not listen on {mqtt['host']} without authentication. "
            "Make a folder with feederlens provision, and give it as --provisioned."
        )
    return settings


def _address(host: str) -> str:
    try:
        return HOST if host.lower() == "localhost" else str(ipaddress.ip_address(host))
    except ValueError:
        raise InputError(f"The broker listens on an address such as {HOST}, not on {quoted(host)}.") from None


def _secure(settings: dict[str, Any], provisioned: Path) -> None:
    """Take only the listener, its TLS and the users, so that no other key can open a way round them."""
    path = provisioned / "broker" / CONFIG
    path = path if os.access(path, os.F_OK) else provisioned / CONFIG
    try:
        given = json.loads(path.read_bytes())
        mqtt, users = given["mqtt"], given["authorization"]["users"]
        tls, listener = mqtt["tls"], {"host": str(mqtt["host"]), "port": int(mqtt["port"])}
        files = ["cert_file", "key_file", *(["ca_file"] if "ca_file" in tls else [])]
        tls |= {key: str(path.absolute().parent / tls[key]) for key in files}
        by_certificate = tls.get("verify_and_map") is True and "ca_file" in tls
        guarded = bool(users) and all(by_certificate or user.get("password") for user in users)
        listener |= {"tls": tls, "authorization": {"timeout": mqtt["authorization"]["timeout"]}}
        parse_url(f"mqtts://{given['client_advertise']}")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. feederlens provision makes it.") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        guarded = False
    if not guarded:
        raise InputError(
            f"{path} is not as feederlens provision wrote it, with TLS and a login for every user, "
            "so the broker will not start. Run provision again."
        )
    settings["mqtt"] |= listener
    settings |= {"authorization": {"users": users}, "client_advertise": given["client_advertise"]}
