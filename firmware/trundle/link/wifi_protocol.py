"""The TCP protocol between a board and its host.

The board sends GREETING, its identity and a nonce. The host replies with its own nonce and its
proof, and then the board sends its proof. A proof is the HMAC-SHA256 of the sender's role and both
nonces, the board's first.

The board then sends frames: a 2-byte little-endian length, the number of keys read (modulo 256),
and the output. The host sends keys, and three control bytes that never occur in UTF-8.
"""

from trundle.compat import const

SETTINGS_FILE, FORMAT = "wifi.json", 1
PORT = const(7117)
GREETING = b"trundle1"
HOST_ROLE, BOARD_ROLE = b"computer", b"board"
IDENTITY_BYTES = const(8)
NONCE_BYTES = const(16)
PROOF_BYTES = const(32)

HEADER_BYTES = const(3)
TAKE_CONTROL = const(0xFD)  # makes motion depend on this connection, as any key does
FRAME_ACK = const(0xFE)
KEEPALIVE = const(0xFF)
CTRL_C = const(3)  # not counted as a key; discards the unread keys
MAX_UNREAD_KEYS = const(192)
