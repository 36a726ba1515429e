"""The largest MQTT packet that is sent, and the largest that is read.

MQTT 3.1.1 allows a packet of 256 MB, and paho has no setting for less: it gathers each one whole. A broker
that was provisioned passes on nothing over `MOST_PACKET_BYTES`, but a home's own broker may. Once paho knows
a packet's length it asks its socket for all the rest, so the socket can refuse before any of it is held.
"""

from __future__ import annotations

import socket
import ssl

from feederlens.broker.failures import OversizedError

MOST_PACKET_BYTES = 2**20  # a message with its topic: NATS's default limit
MOST_READ_BYTES = 4 * MOST_PACKET_BYTES  # up to here, a message that is too large only costs itself


def limit_reads(sock: socket.socket) -> None:
    """Have this socket raise `OversizedError` when it is asked for more than `MOST_READ_BYTES` at once."""
    sock.__class__ = _LimitedTlsSocket if isinstance(sock, ssl.SSLSocket) else _LimitedSocket


def _allowed(size: int) -> int:
    if size > MOST_READ_BYTES:
        raise OversizedError(
            f"it passed on a message of over {MOST_READ_BYTES // 2**20} MiB; limit its packets to "
            f"{MOST_PACKET_BYTES} bytes, and clear that message if it is retained"
        )
    return size


class _LimitedSocket(socket.socket):
    __slots__ = ()

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        return super().recv(_allowed(size), flags)


class _LimitedTlsSocket(ssl.SSLSocket):
    def recv(self, buflen: int = 1024, flags: int = 0) -> bytes:
        return super().recv(_allowed(buflen), flags)
