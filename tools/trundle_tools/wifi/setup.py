"""`trundle wifi`: installs or removes a board's network settings and key, over USB."""

import json
import re
import secrets
from collections.abc import Callable

from trundle.link.wifi_capacity import describe_shortage
from trundle.link.wifi_protocol import FORMAT, IDENTITY_BYTES, SETTINGS_FILE
from trundle.starter import split_boot
from trundle_tools.device.link import BoardError, Link, connect, require_usb
from trundle_tools.device.program import require_firmware_version
from trundle_tools.device.storage import BoardStorage
from trundle_tools.errors import UserError
from trundle_tools.wifi.keys import delete_key, save_key

# Placed outside Trundle's section of boot.py, so that flashing preserves it and boards without
# Wi-Fi do not load the link.
BOOT_LINE = b"import trundle.link.wifi; trundle.link.wifi.start()  # by `trundle wifi`\n"
_BOOT_LINE_PATTERN = re.compile(rb"^import trundle\.link\.wifi;.*\n?", re.MULTILINE)
_KEY_BYTES = 32
_MAX_NAME_BYTES, _PASSWORD_LENGTHS = 32, range(8, 65)

_PAUSE_LINK = """\
_link = getattr(__import__('sys').modules.get('trundle.link.wifi'), 'link', None)
if _link:
    _link.timer.deinit()
"""
_STOP_RADIO = """\
if _link:
    import network
    network.WLAN(network.STA_IF).active(False)
"""
_READ_SYSTEM_HEAP = """\
try:
    import esp32
    _regions = esp32.idf_heap_info(esp32.HEAP_DATA)
except ImportError:
    _regions = None
"""
# A wrong password gives no consistent status, so a scan distinguishes it from a missing network.
_JOIN_SOURCE = """\
import time
_radio = network.WLAN(network.STA_IF)
def _join(name, password, hostname):
    network.hostname(hostname)
    _radio.active(True)
    _radio.disconnect()
    time.sleep(0.5)
    _radio.connect(name, password or None)
    for _ in range(200):
        if _radio.isconnected():
            return _radio.ifconfig()[0], []
        if _radio.status() == network.STAT_WRONG_PASSWORD:
            break
        time.sleep(0.1)
    _radio.disconnect()
    return None, [found[0] for found in _radio.scan()]
"""


def set_up_wifi(port: str | None, network: str, ask_password: Callable[[], str]) -> None:
    """Stores the settings and the key only if the board connects to `network`."""
    require_usb(port, "trundle wifi")
    if not 0 < len(_read_utf8(lambda: network, "the network's name").encode()) <= _MAX_NAME_BYTES:
        raise UserError(f"a network's name has 1 to {_MAX_NAME_BYTES} bytes, unlike {network!r}")
    with connect(port) as link:
        link.soft_reset()
        storage = BoardStorage(link)
        _require_radio(link)
        require_firmware_version(link)
        boot_py = _build_boot_py(storage)
        password = _read_utf8(ask_password, "the password")
        if password and len(password.encode()) not in _PASSWORD_LENGTHS:
            raise UserError("a Wi-Fi password has 8 to 63 characters. For an open network, give none")
        identity, key = secrets.token_bytes(IDENTITY_BYTES), secrets.token_bytes(_KEY_BYTES)
        hostname, old_identity = f"trundle-{identity.hex()[:4]}", _read_identity(link)
        try:
            address = _join_network(link, network, password, hostname)
            settings = {"format": FORMAT, "network": network, "password": password}
            settings |= {"hostname": hostname, "identity": identity.hex(), "key": key.hex()}
            save_key(identity, key)
            storage.write_file(SETTINGS_FILE, json.dumps(settings, ensure_ascii=False).encode(), int)
            storage.write_file("boot.py", boot_py, int)
        finally:  # restart the link, with the new settings or else the previous ones
            link.interrupt_program()
            link.soft_reset()
    if old_identity:
        delete_key(old_identity)
    print(f"The board has joined {network}. Unplug it, switch it on, and use:")
    print(f"  --port wifi://{address}")
    print(f"If its address changes, try --port wifi://{hostname}.local")


def _read_utf8(read_text: Callable[[], str], description: str) -> str:
    """Returns `read_text()`. Replaces a UnicodeError, whose message could show the password."""
    try:
        return read_text().encode().decode()
    except UnicodeError:
        raise UserError(f"{description} is not UTF-8 text: type it at the terminal") from None


def disable_wifi(port: str | None) -> None:
    require_usb(port, "trundle wifi")
    with connect(port) as link:
        storage, identity = BoardStorage(link), _read_identity(link)
        names = storage.list_root()
        boot_py = storage.read_file("boot.py") if "boot.py" in names else b""
        if SETTINGS_FILE not in names and not _BOOT_LINE_PATTERN.search(boot_py):
            print("This board has no Wi-Fi link.")
            return
        storage.write_file("boot.py", _BOOT_LINE_PATTERN.sub(b"", boot_py), int)
        if SETTINGS_FILE in names:
            storage.remove_path(SETTINGS_FILE)
        link.execute_code(_PAUSE_LINK + _STOP_RADIO)
        link.soft_reset()
    if identity:
        delete_key(identity)
    print("The Wi-Fi link is off, and its password and key are gone.")


def _require_radio(link: Link) -> None:
    """Does not call `network.WLAN()`, which takes 45 KB of an ESP32's RAM until a hard reset."""
    try:
        link.execute_code("import network\nnetwork.WLAN")
    except BoardError:
        raise UserError(
            "this board has no Wi-Fi radio, or its MicroPython has none: a Pico W needs the build "
            "for the Pico W, from micropython.org/download"
        ) from None
    link.execute_code(_READ_SYSTEM_HEAP)
    regions = link.evaluate_expression("_regions")
    if regions and (shortage := describe_shortage(regions)):
        raise UserError(f"{shortage}. Nothing was changed, and the robot still works over USB")


def _build_boot_py(storage: BoardStorage) -> bytes:
    """boot.py with `BOOT_LINE` after Trundle's section, and before code that may not return."""
    trundle_section, user_code = split_boot(storage.read_file("boot.py") if "boot.py" in storage.list_root() else b"")
    if not trundle_section:
        raise UserError("boot.py has lost Trundle's block: run `trundle flash` first")
    return trundle_section.rstrip(b"\r\n") + b"\n" + BOOT_LINE + _BOOT_LINE_PATTERN.sub(b"", user_code)


def _read_identity(link: Link) -> bytes | None:
    """The identity in the board's wifi.json, or None. The password is not transferred."""
    try:
        stored = link.evaluate_expression(f"__import__('json').load(open('/{SETTINGS_FILE}', 'rb'))['identity']")
        return bytes.fromhex(stored)
    except (BoardError, ValueError, TypeError):
        return None


def _join_network(link: Link, network: str, password: str, hostname: str) -> str:
    """Connects the board to `network`, and returns its IP address."""
    print(f"Joining {network}, which can take 20 s.")
    link.execute_code(_PAUSE_LINK + _JOIN_SOURCE)
    arguments = ", ".join(f"{text.encode()!r}.decode()" for text in (network, password, hostname))
    address, visible_networks = link.evaluate_expression(f"_join({arguments})")
    if address:
        return str(address)
    if network.encode() in visible_networks:
        raise UserError(f"{network} did not let the board in: the password is probably wrong")
    names = ", ".join(sorted({repr(name.decode(errors="replace")) for name in visible_networks if name}))
    raise UserError(
        f"the board cannot see {network}. Its radio has only 2.4 GHz, so a 5 GHz network will not "
        f"do, and capitals matter. It sees: {names or 'no network at all'}"
    )
