"""Corrects wrong values from released board files, in any config that still contains them."""

from typing import Any

from trundle._wiring import SIDES
from trundle_tools.boards import load_board

_PIN_KEYS = ("driver", "in1", "in2", "encoder_a", "encoder_b")
_SIGN_KEYS = ("invert_motor", "invert_encoder")
MIGRATION_NOTE = (
    "Corrected the signs from 0.1.0's nanoxrp file, which drove backwards. If you keep your own board file, it needs\n"
    "  [left] invert_motor = true, invert_encoder = false\n"
    "  [right] invert_motor = false, invert_encoder = true\n"
    '  [gyro] up = "-z"'
)


def migrate_config(config: dict[str, Any]) -> dict[str, Any]:
    """Return `config`, with the five signs corrected that 0.1.0's nanoxrp file had inverted.

    A copy of that file is recognised by its pins, whatever its name. One whose wheel signs the user has changed
    keeps them, and gets only the gyro's correction, if it is still named "nanoxrp".
    """
    nanoxrp = load_board("nanoxrp")
    if any(config[side][key] != nanoxrp[side][key] for side in SIDES for key in _PIN_KEYS):
        return config
    migrated = dict(config)
    wheels_inverted = all(config[side][key] != nanoxrp[side][key] for side in SIDES for key in _SIGN_KEYS)
    if wheels_inverted:
        for side in SIDES:
            migrated[side] = config[side] | {key: nanoxrp[side][key] for key in _SIGN_KEYS}
    if (wheels_inverted or config["name"] == "nanoxrp") and config.get("gyro", {}).get("up") == "z":
        migrated["gyro"] = config["gyro"] | {"up": "-z"}
    return migrated
