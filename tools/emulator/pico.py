"""An emulated Pico whose clock advances only on request, so every test is deterministic."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rp2040py.boards import build_rp2040
from rp2040py.device.bootrom import BOOTROM_B1
from rp2040py.device.load_flash import load_uf2
from rp2040py.execute_batch import execute_batch
from rp2040py.usb.cdc import USBCDC
from rp2040py.utils.logging import ConsoleLogger, LogLevel

from emulator.binary_info import find_filesystem_extent
from emulator.filesystem import build_littlefs_image
from emulator.machine_names import patch_machine_names
from trundle_tools.sim.machine_names import MachineNames

CLOCK_NS = 8
_FUNCTION_PWM = 4
PROMPT = b">>> "


class Pico:
    """A chip with `files` in its flash, accessed through its USB serial port and its pins."""

    def __init__(
        self, image: Path, files: Mapping[str, bytes] | None = None, machine_names: MachineNames | None = None
    ) -> None:
        # Use "pico" for a Pico W's image too: the library's "pico_w" radio reaches the internet.
        chip: Any = build_rp2040("pico")
        self.rp2040 = chip
        self.clock = self.rp2040.clock
        self.stopped = False  # execute_batch needs only `rp2040`, `clock` and `stopped`
        self.rp2040.simulator = self  # otherwise PIO would need an asyncio loop
        self.rp2040.load_bootrom(BOOTROM_B1)
        self.rp2040.logger = ConsoleLogger(LogLevel.ERROR)
        load_uf2(image, self.rp2040)
        if machine_names:
            patch_machine_names(self.rp2040.flash, machine_names)
        if files:
            start, size_bytes = find_filesystem_extent(bytes(self.rp2040.flash))
            self.rp2040.flash[start : start + size_bytes] = build_littlefs_image(files, size_bytes)
        self.output = bytearray()
        self.watchdog_resets = 0
        self._input = bytearray()
        self._pending_read: tuple[int, int] | None = None
        self._connected = False
        self._connect_usb()
        self._disable_pwm_toggling()
        self.rp2040.watchdog.on_watchdog_trigger = self._on_watchdog_reset
        self._deadline = self.clock.create_alarm(lambda: setattr(self, "stopped", True))
        self.rp2040.leave_reset()

    def _connect_usb(self) -> None:
        cdc = USBCDC(self.rp2040.usb_ctrl)
        cdc.on_serial_data = self.output.extend
        cdc.on_device_connected = lambda: setattr(self, "_connected", True)

        # A real host sends nothing until it has data. The library's host answers each read
        # immediately with an empty packet, which keeps the chip busy with USB interrupts.
        def on_read(endpoint: int, size: int) -> None:
            if endpoint:
                self._pending_read = (endpoint, size)
                self._deliver_input()

        self.rp2040.usb_ctrl.on_endpoint_read = on_read

    def _deliver_input(self) -> None:
        if self._pending_read and self._input:
            (endpoint, size), self._pending_read = self._pending_read, None
            packet, self._input = self._input[:size], self._input[size:]
            self.rp2040.usb_ctrl.endpoint_read_done(endpoint, packet)

    def _disable_pwm_toggling(self) -> None:
        """Disable pin toggling, which is slow at 20 kHz. Duty is read from the registers instead."""
        for channel in self.rp2040.pwm.channels:
            for alarm in (channel.alarm_a, channel.alarm_b, channel.alarm_bottom):
                alarm.enable = False

    def _on_watchdog_reset(self) -> None:
        self.watchdog_resets += 1
        self._connected, self._pending_read = False, None
        self.rp2040.enter_reset(from_watchdog=True)
        self.rp2040.leave_reset()

    @property
    def time_s(self) -> float:
        return float(self.clock.nanos) / 1e9

    def get_pin_level(self, pin: int) -> float:
        """Return the fraction of time that `pin` is driven high."""
        gpio = self.rp2040.gpio[pin]
        if gpio.function_select != _FUNCTION_PWM:
            return float(gpio.output_enable and gpio.output_value)
        channel = self.rp2040.pwm.channels[pin // 2 % 8]
        level = min(1.0, (channel.cc >> 16 * (pin % 2) & 0xFFFF) / (int(channel.top) + 1))
        # A stopped slice keeps its last output level: assume high unless the duty is 0.
        return float(level if channel.csr & 1 else level > 0)

    def run_for(self, seconds: float) -> None:
        """Advance chip time by `seconds`."""
        self.stopped = False
        self._deadline.schedule(seconds * 1e9)
        while not self.stopped:
            execute_batch(self, 1)  # type: ignore[arg-type]

    def run_until(self, is_done: Callable[[], object], timeout_s: float = 5) -> None:
        """Run until `is_done()` is true, checking after each millisecond of chip time."""
        end_s = self.time_s + timeout_s
        while not is_done():
            if self.time_s > end_s:
                raise TimeoutError(f"{timeout_s} s of chip time passed after {self.output[-900:]!r}")
            self.run_for(0.001)

    def send_bytes(self, data: bytes) -> None:
        self._input += data
        self._deliver_input()

    def read_until(self, marker: bytes, timeout_s: float = 5) -> str:
        """Consume and return the output up to and including `marker`."""
        self.run_until(lambda: marker in self.output, timeout_s)
        end = self.output.index(marker) + len(marker)
        text = self.output[:end].decode()
        del self.output[:end]
        return text

    def wait_for_prompt(self, timeout_s: float = 20) -> str:
        """After a hard reset: wait for USB and the REPL, and return what was printed."""
        self.run_until(lambda: self._connected, timeout_s)
        self.send_bytes(b"'up'\r")
        return self.read_until(b"'up'\r\n'up'\r\n" + PROMPT, timeout_s)

    def type_line(self, line: str, timeout_s: float = 5) -> str:
        """Type one line at the REPL, and return what it printed."""
        self.send_bytes(line.encode() + b"\r")
        reply = self.read_until(PROMPT, timeout_s).replace("\r\n", "\n")
        return reply.partition("\n")[2].removesuffix(PROMPT.decode()).strip()
