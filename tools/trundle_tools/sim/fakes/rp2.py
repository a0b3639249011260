"""A fake `rp2` that models the behaviour of Trundle's two PIO programs without executing them.

The real programs run on the emulated chip. A user's program only occupies instruction memory.
"""

import errno
from collections.abc import Callable
from dataclasses import dataclass
from types import FunctionType
from typing import Any

from trundle_tools.sim.chip import Alarm, Callback
from trundle_tools.sim.fakes.machine import Peripheral, Pin

_FIFO_DEPTH = 4
_INSTRUCTION_SLOTS, _WIRELESS_INSTRUCTION_SLOTS = 32, 6
_OPCODES = {"jmp", "wait", "in_", "out", "push", "pull", "mov", "irq", "set", "nop", "word"}
_CLEAR_X, _PULL = 0xE020, 0x8080
# The (destination, source) registers of each supported `mov` opcode.
_MOV_OPERANDS = {0xA047: ("y", "osr"), 0xA022: ("x", "y"), 0xA027: ("x", "osr")}
_NOT_SIMULATED_MESSAGE = "the simulator does not run PIO programs"


@dataclass(eq=False)
class Program:
    name: str
    length: int
    offset_slots: int = 3  # number of PIO blocks for which a load offset can be stored

    def __len__(self) -> int:
        """Match MicroPython's program list: the load offsets plus six other fields."""
        return 6 + self.offset_slots


class _AssemblerSymbol:
    """Represents any global name in a PIO program, and counts the calls to it."""

    def __init__(self) -> None:
        self.call_count = 0

    def __call__(self, *_operands: object) -> "_AssemblerSymbol":
        self.call_count += 1
        return _AssemblerSymbol()

    def __getitem__(self, _delay: int) -> "_AssemblerSymbol":
        return self

    side = __getitem__


def make_assembler(version: tuple[int, int]) -> Callable[..., Callable[[Any], Program]]:
    """Return a fake `asm_pio` for MicroPython `version`, which only counts instructions."""

    def assemble_program(function: Any) -> Program:
        symbols = {name: _AssemblerSymbol() for name in function.__code__.co_names}
        FunctionType(function.__code__, dict(symbols, range=range))()
        length = sum(symbols[name].call_count for name in _OPCODES & set(symbols))
        return Program(function.__name__, length, 3 if version >= (1, 26) else 2)

    return lambda **_settings: assemble_program


class PIO(Peripheral):
    SHIFT_LEFT, SHIFT_RIGHT = 0, 1
    IN_LOW, IN_HIGH, OUT_LOW, OUT_HIGH = range(4)
    JOIN_NONE, JOIN_TX, JOIN_RX = range(3)

    def __init__(self, id: int) -> None:
        super().__init__()
        if not 0 <= id < len(self.chip.pio):
            raise ValueError("invalid PIO")
        self._id, self.block = id, self.chip.pio[id]
        if self.chip.name == "rp2350b":
            self.gpio_base = self._access_gpio_base

    def _access_gpio_base(self, pin: Pin | None = None) -> Pin:
        if pin:
            if pin.gpio not in (0, 16):
                raise ValueError("invalid GPIO base")
            if self.block.programs or self.block.has_wireless_driver:
                raise OSError(errno.EINVAL)
            self.block.gpio_base = pin.gpio
        return Pin(self.block.gpio_base)

    def add_program(self, program: Program) -> None:
        if self._id >= program.offset_slots:
            raise RuntimeError("before 1.26, MicroPython corrupts a program that goes into PIO2")
        used_slots = sum(loaded.length for loaded in self.block.programs)
        if (
            used_slots + program.length + _WIRELESS_INSTRUCTION_SLOTS * self.block.has_wireless_driver
            > _INSTRUCTION_SLOTS
        ):
            raise OSError(errno.ENOMEM)
        self.block.programs.append(program)

    def remove_program(self, program: Program) -> None:
        self.block.programs.remove(program)


class _StateMachineModel(Peripheral):
    """Base model of a state machine. Used directly for a user's program, it does nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.wrap = 0  # address of the program's last instruction, unique to that program
        self.executed_count = 0  # `exec` calls, which would disturb the running program

    def set_running(self, running: int) -> None:
        pass

    def push_tx_word(self, word: Any) -> None:
        pass

    def execute_instruction(self, instruction: int) -> None:
        self.executed_count += 1

    def set_irq_callback(self, callback: Callable[[], object], hard: bool) -> None:
        pass

    def has_rx_data(self) -> bool:
        return False

    def pop_rx_word(self) -> int:
        raise NotImplementedError(_NOT_SIMULATED_MESSAGE)


class _DecoderModel(_StateMachineModel):
    def __init__(self, pins: tuple[int, int]) -> None:
        super().__init__()
        self._side = self.chip.encoder_pins.index(pins)
        self._initial_count = self.chip.counts[self._side] & ~3
        self._fifo: list[int] = []
        self._running = False

    def set_running(self, running: int) -> None:
        self._running = bool(running)
        self._fifo += [self._encode_count()] * (_FIFO_DEPTH - len(self._fifo)) * self._running

    def execute_instruction(self, instruction: int) -> None:
        if instruction != _CLEAR_X:
            raise NotImplementedError(_NOT_SIMULATED_MESSAGE)

    def _encode_count(self) -> int:
        count = self.chip.counts[self._side] - self._initial_count
        return ((count + 1) >> 1 << 1) | (count >> 1 & 1)

    def has_rx_data(self) -> bool:
        return bool(self._fifo)

    def pop_rx_word(self) -> int:
        """Pop the oldest word. The FIFO refilled just after the last read, so it may be stale."""
        if self._running:
            self._fifo.append(self._encode_count())
        return self._fifo.pop(0) if self._fifo else 0


class _CountdownModel(_StateMachineModel):
    def __init__(self, divider: float) -> None:
        super().__init__()
        self._divider, self._running = divider, False
        self._registers = {"x": 0, "y": 0, "osr": 0}
        self._tx_fifo: list[int] = []
        self._alarm = Alarm(0, None, lambda: None)

    def set_irq_callback(self, callback: Callable[[], object], hard: bool) -> None:
        def handle_expiry() -> None:
            self._registers["x"] = (1 << 32) - 1
            callback()

        self._alarm = Alarm(0, None, handle_expiry, hard=hard)

    def push_tx_word(self, word: int) -> None:
        self._tx_fifo.append(word)

    def execute_instruction(self, instruction: int) -> None:
        if instruction == _PULL:
            self._registers["osr"] = self._tx_fifo.pop(0)
            return
        destination, source = _MOV_OPERANDS[instruction]
        self._registers[destination] = self._registers[source]
        if destination == "x" and self._running:
            self.set_running(1)

    def set_running(self, running: int) -> None:
        chip, self._running = self.chip, bool(running)
        if self._alarm in chip.alarms:
            chip.alarms.remove(self._alarm)
        if running:
            cycle_us = 1e6 * self._divider / chip.clock_hz
            self._alarm.due_us = chip.now_us + round((self._registers["x"] + 2) * cycle_us)
            chip.alarms.append(self._alarm)


class StateMachine(Peripheral):
    """Instances with the same `id` share one state machine; the last `init` silently wins."""

    def __init__(self, id: int, program: Program | None = None, *freq: int, **settings: Any) -> None:
        super().__init__()
        self._pio, self._index = PIO(id // 4), id % 4
        self._block = self._pio.block
        if self._block.has_wireless_driver and self._index == 0:
            raise ValueError("StateMachine claimed by external resource")
        self._block.state_machines.setdefault(self._index, _StateMachineModel())
        if program:
            self.init(program, *freq, **settings)

    @property
    def _machine(self) -> _StateMachineModel:
        machine: _StateMachineModel = self._block.state_machines[self._index]
        return machine

    def init(self, program: Program, freq: int = -1, **settings: Any) -> None:
        block = self._block
        if program not in block.programs:
            self._pio.add_program(program)
        divider = self.chip.clock_hz / freq if freq > 0 else 1
        if not 1 <= divider <= 65536:
            raise ValueError("freq out of range")
        pins = {name: pin.gpio for name, pin in settings.items() if isinstance(pin, Pin)}
        if any(not 0 <= gpio - block.gpio_base < 32 for gpio in pins.values()):
            raise ValueError("pin not within gpio_base range")
        self.active(0)
        machine = _StateMachineModel()
        if program.name == "decoder":
            machine = _DecoderModel((pins["jmp_pin"], pins["in_base"]))
        elif program.name == "countdown":
            machine = _CountdownModel(divider)
        earlier_programs = block.programs[: block.programs.index(program)]
        machine.wrap = _INSTRUCTION_SLOTS - 1 - sum(loaded.length for loaded in earlier_programs)
        block.state_machines[self._index] = machine

    def irq(self, handler: Callback, hard: bool = False) -> None:
        dispatch = self.chip.run_hard_irq if hard else self.chip.schedule_callback
        self._machine.set_irq_callback(lambda: dispatch(handler, self), hard)

    def put(self, value: Any, shift: int = 0) -> None:
        self._machine.push_tx_word(value)

    def get(self, buffer: Any = None, shift: int = 0) -> int:
        raise NotImplementedError(_NOT_SIMULATED_MESSAGE)

    def exec(self, instruction: int) -> None:
        self._machine.execute_instruction(instruction)

    def active(self, running: int | None = None) -> bool:
        if running is not None:
            (self._block.running.add if running else self._block.running.discard)(self._index)
            self._machine.set_running(running)
        return self._index in self._block.running
