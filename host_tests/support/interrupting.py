"""Injects the hard IRQ at each instruction of a command, restoring the same state each time."""

import sys
from array import array

import trundle
from trundle.core.profile import _MOVE_FIELD_COUNT, LENGTH
from trundle_tools.resources import FIRMWARE_PACKAGE_DIR


def find_reachable_objects(obj, path="robot", found=None):
    """Return {id: (path, object)} for the sequences and firmware objects reachable from `obj`."""
    found = {} if found is None else found
    is_firmware_object = type(obj).__module__.startswith("trundle.")
    if id(obj) in found or not (is_firmware_object or isinstance(obj, array | list | tuple)):
        return found
    found[id(obj)] = path, obj
    if is_firmware_object:
        for name, child in vars(obj).items():
            find_reachable_objects(child, f"{path}.{name}", found)
    elif not isinstance(obj, array):
        for i, child in enumerate(obj):
            find_reachable_objects(child, f"{path}[{i}]", found)
    return found


def get_backup_tick_globals(sim):
    """Return the globals of `backup_tick`, which is not in `sys.modules` after start-up."""
    return type(sim.robot._drivetrain.runtime.backup_tick).__init__.__globals__


class FrozenRobot:
    """A robot whose scheduler is blocked, with simulated time stopped when the hard IRQ is due."""

    def __init__(self, sim):
        self.sim, self.runtime = sim, sim.robot._drivetrain.runtime
        sim.chip.scheduler_blocked = True
        self._saved = [
            (obj, dict(vars(obj)) if hasattr(obj, "__dict__") else obj[:])
            for _, obj in find_reachable_objects(sim.robot).values()
            if not isinstance(obj, tuple)
        ]
        self._pins = dict(sim.chip.pwm_duties), dict(sim.chip.outputs)

    def restore_state(self):
        for obj, contents in self._saved:
            if isinstance(contents, dict):
                vars(obj).clear()
                vars(obj).update(contents)
            else:
                obj[:] = contents
        self.sim.chip.pwm_duties, self.sim.chip.outputs = map(dict, self._pins)
        self.sim.chip.update_motor_inputs()

    def fire_interrupt(self):
        """Run the hard IRQ handler. Return False if it skipped its tick."""
        before = self.runtime.get_tick_count()
        self.sim.chip.run_hard_irq(self.runtime.backup_tick._handle_interrupt, None)
        return self.runtime.get_tick_count() != before

    def capture_state(self):
        """Return the firmware's numeric state and the motor duties, keyed by path."""
        state = {"duties": (self.sim.world.left.duty, self.sim.world.right.duty)}
        profile = self.runtime.loop.profile
        for path, obj in find_reachable_objects(self.sim.robot).values():
            if obj is profile.ring:  # ignore slots outside the queue
                move_offsets = (
                    profile.get_move_offset(index_from_tail) + LENGTH
                    for index_from_tail in range(profile.get_queue_length())
                )
                state["queue"] = [list(obj[offset : offset + _MOVE_FIELD_COUNT]) for offset in move_offsets]
            elif isinstance(obj, array):
                state |= {f"{path}[{i}]": value for i, value in enumerate(obj)}
            elif hasattr(obj, "__dict__"):
                numbers = ((key, value) for key, value in vars(obj).items() if isinstance(value, int | float))
                state |= {f"{path}.{name}": value for name, value in numbers}
        return state

    def run_with_interrupt(self, command, irq_index, step_names=()):
        """Run `command` with the IRQ at instruction `irq_index`, or afterwards if locked out there.

        Return the final state with the command's result, the instruction count, and the instruction
        indices at which a function in `step_names` was entered or returned.
        """
        self.restore_state()
        step_boundaries, instruction_count, ticked = [], 0, irq_index == 0 and self.fire_interrupt()

        def trace_instruction(frame, event, _argument):
            nonlocal instruction_count, ticked
            if not frame.f_code.co_filename.startswith(str(FIRMWARE_PACKAGE_DIR)):
                return None
            frame.f_trace_opcodes = True
            instruction_count += event == "opcode"
            if event in ("call", "return") and frame.f_code.co_name in step_names:
                step_boundaries.append(instruction_count + 1)
            if event == "opcode" and instruction_count == irq_index:
                ticked = self.fire_interrupt()
            return trace_instruction

        sys.settrace(trace_instruction)
        try:
            result = command()
        except trundle.Fault as fault:
            result = str(fault)
        finally:
            sys.settrace(None)
        # With the motors off the IRQ does not tick, so force a tick.
        if not (ticked or self.fire_interrupt()):
            self._force_tick()
        return self.capture_state() | {"result": result}, instruction_count, step_boundaries

    def _force_tick(self):
        runtime = sys.modules[type(self.runtime).__module__]
        self.runtime.state[runtime.ACTIVE_TICK] = runtime.HARD_TICK
        runtime.run_tick(self.runtime)
