"""Applies measured parameters to the running drivetrain."""

from trundle.compat import TYPE_CHECKING
from trundle.hal.loading import GcThreshold, ScopedImports
from trundle.measure.groups import get_board_values, get_group_values, merge_groups, store_board_values

if TYPE_CHECKING:
    from trundle.config import Config
    from trundle.motion.drivetrain import Drivetrain


def update_calibration(drivetrain: "Drivetrain", groups: "Config", save: bool) -> None:
    """Apply the values in `groups`, and write them to calibration.json if `save`."""
    drivetrain.runtime.stop_to_standstill()  # imports and flash writes block the control loop
    config = drivetrain.config
    store_board_values(config)
    with ScopedImports(), GcThreshold():  # unloads the validator afterwards
        updated = merge_groups(config, groups)
        updated["board"] = config["board"]
        calibrated_groups = set(config["calibrated"]) | set(groups)
        if get_group_values(updated, "wiring") == get_board_values(config, "wiring"):
            calibrated_groups.discard("wiring")  # same as the board file, so do not save it
        updated["calibrated"] = tuple(sorted(calibrated_groups))
        if save:
            _save_groups(updated, groups)
    apply_config(drivetrain, updated)


def _save_groups(config: "Config", groups: "Config") -> None:
    """A separate function, so that no local of the caller keeps `calibration_file` in memory."""
    from trundle.measure.calibration_file import write_calibration

    write_calibration(config, groups)


def apply_config(drivetrain: "Drivetrain", config: "Config") -> None:
    """Stop the robot, and reconfigure `drivetrain` with `config`.

    `configure` and the validator are loaded one at a time, since a small heap cannot hold both.
    """
    is_interrupted = False
    while True:  # this call also rolls back a measurement, so defer Ctrl-C until it completes
        try:
            drivetrain.runtime.stop_to_standstill()
            with ScopedImports(), GcThreshold():
                from trundle.motion.configure import configure_drivetrain

                configure_drivetrain(drivetrain, config)
            break
        except KeyboardInterrupt:
            is_interrupted = True
    if is_interrupted:
        raise KeyboardInterrupt
