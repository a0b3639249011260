"""Authenticates clients by the shared key. No call blocks, so no client can stall the tick."""

import hashlib
import os
import select
import socket  # type: ignore[import-not-found,unused-ignore]
import time

from trundle.compat import TYPE_CHECKING, const
from trundle.link.wifi_protocol import BOARD_ROLE, GREETING, HOST_ROLE, NONCE_BYTES, PORT, PROOF_BYTES

if TYPE_CHECKING:
    from typing import Any

_MAX_PENDING_CLIENTS = const(2)  # a Pico W has five connections in all
_MAX_CONNECTIONS_PER_S = const(4)  # per address, so a client has 0.5 s before it can be evicted
_HANDSHAKE_TIMEOUT_MS = const(3000)
_HASH_BLOCK_BYTES = const(64)


def compute_hmac(key: bytes, message: bytes) -> bytes:
    """`key` must be at most 64 bytes long."""
    key += bytes(_HASH_BLOCK_BYTES - len(key))
    for pad in (0x36, 0x5C):
        message = hashlib.sha256(bytes(byte ^ pad for byte in key) + message).digest()
    return message


class _PendingClient:
    """A client that has been sent the greeting, and has not yet authenticated."""

    def __init__(self, connection: "Any") -> None:
        self.connection, self.accepted_ms = connection, time.ticks_ms()
        # Hashing in the time keeps nonces unique, even with a poor random source.
        seed = os.urandom(NONCE_BYTES) + time.ticks_us().to_bytes(4, "little")
        self.nonce = hashlib.sha256(seed).digest()[:NONCE_BYTES]
        self.response = bytearray(NONCE_BYTES + PROOF_BYTES)
        self.unfilled = memoryview(self.response)


class Listener:
    def __init__(self, identity: bytes, key: bytes) -> None:
        self._greeting, self._key = GREETING + identity, key
        self._server: Any = socket.socket()
        self._server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._server.bind(("0.0.0.0", PORT))
        self._server.listen(_MAX_PENDING_CLIENTS)
        self._server.setblocking(False)
        self._poller = select.poll()
        self._poller.register(self._server, select.POLLIN)
        self._pending_clients: list[_PendingClient] = []  # the oldest first
        # Connection count by address, in the current 1 s window.
        self._connection_counts: dict[str, int] = {}
        self._window_start_ms = time.ticks_ms()

    def poll_clients(self) -> "Any":
        """Returns the connection of a client that has just authenticated, or None."""
        for _ in self._poller.ipoll(0):
            self._accept_client()
        return self._poll_handshakes() if self._pending_clients else None

    def _poll_handshakes(self) -> "Any":
        for client in self._pending_clients:
            try:
                if self._verify_response(client):
                    self._pending_clients.remove(client)
                    return client.connection
            except OSError:
                self._drop_client(client)
        return None

    def _accept_client(self) -> None:
        connection, address = self._server.accept()
        if not 0 <= time.ticks_diff(time.ticks_ms(), self._window_start_ms) < 1000:
            self._connection_counts.clear()
            self._window_start_ms = time.ticks_ms()
        connection_count = self._connection_counts[address[0]] = self._connection_counts.get(address[0], 0) + 1
        if connection_count > _MAX_CONNECTIONS_PER_S:
            connection.close()
            return
        if len(self._pending_clients) == _MAX_PENDING_CLIENTS:
            self._drop_client(self._pending_clients[0])
        self._pending_clients.append(client := _PendingClient(connection))
        connection.setblocking(False)
        connection.write(self._greeting + client.nonce)

    def _verify_response(self, client: _PendingClient) -> bool:
        """True on success, False while the response is incomplete. Raises OSError on failure."""
        count = client.connection.readinto(client.unfilled)
        if count == 0 or time.ticks_diff(time.ticks_ms(), client.accepted_ms) > _HANDSHAKE_TIMEOUT_MS:
            raise OSError
        if count:
            client.unfilled = client.unfilled[count:]
        if len(client.unfilled):
            return False
        nonces, proof = client.nonce + client.response[:NONCE_BYTES], client.response[NONCE_BYTES:]
        # Compare every byte, so that the timing reveals nothing about the expected proof.
        if sum(actual ^ expected for actual, expected in zip(proof, compute_hmac(self._key, HOST_ROLE + nonces))):
            raise OSError
        client.connection.write(compute_hmac(self._key, BOARD_ROLE + nonces))
        return True

    def _drop_client(self, client: _PendingClient) -> None:
        self._pending_clients.remove(client)
        client.connection.close()
