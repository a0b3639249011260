"""Sends the heartbeats that the firmware's heartbeat monitor expects."""

import contextlib
import threading
from collections.abc import Iterator

from trundle.link import heartbeat_monitor
from trundle_tools.device.link import Link, LinkError

HEARTBEAT, HALT, RESUME = (
    bytes([byte]) for byte in (heartbeat_monitor.HEARTBEAT, heartbeat_monitor.HALT, heartbeat_monitor.RESUME)
)
HEARTBEAT_INTERVAL_S = 0.05
# Control bytes of the REPL and of the heartbeat monitor, which are removed from keyboard input.
_CONTROL_BYTES = b"\x01\x02\x03\x04\x05" + HEARTBEAT + HALT + RESUME
_KEYS_PER_HEARTBEAT = 16


def interleave_heartbeats(keys: bytes) -> bytes:
    """Filter control bytes from `keys`, and insert heartbeats so that a long paste delays none."""
    keys = keys.translate(None, _CONTROL_BYTES)
    offsets = range(0, len(keys), _KEYS_PER_HEARTBEAT)
    return b"".join(HEARTBEAT + keys[offset : offset + _KEYS_PER_HEARTBEAT] for offset in offsets)


@contextlib.contextmanager
def send_heartbeats(link: Link) -> Iterator[None]:
    """Send heartbeats from a thread, so that a slow terminal or pipe cannot cause a timeout."""
    stop_event = threading.Event()

    def run_heartbeat_loop() -> None:
        # The thread that reads `link` gets its own LinkError.
        with contextlib.suppress(LinkError):
            while not stop_event.wait(HEARTBEAT_INTERVAL_S):
                link.send_bytes(HEARTBEAT)

    thread = threading.Thread(target=run_heartbeat_loop, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop_event.set()
        thread.join()
