"""Finds a board's serial port, and diagnoses a port that fails to open."""

import errno
import os
import re

import serial
from serial.tools import list_ports

from trundle_tools.errors import UserError

_BUSY_MESSAGE = "{port} is in use by another program: close Thonny, mpremote or any serial monitor, then try again"
_HOST_PATTERN = re.compile(r"(?:wifi:?/?)?((?:[\d.]+\.\d+|[\w-]+\.local)(?::\d+)?)", re.IGNORECASE)


def find_port() -> str:
    """Return the only USB serial port. With several, a guess could interrupt another device."""
    usb_ports = sorted(port for port in list_ports.comports() if port.vid is not None)
    if not usb_ports:
        raise UserError(
            "no board found: plug it in with a USB cable that carries data, not only power. "
            "If it shows up as a drive named RPI-RP2 or RP2350, it has no MicroPython yet: "
            "get it from micropython.org/download"
        )
    if len(usb_ports) > 1:
        choices = "".join(f"\n  --port {port.device}  ({port.description})" for port in usb_ports)
        raise UserError(f"there are several USB serial ports, so name your board's:{choices}")
    return usb_ports[0].device


def diagnose_open_failure(port: str) -> UserError:
    """Reopen `port` to find the cause, because mpremote discards the original error."""
    if host := _HOST_PATTERN.fullmatch(port):
        return UserError(f"{port} is not a serial port. For Wi-Fi, give --port wifi://{host[1]}")
    try:
        serial.serial_for_url(port, baudrate=115200, exclusive=True).close()
    except OSError as error:
        return UserError(_describe_open_error(port, error))
    return UserError(_BUSY_MESSAGE.format(port=port))


def _describe_open_error(port: str, error: OSError) -> str:
    # On Windows pyserial gives no errno, and a busy port is "access denied".
    if error.errno in (errno.EBUSY, errno.EAGAIN) or "PermissionError(" in str(error):
        return _BUSY_MESSAGE.format(port=port)
    if error.errno in (errno.EACCES, errno.EPERM):
        return (
            f"no permission to use {port}: run `sudo usermod -aG {_get_port_group(port)} $USER`, "
            "then log out and in again"
        )
    if error.errno == errno.ENOENT or "FileNotFoundError(" in str(error):
        return f"there is no port {port}: plug the board in, or leave out --port to search for it"
    return f"cannot use {port} as a serial port: {error}"


def _get_port_group(port: str) -> str:
    """Return the name of the group that owns `port`, which differs between distributions."""
    try:
        import grp

        group_id = os.stat(port).st_gid
        return grp.getgrgid(group_id).gr_name if group_id else "dialout"
    except (ImportError, KeyError, OSError):
        return "dialout"
