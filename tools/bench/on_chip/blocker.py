"""A user's program on an XRP. Each of its steps blocks the scheduler, and so soft IRQs."""

import gc
import json
import sys
import time

import micropython
from machine import I2C, Pin, time_pulse_us

_RESERVED_BYTES = 24 * 1024  # left free for the compiler
_ROW_BYTES = 32 * 36 + 16  # 32 one-element lists, and the list that holds them


class Blocker:
    """Executes the steps in `plan.json`, which `bench.blocking` writes."""

    def __init__(self) -> None:
        with open("plan.json") as file:
            self.plan = plan = json.load(file)
        self.trigger, self.echo = Pin(plan["trigger"], Pin.OUT), Pin(plan["echo"], Pin.IN)
        self.i2c = I2C(plan["bus"], sda=Pin(plan["sda"]), scl=Pin(plan["scl"]), freq=400000)
        self.frame = bytearray(bytes(range(256)) * 4)
        self.accelerometer = bytes(plan["accelerometer"])
        self.echoes_us: list[int] = []
        self.failed_transfers = self.exchange_count = 0
        gc.collect()
        row_count = (gc.mem_free() - _RESERVED_BYTES) // _ROW_BYTES
        self.heap_filler = [[[i] for i in range(32)] for _ in range(row_count)]

    def run_steps(self) -> "tuple[list[int], int]":
        for name, argument, sleep_ms in self.plan["steps"]:
            getattr(self, name)(argument)
            time.sleep_ms(sleep_ms)
        return self.echoes_us, self.failed_transfers

    def ping_sonar(self, phase_us: int) -> None:
        now_us = time.ticks_us()
        due_us = time.ticks_add(now_us, (phase_us - int(now_us)) % self.plan["period_us"])
        while time.ticks_diff(due_us, time.ticks_us()) > 0:
            pass
        self.trigger(1)
        time.sleep_us(10)
        self.trigger(0)
        self.echoes_us.append(time_pulse_us(self.echo, 1, 50000))

    def collect_garbage(self, _: int) -> None:
        gc.collect()

    def import_library(self, _: int) -> None:
        __import__("library")
        del sys.modules["library"]

    def draw_frame(self, number: int) -> None:
        self.frame[0] = number
        try:
            self.i2c.writeto(self.plan["display"], self.frame)
        except OSError:
            self.failed_transfers += 1

    def exchange_data(self, count: int) -> None:
        i2c, plan = self.i2c, self.plan
        for _ in range(count):
            number = self.exchange_count = self.exchange_count + 1
            data = number.to_bytes(2, "big") * 2
            try:
                i2c.writeto_mem(plan["memory"], number & 127, data)
                self.failed_transfers += i2c.readfrom_mem(plan["memory"], number & 127, 4) != data
                reading = i2c.readfrom_mem(plan["gyro"], plan["accelerometer_register"], 6)
                self.failed_transfers += reading != self.accelerometer
            except OSError:
                self.failed_transfers += 1

    def exchange_in_callback(self, count: int) -> None:
        """The scheduler is locked during these transfers, so a backup tick occurs among them."""
        micropython.schedule(self.exchange_data, count)
