"""Connects the board session, the hub and the server."""

import contextlib
import sys
import threading
import webbrowser
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from serial.tools import list_ports

from trundle_tools.device.link import Link, connect
from trundle_tools.device.ports import find_port
from trundle_tools.device.signals import treat_signals_as_interrupt
from trundle_tools.errors import UserError
from trundle_tools.view.hub import Hub
from trundle_tools.view.server import Server
from trundle_tools.view.session import Session

if TYPE_CHECKING:
    from trundle_tools.view.floor_map import FloorMap

Connector = Callable[[], contextlib.AbstractContextManager[Link]]


def create_board_connector(port: str | None) -> Connector:
    """Return a function that connects to the board on `port`, even after its port name changes.

    The board is matched by USB identity, so another device's port is never opened.
    """
    port_name = port or find_port()
    identity = _get_usb_identities().get(port_name)

    def connect_to_board() -> contextlib.AbstractContextManager[Link]:
        if identity is None:
            return connect(port_name)
        matching_ports = [
            device for device, device_identity in _get_usb_identities().items() if device_identity == identity
        ]
        if port_name in matching_ports or (len(matching_ports) == 1 and (port is None or identity[2])):
            return connect(port_name if port_name in matching_ports else matching_ports[0])
        raise UserError(f"the board that was on {port_name} is unplugged")

    return connect_to_board


def _get_usb_identities() -> dict[str, tuple[object, ...]]:
    usb_ports = (port for port in list_ports.comports() if port.vid is not None)
    return {port.device: (port.vid, port.pid, port.serial_number) for port in usb_ports}


def serve_view(connect_board: Connector, script: Path | None, floor_map: "FloorMap | None", open_browser: bool) -> None:
    """Serve the page until Ctrl-C."""
    session = Session(connect_board, lambda event: server.publish_event(event), reset=script is not None)
    server: Server = Server(Hub(session.submit_action, script, floor_map))

    def announce_address() -> None:
        print("Open that address to watch and drive. Ctrl-C ends it.", file=sys.stderr)
        # Use a thread, because `webbrowser.open` blocks with some browsers.
        if open_browser:
            threading.Thread(target=webbrowser.open, args=(server.address,), daemon=True).start()

    with contextlib.suppress(KeyboardInterrupt), treat_signals_as_interrupt(), server.run_in_thread():
        print(server.address, flush=True)
        session.serve_forever(announce_address)
