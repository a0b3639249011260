"""Midpoint-model odometry in fixed point. Wide values are split into limbs, with exact carries."""

from array import array

from trundle.compat import TYPE_CHECKING, const, micropython, ptr32
from trundle.core import LIMB_MASK, critical_section

if TYPE_CHECKING:
    from trundle.core.geometry import Geometry

# Heading is a 54-bit fraction of a turn, in limbs of 26, 14 and 14 bits.
HEADING_Q26 = const(0)  # 2^-26 turns
_HEADING_MID = const(1)  # 2^-40 turns
_HEADING_LOW = const(2)  # 2^-54 turns
# Travel remainder below 2^-10 mm, carried to the next step: two 14-bit limbs.
_TRAVEL_MID = const(3)  # 2^-24 mm
_TRAVEL_LOW = const(4)  # 2^-38 mm
# Position: whole millimetres, then 21 and 10 bits of fraction.
X_MM = const(5)
X_FRACTION_Q21 = const(6)
_X_LOW = const(7)
Y_MM = const(8)
Y_FRACTION_Q21 = const(9)
_Y_LOW = const(10)
# Cosine and sine of the last step's midpoint heading, Q21.
COS_Q21 = const(11)
SIN_Q21 = const(12)
# Running totals, each a 26-bit low limb followed by a signed high limb.
_DISTANCE = const(13)  # 2^-10 mm: travel of the centre
_ANGLE = const(15)  # 2^-26 turns: rotation, not wrapped
HEADING_CORRECTION = const(17)  # 2^-26 turns: gyro angle minus wheel angle, added by the next step
# Heading (2^-54 turns) and centre travel (2^-38 mm) per count of each wheel. Each has three limbs,
# highest first; the lower two have 14 bits.
TURN_LEFT = const(18)
TURN_RIGHT = const(21)
_TRAVEL_LEFT = const(24)
_TRAVEL_RIGHT = const(27)
MAX_COUNTS = const(30)  # largest count change per wheel in one step
_FIELD_COUNT = const(31)

_TURN_MASK = const(0x3FFFFFF)
_MID_MASK = const(0x1FFFFF)
_NODE_COS_Q40 = const(1099180475430)  # cos and sin of 1/256 turn
_NODE_SIN_Q40 = const(26983366121)


def _build_sine_table() -> "array[int]":
    """Return Q21 sines of a quarter turn in 64 steps. Integer-only, so identical on every chip."""
    table = array("i", bytes(4 * 65))
    cos, sin = 1 << 40, 0
    for node in range(65):
        table[node] = (sin + (1 << 18)) >> 19
        cos, sin = (cos * _NODE_COS_Q40 - sin * _NODE_SIN_Q40) >> 40, (sin * _NODE_COS_Q40 + cos * _NODE_SIN_Q40) >> 40
    return table


SINES = _build_sine_table()
del _build_sine_table


@micropython.viper
def step_odometry(state: ptr32, sines: ptr32, left: int, right: int) -> int:
    """Advance by one midpoint step. If a count change exceeds MAX_COUNTS, only return 1."""
    max_counts = state[MAX_COUNTS]
    if left > max_counts or 0 - left > max_counts or right > max_counts or 0 - right > max_counts:
        return 1
    # Low limbs: 2^14 counts x 2^14, twice. Top limb: at most a turn (2^26) for each wheel.
    low = state[_HEADING_LOW] + right * state[TURN_RIGHT + 2] - left * state[TURN_LEFT + 2]
    mid = state[_HEADING_MID] + right * state[TURN_RIGHT + 1] - left * state[TURN_LEFT + 1] + (low >> 14)
    turned = right * state[TURN_RIGHT] - left * state[TURN_LEFT] + (mid >> 14) + state[HEADING_CORRECTION]
    state[HEADING_CORRECTION] = 0
    angle = state[HEADING_Q26] + (turned >> 1)
    state[HEADING_Q26] = (state[HEADING_Q26] + turned) & _TURN_MASK
    state[_HEADING_MID] = mid & int(LIMB_MASK)
    state[_HEADING_LOW] = low & int(LIMB_MASK)

    # The same bounds apply. `travel` is at most 200 mm, under 2^18 units of 2^-10 mm.
    low = state[_TRAVEL_LOW] + right * state[_TRAVEL_RIGHT + 2] + left * state[_TRAVEL_LEFT + 2]
    mid = state[_TRAVEL_MID] + right * state[_TRAVEL_RIGHT + 1] + left * state[_TRAVEL_LEFT + 1] + (low >> 14)
    travel = right * state[_TRAVEL_RIGHT] + left * state[_TRAVEL_LEFT] + (mid >> 14)
    state[_TRAVEL_MID] = mid & int(LIMB_MASK)
    state[_TRAVEL_LOW] = low & int(LIMB_MASK)

    low = state[_DISTANCE] + travel
    state[_DISTANCE] = low & _TURN_MASK
    state[_DISTANCE + 1] = state[_DISTANCE + 1] + (low >> 26)
    low = state[_ANGLE] + turned
    state[_ANGLE] = low & _TURN_MASK
    state[_ANGLE + 1] = state[_ANGLE + 1] + (low >> 26)

    # Second-order Taylor expansion about the nearest table node. The angle from the node (at most
    # 2^17) times 6434 (2 pi in Q10, under 2^13) gives `offset` in Q21 radians, under 25,737.
    # `offset` is then multiplied by Q15 values.
    node = (angle + 0x20000) >> 18
    offset = ((angle - (node << 18)) * 6434 + 0x4000) >> 15
    table_index = 64 - (node & 63) if node & 64 else node & 63
    node_sin = 0 - sines[table_index] if node & 128 else sines[table_index]
    node_cos = 0 - sines[64 - table_index] if (node + 64) & 128 else sines[64 - table_index]
    sin = node_sin + ((offset * ((node_cos - ((offset * (node_sin >> 6)) >> 16)) >> 6)) >> 15)
    cos = node_cos - ((offset * ((node_sin + ((offset * (node_cos >> 6)) >> 16)) >> 6)) >> 15)
    state[COS_Q21] = cos
    state[SIN_Q21] = sin

    # Travel (2^18) times the top 11 bits of the cosine, and times its low 10.
    low = state[_X_LOW] + travel * (cos & 1023)
    mid = state[X_FRACTION_Q21] + travel * (cos >> 10) + (low >> 10)
    state[X_MM] = state[X_MM] + (mid >> 21)
    state[X_FRACTION_Q21] = mid & _MID_MASK
    state[_X_LOW] = low & 1023
    low = state[_Y_LOW] + travel * (sin & 1023)
    mid = state[Y_FRACTION_Q21] + travel * (sin >> 10) + (low >> 10)
    state[Y_MM] = state[Y_MM] + (mid >> 21)
    state[Y_FRACTION_Q21] = mid & _MID_MASK
    state[_Y_LOW] = low & 1023
    return 0


class Odometry:
    """A pose in millimetres and degrees, advanced by count changes."""

    def __init__(self, geometry: "Geometry") -> None:
        self.state = array("i", bytes(4 * _FIELD_COUNT))
        self.set_geometry(geometry)
        self.set_pose(0, 0, 0)

    def set_geometry(self, geometry: "Geometry") -> None:
        """Use `geometry` for subsequent steps. The pose is unchanged."""
        self.state[TURN_LEFT:] = geometry.compute_step_gains()

    def apply_counts(self, left_counts: int, right_counts: int) -> None:
        """Advance by count changes of any size, in equal steps of at most MAX_COUNTS."""
        if step_odometry(self.state, SINES, left_counts, right_counts):
            step_count = max(abs(left_counts), abs(right_counts)) // self.state[MAX_COUNTS] + 1
            while step_count:
                left, right = left_counts // step_count, right_counts // step_count
                step_odometry(self.state, SINES, left, right)
                left_counts -= left
                right_counts -= right
                step_count -= 1

    def get_pose(self, snapshot: "array[int] | None" = None) -> "tuple[float, float, float]":
        """Return (x_mm, y_mm, heading_deg), with the heading in (-180, 180].

        `snapshot` is a copy of `state` to decode instead of the current state.
        """
        state = snapshot or critical_section.take_snapshot(self.state)
        heading = state[HEADING_Q26] - (1 << 26) if state[HEADING_Q26] > 1 << 25 else state[HEADING_Q26]
        heading_deg = heading * 360 / (1 << 26)
        return (
            state[X_MM] + state[X_FRACTION_Q21] / (1 << 21),
            state[Y_MM] + state[Y_FRACTION_Q21] / (1 << 21),
            heading_deg if heading_deg > -180 else 180.0,  # single precision can round to -180
        )

    def get_distance_mm(self) -> float:
        """Return the centre's signed travel since construction or `reset_travel`."""
        return self._read_total(_DISTANCE) / 1024

    def get_angle_deg(self) -> float:
        """Return the signed, unwrapped rotation since construction or `reset_travel`."""
        return self._read_total(_ANGLE) / (1 << 26) * 360

    def _read_total(self, field: int) -> int:
        with critical_section.tick_lock:
            low, high = self.state[field], self.state[field + 1]
        return (high << 26) + low

    def reset_travel(self) -> None:
        critical_section.store_fields(self.state, _DISTANCE, array("i", (0, 0, 0, 0)))

    def set_pose(self, x_mm: "float | None", y_mm: "float | None", heading_deg: "float | None") -> None:
        """Set the pose. A component that is None is left unchanged."""
        x, y, heading = _encode_position(x_mm), _encode_position(y_mm), _encode_heading(heading_deg)
        with critical_section.tick_lock:
            critical_section.store_fields(self.state, HEADING_Q26, heading)
            critical_section.store_fields(self.state, X_MM, x)
            critical_section.store_fields(self.state, Y_MM, y)


def _encode_position(position_mm: "float | None") -> "array[int]":
    if position_mm is None:
        return array("i")
    position_q21 = int(position_mm * (1 << 21))
    return array("i", (position_q21 >> 21, position_q21 & _MID_MASK, 0))


def _encode_heading(heading_deg: "float | None") -> "array[int]":
    if heading_deg is None:
        return array("i")
    # Scaling by a power of two is exact. Remainders start at half a unit (1 << 13), so that the
    # limb above them rounds to nearest.
    turns = (int(heading_deg * (1 << 30)) // 360 + 8) >> 4
    return array("i", (turns & _TURN_MASK, 1 << 13, 0, 1 << 13, 0))
