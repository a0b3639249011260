"""How far one encoder count moves and turns the robot."""

from array import array

from trundle.compat import TYPE_CHECKING, const
from trundle.core import LIMB_MASK

if TYPE_CHECKING:
    from typing import Any

_PI_Q60 = const(0x3243F6A8885A308D)
_MIN_COUNT_MM = const(0.00001)
_MAX_COUNT_MM = const(50)


def _convert_to_q60(value: float) -> int:
    """Scaling by a power of two is exact, so single-precision floats lose no accuracy here."""
    return int(value * (1 << 60))


class Geometry:
    """Wheel sizes and spacing. `counts_per_turn` is per turn of the wheel, after any gears."""

    def __init__(
        self, left_diameter_mm: float, right_diameter_mm: float, track_mm: float, counts_per_turn: float
    ) -> None:
        for name, value in (
            ("left wheel diameter", left_diameter_mm),
            ("right wheel diameter", right_diameter_mm),
            ("track", track_mm),
            ("counts per turn", counts_per_turn),
        ):
            if not 0 < value < 1e9:
                raise ValueError(f"the {name} must be a positive number, not {value}")
        self.diameters_mm = (left_diameter_mm, right_diameter_mm)
        self.track_mm = track_mm
        self.counts_per_turn = counts_per_turn
        self._count_mm_q60 = [
            _convert_to_q60(diameter_mm) * _PI_Q60 // _convert_to_q60(counts_per_turn)
            for diameter_mm in self.diameters_mm
        ]
        self.count_mm = [length / (1 << 60) for length in self._count_mm_q60]
        for length_mm in self.count_mm:
            if not _MIN_COUNT_MM <= length_mm <= min(_MAX_COUNT_MM, track_mm):
                raise ValueError(
                    f"one count would be {length_mm:g} mm on a track of {track_mm:g} mm: "
                    + "check the counts per turn, and that lengths are in millimetres"
                )
        # Maximum counts per odometry step. Its products allow one limb, 200 mm and one turn.
        self.max_step_counts = min(LIMB_MASK, int(min(200, 6 * track_mm) / max(self.count_mm)))

    def compute_step_gains(self) -> "array[int]":
        """Return the heading and travel per count of each wheel, as `odometry`'s last fields."""
        # Pi cancels.
        divisor_q120 = 2 * _convert_to_q60(self.counts_per_turn) * _convert_to_q60(self.track_mm)
        turns_q54 = [
            ((_convert_to_q60(diameter_mm) << 115) // divisor_q120 + 1) >> 1 for diameter_mm in self.diameters_mm
        ]
        half_mm_q38 = [(length + (1 << 22)) >> 23 for length in self._count_mm_q60]
        limbs = []
        for value in turns_q54 + half_mm_q38:
            limbs += [value >> 28, (value >> 14) & LIMB_MASK, value & LIMB_MASK]
        return array("i", limbs + [self.max_step_counts])


def build_geometry(config: "dict[str, Any]") -> Geometry:
    geometry_config = config["geometry"]
    counts_per_turn = geometry_config["counts_per_motor_turn"] * geometry_config["gear_ratio"]
    return Geometry(
        geometry_config["left_diameter_mm"],
        geometry_config["right_diameter_mm"],
        geometry_config["track_mm"],
        counts_per_turn,
    )
