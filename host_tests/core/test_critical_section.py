"""A hard IRQ can preempt a command at any instruction, and the command must still be atomic."""

import pytest

from interrupting import FrozenRobot, get_backup_tick_globals


def start_stall(sim):
    sim.robot.straight(500, wait=False)
    sim.run(0.3)
    sim.world.left.blocked = True


# Each scenario's setup function, and the state that the IRQ's tick will produce.
SCENARIOS = {
    "cruising": (lambda sim: sim.robot.arc(200, 90, wait=False), "moving"),
    "a move ends": (lambda sim: sim.robot.straight(30, wait=False), "settling"),
    "it settles": (lambda sim: sim.robot.straight(30, wait=False), "idle"),
    "it stalls": (start_stall, "idle"),
    "driving": (lambda sim: sim.robot.drive(100, 20), "velocity"),
    "it times out": (lambda sim: sim.robot.drive(100, 20, 0.3), "idle"),
}
# Each command and, if it consists of several atomic steps, their function names. A tick may run
# between those steps, as a soft tick always can.
COMMANDS = {
    "stop": (lambda robot, _: robot.stop(), ["halt_motion"]),
    "drive": (lambda robot, _: robot.drive(-50, 10), []),
    "drive(0)": (lambda robot, _: robot.drive(0), []),
    "wheels": (lambda robot, _: robot.wheels(10.5, 20), []),
    "move": (
        lambda robot, _: robot.straight(100, wait=False),
        [
            "begin_command",
            "clear_bump",
            "prepare_move",
            "preinitialize_mode",
            "run_unless_cancelled",
            "blend_last_move",
        ],
    ),
    "push": (
        lambda robot, drivetrain: robot._velocity.start_push(9000, 9000, 1, drivetrain.loop.cancel_generation),
        [],
    ),
    "hold": (lambda _, drivetrain: drivetrain.state_machine.set_hold(True), []),
    "duties": (lambda robot, drivetrain: robot._velocity.set_duties_u16(1000, 2000, 1), []),
    "count rates": (lambda robot, drivetrain: robot._velocity.set_count_rates(100, 200, 1), []),
    "end early": (lambda _, drivetrain: drivetrain.loop.profile.request_early_stop(), []),
    "halt then hold": (lambda _, drivetrain: drivetrain.loop.halt_then_hold(), []),
    "set_pose": (lambda robot, _: robot.set_pose(1, 2, 3), ["set_pose", "reset_sums", "reset_uncertainty"]),
    "reset_travel": (lambda robot, _: robot.reset_travel(), []),
    "pose": (lambda robot, _: robot.pose(), []),
    "distance": (lambda robot, _: robot.distance(), []),
    "counts": (lambda _, drivetrain: drivetrain.get_counts(), []),
}


def freeze_before_state(sim, set_up, state):
    """Freeze the simulation just before the tick that puts the robot in `state`."""
    sim.robot.drive(1)  # import all lazily loaded modules first
    sim.robot.straight(2, wait=False)
    sim.robot.straight(2)
    set_up(sim)
    sim.run(0.1)
    for _ in range(1000):
        sim.hold(0.005, interrupts_off=True)
        frozen = FrozenRobot(sim)
        assert not sim.robot.done() and frozen.fire_interrupt()
        reached = sim.robot._drivetrain.get_state() == state
        frozen.restore_state()
        if reached:
            return frozen
        sim.chip.scheduler_blocked = False
        sim.run(0)
    raise AssertionError(f"the robot never reached the state {state}")


def find_torn_states(sim, scenario, name):
    frozen, (command, step_names) = freeze_before_state(sim, *SCENARIOS[scenario]), COMMANDS[name]
    robot = sim.robot

    def compute_outcome(irq_index):
        return frozen.run_with_interrupt(lambda: command(robot, robot._drivetrain), irq_index, step_names)

    after, instruction_count, step_boundaries = compute_outcome(-1)
    atomic_outcomes = [after] + [compute_outcome(irq_index)[0] for irq_index in (0, *step_boundaries)]
    torn = {}
    for irq_index in range(1, instruction_count + 1):
        observed = compute_outcome(irq_index)[0]
        if observed not in atomic_outcomes:
            differences = (
                [key for key in observed if observed[key] != expected.get(key)] for expected in atomic_outcomes
            )
            torn[irq_index] = min(differences, key=len)
    return torn


@pytest.mark.sweep(quick=10)
@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_commands_are_atomic_at_every_preemption_point(sim, scenario, name):
    assert find_torn_states(sim, scenario, name) == {}


@pytest.mark.parametrize("name", ["drive", "pose"])
def test_disabling_the_lock_produces_torn_states(sim, name, monkeypatch):
    monkeypatch.setitem(get_backup_tick_globals(sim), "lock_depth", [0])
    assert find_torn_states(sim, "cruising", name)


def test_a_stop_from_a_callback_just_before_a_push_cancels_it(sim, robot):
    drivetrain = robot._drivetrain
    cancel_generation = drivetrain.loop.cancel_generation
    robot.drive(100)
    robot.stop()
    robot._velocity.start_push(9000, 9000, 1, cancel_generation)
    assert robot.done()
    robot._velocity.start_push(9000, 9000, 1, drivetrain.loop.cancel_generation)
    assert drivetrain.get_state() == "pushing"
