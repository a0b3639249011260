"""The host side of the Wi-Fi protocol, without socket I/O. See `trundle.link.wifi_protocol`."""

import hmac
import secrets
from collections.abc import Callable

from trundle.link import wifi_protocol as protocol
from trundle_tools.errors import UserError

GREETING_BYTES = len(protocol.GREETING) + protocol.IDENTITY_BYTES + protocol.NONCE_BYTES
# Maximum time between packets. Each packet costs the board CPU time, so this is longer than the
# heartbeat interval: heartbeats then replace the keepalives.
KEEPALIVE_INTERVAL_S = 0.06
_CONTROL_BYTES = bytes((protocol.TAKE_CONTROL, protocol.FRAME_ACK, protocol.KEEPALIVE))


def answer_greeting(greeting: bytes, get_key: Callable[[bytes], bytes]) -> tuple[bytes, bytes]:
    """Returns the response to `greeting`, and the proof expected from the board."""
    if not greeting.startswith(protocol.GREETING):
        raise UserError("what answers there is not a Trundle of this version: check the address")
    identity = greeting[len(protocol.GREETING) : -protocol.NONCE_BYTES]
    key, own_nonce = get_key(identity), secrets.token_bytes(protocol.NONCE_BYTES)
    nonces = greeting[-protocol.NONCE_BYTES :] + own_nonce
    own_proof, board_proof = (
        hmac.digest(key, role + nonces, "sha256") for role in (protocol.HOST_ROLE, protocol.BOARD_ROLE)
    )
    return own_nonce + own_proof, board_proof


class Channel:
    """Encodes keys and decodes output frames, after the handshake."""

    def __init__(self) -> None:
        self._unsent_keys, self._control_bytes, self._receive_buffer = b"", b"", b""
        # Key counts: sent, and read by the board (modulo 256).
        self._sent_key_count = self._read_key_count = 0
        self._unacked_frame_count = 0  # frames received and not yet acknowledged

    def queue_keys(self, keys: bytes) -> None:
        """Queue `keys`. A Ctrl-C is sent first, and discards the unsent keys before it."""
        _, ctrl_c, later_keys = keys.translate(None, _CONTROL_BYTES).rpartition(bytes([protocol.CTRL_C]))
        self._control_bytes += ctrl_c
        self._unsent_keys = later_keys if ctrl_c else self._unsent_keys + later_keys

    def take_control(self) -> None:
        """Make the robot stop if this connection is lost, even if no key has been sent."""
        self._control_bytes += bytes([protocol.TAKE_CONTROL])

    def queue_keepalive(self) -> None:
        self._control_bytes += bytes([protocol.KEEPALIVE])

    def pop_outgoing(self) -> bytes:
        window_size = protocol.MAX_UNREAD_KEYS - (self._sent_key_count - self._read_key_count) % 256
        keys, self._unsent_keys = self._unsent_keys[:window_size], self._unsent_keys[window_size:]
        self._sent_key_count += len(keys)
        data, self._control_bytes = self._control_bytes + keys, b""
        # A single acknowledgement waits for the next packet.
        if data or self._unacked_frame_count > 1:
            data = bytes([protocol.FRAME_ACK]) * self._unacked_frame_count + data
            self._unacked_frame_count = 0
        return data

    def decode_frames(self, data: bytes) -> bytes:
        """Returns the output from the frames that `data` completes."""
        self._receive_buffer += data
        output = b""
        while len(self._receive_buffer) >= protocol.HEADER_BYTES:
            end = protocol.HEADER_BYTES + int.from_bytes(self._receive_buffer[:2], "little")
            if len(self._receive_buffer) < end:
                break
            self._read_key_count = self._receive_buffer[2]
            output += self._receive_buffer[protocol.HEADER_BYTES : end]
            self._receive_buffer = self._receive_buffer[end:]
            self._unacked_frame_count += 1
        return output
