"""Line editing and real-time execution for the simulator's interactive prompt."""

import contextlib
import signal
import time
import traceback
from collections.abc import Iterator
from time import sleep as real_sleep  # bound now, as a simulation replaces time.sleep
from types import FrameType
from typing import Any

import platformdirs

from trundle_tools.sim.chip import Chip
from trundle_tools.sim.simulation import Simulation

_HISTORY_LINES = 1000
_MIN_SLEEP_S = 0.005
_MAX_LAG_S = 0.1  # a longer lag, from `input()` or a slow host, is dropped and not caught up


@contextlib.contextmanager
def enable_line_editing(namespace: dict[str, Any]) -> Iterator[None]:
    """Enable tab completion of `namespace`, and a line history that persists between runs."""
    try:
        import readline
        import rlcompleter
    except ImportError:  # Windows, whose console has its own line history
        yield
        return
    readline.set_completer(rlcompleter.Completer(namespace).complete)
    is_libedit = "libedit" in (readline.__doc__ or "")
    readline.parse_and_bind("bind ^I rl_complete" if is_libedit else "tab: complete")
    readline.set_history_length(_HISTORY_LINES)
    history_path = platformdirs.user_config_path("trundle") / "sim_history"
    with contextlib.suppress(OSError):
        readline.read_history_file(history_path)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            history_path.parent.mkdir(parents=True, exist_ok=True)
            readline.write_history_file(history_path)


@contextlib.contextmanager
def run_in_real_time(simulation: Simulation) -> Iterator[None]:
    """Throttle simulated time to the wall clock, and defer Ctrl-C to the end of a step."""
    world, previous_on_step = simulation.world, simulation.chip.on_step
    epoch_s, is_interrupted = time.monotonic() - world.time_s, False

    def sync_to_wall_clock() -> None:
        nonlocal epoch_s, is_interrupted
        if previous_on_step:
            previous_on_step()
        ahead_s = world.time_s - (time.monotonic() - epoch_s)
        if ahead_s > _MIN_SLEEP_S:
            real_sleep(ahead_s)
        elif ahead_s < -_MAX_LAG_S:
            epoch_s -= ahead_s
        if is_interrupted:
            is_interrupted = False
            raise KeyboardInterrupt

    def handle_sigint(_signal_number: int, frame: FrameType | None) -> None:
        nonlocal is_interrupted
        in_step = any(
            stack_frame.f_code is Chip.advance_time.__code__ for stack_frame, _ in traceback.walk_stack(frame)
        )
        # A second Ctrl-C raises immediately, to interrupt a hung callback.
        is_interrupted = in_step and not is_interrupted
        if not is_interrupted:
            raise KeyboardInterrupt

    simulation.chip.on_step, previous_handler = sync_to_wall_clock, signal.signal(signal.SIGINT, handle_sigint)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous_handler)
        if simulation.chip.on_step is sync_to_wall_clock:
            simulation.chip.on_step = previous_on_step
        if is_interrupted:  # the Ctrl-C arrived after the last step
            simulation.ctrl_c()
