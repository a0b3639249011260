"""MicroPython's `time` functions and an asyncio loop, on simulated time."""

import asyncio
import selectors
import threading
import time
from collections.abc import Callable
from typing import Any

from trundle_tools.sim.fakes.machine import Peripheral, require_int

_TICKS_PERIOD = 1 << 30
_CLOCK_READ_US = 20  # nonzero, so that a loop that polls the clock terminates
_FIRST_TICK_US = _TICKS_PERIOD - 1_500_000  # ticks_us wraps after 1.5 s, to expose wraparound bugs
_ESP32_BUSY_US = 155  # final part of an ESP32's `sleep_us`, in which no callback runs
_BOOT_DATE_S = 1_609_459_200  # 2021-01-01, the initial date of an RP2040's RTC


def consume_time(duration_us: int) -> None:
    """Advance time by `duration_us`, except in a callback, whose time `Chip` accounts for."""
    if not Peripheral.running.scheduler_blocked:
        Peripheral.running.advance_time(duration_us)


def _read_clock_us() -> int:
    consume_time(_CLOCK_READ_US)
    return Peripheral.running.now_us + _FIRST_TICK_US


def _sleep_us(duration_us: int) -> None:
    Peripheral.running.advance_time(max(require_int(duration_us), 1))


def _sleep_us_with_busy_wait(duration_us: int) -> None:
    """Simulate `time.sleep_us`, which ends in a busy wait; a short sleep is all busy wait."""
    chip, duration_us = Peripheral.running, max(require_int(duration_us), 1)
    if chip.is_rp2:
        busy_us = duration_us if duration_us <= 1000 else duration_us % 1000
    else:
        busy_us = min(duration_us, _ESP32_BUSY_US)
    if duration_us > busy_us:
        chip.advance_time(duration_us - busy_us)
    chip.run_blocking_call(busy_us)


def build_time_functions() -> dict[str, Callable[..., Any]]:
    """Return the patches for `time`. In other threads, `sleep` and `time` use real time."""
    simulation_thread, real_sleep, real_time = threading.current_thread(), time.sleep, time.time

    def sleep(seconds: float) -> None:
        if threading.current_thread() is simulation_thread:
            _sleep_us(round(seconds * 1e6))
        else:
            real_sleep(seconds)

    def get_time_s() -> float:
        if threading.current_thread() is not simulation_thread:
            return real_time()
        # `world.time_s` excludes the first boot, during which the gyro's bias is measured.
        since_boot_us = min(_read_clock_us() - _FIRST_TICK_US, round(Peripheral.running.world.time_s * 1e6))
        return _BOOT_DATE_S + since_boot_us // 1_000_000

    return {
        "time": get_time_s,
        "sleep": sleep,
        "sleep_ms": lambda ms: _sleep_us(ms * 1000),
        "sleep_us": _sleep_us_with_busy_wait,
        "ticks_us": lambda: _read_clock_us() % _TICKS_PERIOD,
        "ticks_ms": lambda: _read_clock_us() // 1000 % _TICKS_PERIOD,
        "ticks_add": lambda ticks, delta: (ticks + delta) % _TICKS_PERIOD,
        "ticks_diff": lambda new, old: (new - old + _TICKS_PERIOD // 2) % _TICKS_PERIOD - _TICKS_PERIOD // 2,
    }


class _Selector(selectors.SelectSelector):
    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        _sleep_us(10_000 if timeout is None else max(_CLOCK_READ_US, round(timeout * 1e6)))
        return super().select(0)


class _EventLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        super().__init__(_Selector())

    def time(self) -> float:
        return Peripheral.running.now_us / 1e6


def build_asyncio_functions() -> dict[str, Callable[..., Any]]:
    """Return the patches for the `asyncio` module."""

    def run(main: Any) -> Any:
        with asyncio.Runner(loop_factory=_EventLoop) as runner:
            return runner.run(main)

    def get_event_loop() -> asyncio.AbstractEventLoop:
        try:
            return asyncio.get_running_loop()
        except RuntimeError:
            asyncio.set_event_loop(loop := _EventLoop())
            return loop

    return {
        "run": run,
        "new_event_loop": _EventLoop,
        "get_event_loop": get_event_loop,
        "sleep_ms": lambda ms: asyncio.sleep(ms / 1000),
    }
