"""Why there is no connection to a broker, in words that a user can act on. "It" is the broker."""

from __future__ import annotations

import ssl

from paho.mqtt.reasoncodes import ReasonCode

from feederlens.broker.address import Address

_LOGIN_REFUSED = (134, 135)  # MQTT's codes for a bad user or password, and for not authorised
_OUT_OF_DATE = (9, 10)  # OpenSSL's codes for a certificate not yet valid, and for one expired
_WRONG_NAME = (62, 64)  # for another host name, and another address


class NoConnectionError(Exception):
    """A connection could not be made, or has ended."""


class TurnedAwayError(NoConnectionError):
    """The broker is there, and would not have us."""


class OversizedError(NoConnectionError):
    """We hung up, as the broker began a packet too large to read."""


def not_reached(error: OSError, address: Address) -> NoConnectionError:
    """TCP or TLS failed."""
    text = str(error)
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code in _WRONG_NAME:
            text = f"its certificate is not for {address.host}; use the name that it was made for"
        elif error.verify_code in _OUT_OF_DATE:
            text = f"its {error.verify_message}; check this machine's clock"
        else:
            trusted = address.credentials.ca or "this system's CAs"
            text = f"its certificate is not trusted by {trusted}: {error.verify_message}"
    elif isinstance(error, ssl.SSLError):
        text = f"TLS failed with {error.reason}; check that it uses TLS, and any client certificate"
    return NoConnectionError(text)


def closed_at_once(address: Address) -> TurnedAwayError:
    """TLS 1.3 turns a client away only after its side of the handshake is done."""
    if not address.tls:
        cause = "it may want mqtts://, or have this client already"
    elif address.credentials.certificate:
        cause = "the client certificate may be revoked, or another CA's"
    else:
        cause = "it may want a client certificate"
    return TurnedAwayError(f"it closed the connection at once; {cause}")


def refused(code: ReasonCode, address: Address) -> TurnedAwayError:
    """It answered the login with this code."""
    if code.value not in _LOGIN_REFUSED:
        return TurnedAwayError(f"it refused the connection: {code}")
    if address.credentials.user or address.credentials.certificate:
        return TurnedAwayError(
            "it refused the login; the credentials may be wrong, revoked, or newer than its rules"
        )
    return TurnedAwayError("it refused the login; it needs credentials")


def no_answer(within_s: float) -> NoConnectionError:
    return NoConnectionError(f"it did not answer within {within_s:g} s")


def garbled(error: Exception) -> NoConnectionError:
    return NoConnectionError(f"it sent something that is not MQTT 3.1.1: {error}")
