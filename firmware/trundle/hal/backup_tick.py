"""A hard IRQ that runs the tick while the program blocks scheduled (soft) callbacks.

Each soft tick restarts the countdown, so the IRQ never fires unless the program blocks. With IRQ
encoder counting, a hard tick would cause missed edges, so the handler then only feeds the watchdog
and brakes if the scheduler stays blocked.
"""

import time

from machine import mem32
from micropython import stack_use

from trundle.compat import TYPE_CHECKING, const, micropython, ptr32
from trundle.core.counting import TIME_MASK
from trundle.core.critical_section import do_nothing, lock_depth
from trundle.core.tick import BLOCKED_TIMEOUT_US, SCHEDULER_BLOCKED
from trundle.hal.motors import apply_duties
from trundle.hal.runtime import ACTIVE_TICK, HARD_TICK, LAST_SOFT_TICK_US, POWERED, WAS_BLOCKED, Runtime

if TYPE_CHECKING:
    from typing import Any

CLOCK_HZ = const(100000)
# An HC-SR04's echo from 1.5 m ends 9.25 ms after its trigger. A tick then would add 8 cm to it.
_OVERDUE_US = const(9300)
_MIN_PERIOD_US = const(5000)  # a shorter period would leave the blocked program no CPU time
_MONITOR_PERIOD_US = const(25000)  # IRQ interval when the handler does not run ticks
_MAX_STACK_BYTES = const(6000)  # of the 8 KB stack that the IRQ shares with the program

# PIO instructions. X counts down to the IRQ. Y holds the first delay, and the OSR the repeat delay.
_PULL = const(0x8080)
_COPY_OSR_TO_Y = const(0xA047)
_LOAD_FIRST_DELAY = const(0xA022)
_LOAD_REPEAT_DELAY = const(0xA027)


class BackupTickIrq:
    def __init__(self, runtime: Runtime, state_machine: "Any", period_us: int, execctrl_address: int) -> None:
        """`state_machine` has the `countdown` program. `execctrl_address` is its EXECCTRL."""
        self._execctrl_address, self._expected_execctrl = execctrl_address, mem32[execctrl_address]
        self._runtime, self._runs_ticks = runtime, runtime.counters.name == "pio"
        self.set_active: Any = state_machine.active
        self.postpone_call: Any = (state_machine.exec, _LOAD_FIRST_DELAY)
        delays_us = (period_us + _OVERDUE_US, max(period_us, _MIN_PERIOD_US))
        first_us, repeat_us = delays_us if self._runs_ticks else (period_us + _MONITOR_PERIOD_US, _MONITOR_PERIOD_US)
        for delay_us, instruction in ((first_us, _COPY_OSR_TO_Y), (repeat_us, _LOAD_FIRST_DELAY)):
            state_machine.put(delay_us // (1000000 // CLOCK_HZ))
            state_machine.exec(_PULL)
            state_machine.exec(instruction)
        self._bound_refs: Any = (runtime, state_machine.exec, stack_use, time.ticks_us, apply_duties)
        state_machine.irq(self._handle_interrupt, hard=True)

    def has_conflict(self) -> bool:
        return bool(mem32[self._execctrl_address] != self._expected_execctrl)

    def release_pio(self) -> bool:
        """Stop using the PIO state machine after a conflict. False if already released."""
        was_owned, self.set_active = self.set_active is not do_nothing, do_nothing
        self.postpone_call = (int, 0)
        self._bound_refs = (self._runtime, int) + self._bound_refs[2:]
        return was_owned

    @micropython.viper
    def _handle_interrupt(self, _state_machine) -> object:
        """Calls no bytecode, so it uses little stack and cannot raise KeyboardInterrupt.

        Any exception would disable the IRQ permanently.
        """
        runtime, execute, stack_use, ticks_us, apply_duties = self._bound_refs
        execute(_LOAD_REPEAT_DELAY)
        runtime_state = ptr32(runtime.state)
        if not runtime_state[int(POWERED)]:
            return None
        has_free_stack = int(stack_use()) < _MAX_STACK_BYTES
        is_blocked = (int(ticks_us()) - runtime_state[int(LAST_SOFT_TICK_US)]) & int(TIME_MASK) >= int(
            BLOCKED_TIMEOUT_US
        )
        if is_blocked:
            apply_duties(runtime.brake_command)
            loop_state = ptr32(runtime.loop.state)
            runtime_state[int(WAS_BLOCKED)] = loop_state[int(SCHEDULER_BLOCKED)] = 1
        # Feed the watchdog only if this handler can still stop the motors in time.
        if has_free_stack or runtime_state[int(WAS_BLOCKED)]:
            runtime.watchdog.feed()
        if has_free_stack and (runtime_state[int(ACTIVE_TICK)] | ptr32(lock_depth)[0]) == 0 and self._runs_ticks:
            runtime_state[int(ACTIVE_TICK)] = int(HARD_TICK)
            runtime.handle_timer(None)
