"""The console over Wi-Fi. `trundle wifi` adds a line to boot.py that calls `start`."""

import time
from binascii import unhexlify

import machine
import network  # type: ignore[import-not-found,unused-ignore]

from trundle.compat import TYPE_CHECKING, const
from trundle.hal.loading import ScopedImports
from trundle.hal.port import IS_RP2
from trundle.hal.resource_monitor import dupterm
from trundle.hal.runtime import LEASE_US
from trundle.link.wifi_console import DISCONNECT_MS, WifiConsole
from trundle.link.wifi_listener import Listener
from trundle.link.wifi_protocol import FORMAT, SETTINGS_FILE

if TYPE_CHECKING:
    from typing import Any

_POLL_MS = const(40)  # each poll takes over half a millisecond
_LEASE_MS = const(400)  # the host sends every 60 ms, with up to 250 ms of latency
_RECONNECT_MS = const(20000)  # longer than a connection attempt takes
# A client has disconnected, or memory is temporarily exhausted.
_TRANSIENT_ERRORS = (OSError, MemoryError, RuntimeError)

link: "Link | None" = None


def start() -> None:
    """Prints any error instead of raising it, so that the remainder of boot.py still runs."""
    global link
    try:
        if not IS_RP2:
            from trundle.link import wifi_esp32

            if not wifi_esp32.check_capacity():
                return
        settings = _read_json_file(SETTINGS_FILE)
        if settings["format"] != FORMAT:
            raise ValueError("its format is not one that this version knows")
        if not link:
            link = Link(settings)
            if not IS_RP2:  # last, or the radio's permanent allocations would use the reserve
                wifi_esp32.reserve_buffers()
    except Exception as error:  # print `str(error)`: its repr may contain the password
        print(f"Trundle has no Wi-Fi link, from {SETTINGS_FILE} ({error}): run `trundle wifi` again.")


def _read_json_file(name: str) -> "Any":
    with ScopedImports():
        from trundle.hal.storage import read_json

        return read_json(name)


def _select_timer_id() -> int:
    """-1 (a virtual timer) on an RP2. On an ESP32, a timer that the control loop does not use."""
    try:
        return -1 if IS_RP2 else int(_read_json_file("robot.json")["control"]["timer_id"] != 1)
    except (OSError, ValueError, KeyError, TypeError):
        return 1


def _get_robot() -> "Any":
    """`trundle.start` stores the package in `builtins`, which editors do not clear."""
    try:
        return _trundle._robot  # type: ignore[name-defined]
    except NameError:
        return None


def _is_moving() -> bool:
    robot = _get_robot()
    return bool(robot and robot._drivetrain.loop.is_busy())


def _set_lease(duration_us: int) -> None:
    if robot := _get_robot():
        robot._drivetrain.runtime.state[LEASE_US] = duration_us


def release() -> None:
    """After its connection ends, the robot stays stopped until this call or a reset.

    The host calls this function by name on any firmware version, so the name is fixed.
    """
    if link:
        link.console.in_control = link.lost = False
    _set_lease(0)


class Link:
    def __init__(self, settings: "dict[str, Any]") -> None:
        self._ssid, self._password = settings["network"], settings["password"] or None
        identity, key = unhexlify(settings["identity"]), unhexlify(settings["key"])
        network_module: Any = network
        network_module.hostname(settings["hostname"])
        self._radio = network_module.WLAN(network_module.STA_IF)
        self._radio.active(True)
        self._radio.config(pm=self._radio.PM_NONE)  # saving power adds up to 200 ms of delay
        self._connect_network()
        self._listener, self.console = Listener(identity, key), WifiConsole()
        self.lost = False  # True once a controlling connection has ended
        self._stream: object = self.console  # or the `SharedConsole` that wraps it
        dupterm(self._stream)
        self.timer = machine.Timer(_select_timer_id())
        self.timer.init(period=_POLL_MS, callback=self._handle_timer)

    def _connect_network(self) -> None:
        """Start connecting to the network, without blocking."""
        self._connect_attempt_ms = time.ticks_ms()
        if not self._radio.isconnected():
            try:
                self._radio.disconnect()
                self._radio.connect(self._ssid, self._password)
            except OSError:  # an ESP32 is still connecting, or the program has turned the radio off
                pass

    def _handle_timer(self, _timer: object) -> None:
        """Until a client connects, runs only small functions, whose frames are not on the heap.

        Just after connecting, a Pico W's radio driver runs callbacks inside its interrupt. A
        callback that allocates there hangs the board if the program was also allocating.
        """
        try:
            self._poll_link()
        except KeyboardInterrupt:  # MicroPython would discard it
            self.console.queue_ctrl_c()
        except _TRANSIENT_ERRORS:  # an inline tuple would make this frame too large for the stack
            pass

    def _poll_link(self) -> None:
        if self.console.connection:
            self._service_connection()
        self.console.deliver_keys()
        if connection := self._listener.poll_clients():
            self._replace_connection(connection)
        if time.ticks_diff(time.ticks_ms(), self._connect_attempt_ms) > _RECONNECT_MS and not _is_moving():
            self._connect_network()

    def _service_connection(self) -> None:
        """Renews the lease. The tick stops the robot when it expires, even if this timer stops."""
        console = self.console
        stream = dupterm(None)
        # MicroPython removes a stream after a stack overflow in it.
        self._stream = stream or self._stream
        dupterm(self._stream)
        try:
            console.exchange_data()
        except OSError:
            self._replace_connection(None)
            return
        idle_ms = console.get_idle_ms()
        if idle_ms > DISCONNECT_MS:
            self._replace_connection(None)
        elif console.in_control and not self.lost:
            _set_lease(max(1, 1000 * (_LEASE_MS - idle_ms)))

    def _replace_connection(self, connection: "Any") -> None:
        if self.console.in_control:
            self.lost = True
            _set_lease(1)
            self.console.queue_ctrl_c()
        self.console.set_connection(connection)
