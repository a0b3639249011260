"""Some boards also expose their filesystem as a USB drive, with no lock between board and host.

A host that has the drive mounted does not see the board's writes, and can later overwrite them with
its stale copy of the directory.
"""

import re
from collections.abc import Callable
from pathlib import Path

from trundle_tools.errors import UserError

_ROOT = Path("/")
# MicroPython's stock builds that set MICROPY_HW_USB_MSC, for the chips that Trundle runs on.
_MASS_STORAGE_BOARDS = ("Pololu 3pi+ 2040", "Pololu Zumo 2040", "Arduino Nano RP2040 Connect")
_CORRUPTION_WARNING = "This board is also a USB drive, and flashing while that is mounted can corrupt its files"
RESET_NOTICE = "Press the board's reset button before you open its drive again."


def has_drive(machine: str) -> bool:
    return machine.startswith(_MASS_STORAGE_BOARDS)


def require_unmounted(port: str, machine: str, confirm: Callable[[str], bool] | None) -> None:
    """Raise UserError if the drive is mounted. If that is unknown, call `confirm`, or else warn."""
    mounts = _find_writable_mounts(port)
    if mounts:
        device, mount_point = mounts[0]
        raise UserError(
            f"the board's USB drive is mounted at {mount_point}, and flashing now could corrupt its "
            f"files: run `udisksctl unmount -b {device}`, then flash again. Nothing was changed."
        )
    if mounts is None and has_drive(machine):
        if confirm is None:
            print(f"{_CORRUPTION_WARNING}: eject it before each flash.")
        elif not confirm(f"{_CORRUPTION_WARNING}. Have you ejected it, leaving the cable in?"):
            raise UserError("eject the board's drive, then flash again. Nothing was changed.")


def _find_writable_mounts(port: str) -> list[tuple[str, str]] | None:
    """Return (device, mount point) for each writable mount of `port`'s USB device.

    Returns None if Linux's sysfs does not provide the information.
    """
    sysfs_classes = _ROOT / "sys" / "class"
    try:
        interface = (sysfs_classes / "tty" / Path(port).resolve().name / "device").resolve(strict=True)
        mount_table = (_ROOT / "proc" / "mounts").read_text("utf-8", "replace")
    except OSError:
        return None
    usb_device = next((path for path in interface.parents if (path / "idVendor").exists()), None)
    if usb_device is None:
        return None
    return [
        (device, re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), mount_point))
        for device, mount_point in re.findall(r"^(/dev/\S+) (\S+) \S+ rw\b", mount_table, re.MULTILINE)
        if usb_device in (sysfs_classes / "block" / Path(device).resolve().name).resolve().parents
    ]
