"""Trapezoidal motion profile: acceleration-limited wheel setpoints for the queue of moves.

Lengths are in subcounts (a count divided by a power of two, 1 to 2 µm). Time is in units of 2^20
µs, so speeds stay below 2^22.1. Accelerations are divided by 1024 and stay below 2^14. `dt_us` is
at most 2^15. `accel_scale` is `wheel_pid.ACCEL_SCALE`, which multiplies the acceleration. Path
speed and length are those of the wheel that travels further.
"""

from array import array

from trundle.compat import const, micropython, ptr32
from trundle.core.critical_section import tick_lock

TIME_UNIT_S = 1.048576  # 2^20 µs

# Fields of `Profile.state`.
STEP = const(0)  # left, right: setpoint increment in subcounts; the tick consumes and zeroes it
SPEED = const(2)  # left, right: speed setpoint, in subcounts per 2^20 µs
_CARRY = const(4)  # left, right: Q12 subcounts not yet included in STEP
_CARRY_LOW = const(6)  # left, right: the next 12 bits of that remainder
_ENDING = const(8)  # 1: decelerate to a stop along the queue, then discard the remaining moves
PATH_SPEED = const(9)  # speed setpoint along the path, in subcounts per 2^20 µs
_PATH_CARRY = const(10)  # Q9 subcounts of path not yet included in PROGRESS
PROGRESS = const(11)  # subcounts of path completed in the current move
_HEAD = const(12)  # index of the current move, modulo 2^20
PATH_SPEED_LIMIT = const(13)  # cap on every move's CRUISE, for arrival-time control
_FIELD_COUNT = const(14)
NO_LIMIT = const(1 << 29)

# Fields of the ring buffer: a two-field header, then the moves.
_TAIL = const(0)  # index of the next free slot, modulo 2^20
_SLOT_MASK = const(1)  # slot count minus 1; the slot count is a power of two
# Fields of a move, relative to `get_move_offset`. The numbers include the header.
# Speeds are in subcounts per 2^20 µs, and accelerations in 1024 subcounts per (2^20 µs)^2.
LENGTH = const(2)  # path length, in subcounts
RATIO = const(3)  # left, right: wheel travel divided by LENGTH, signed Q24
CRUISE = const(5)  # maximum path speed
ACCEL = const(6)  # path acceleration
DECEL = const(7)  # path deceleration
EXIT_SPEED = const(8)  # path speed at the end of the move
ENTRY_LIMIT = const(9)  # maximum path speed at the junction with the previous move
_MOVE_FIELD_COUNT = const(8)
_INDEX_MASK = const(0xFFFFF)
_INITIAL_SLOTS = const(4)
MAX_STEP = const(1 << 17)  # subcounts per tick


@micropython.viper
def advance_profile(state: ptr32, ring: ptr32, dt_us: int, accel_scale: int) -> int:
    """Advance both setpoints along the queue by `dt_us`. Return 0 once the queue is empty."""
    # Accelerate the path speed to CRUISE, and decelerate to reach EXIT_SPEED at the move's end.
    move_offset = (state[_HEAD] & ring[_SLOT_MASK]) * _MOVE_FIELD_COUNT
    decel = ring[move_offset + DECEL] if state[_HEAD] != ring[_TAIL] else 1
    speed_increment = (ring[move_offset + ACCEL] * dt_us) >> 10  # 2^14 x 2^15
    speed_decrement = (decel * dt_us) >> 10
    speed = state[PATH_SPEED]
    cruise = ring[move_offset + CRUISE]
    if cruise > state[PATH_SPEED_LIMIT]:
        cruise = state[PATH_SPEED_LIMIT]
    if accel_scale < 0:
        speed += accel_scale * speed_increment
    elif state[_ENDING] != 0 or speed > cruise + speed_decrement:
        speed -= speed_decrement
    elif speed < cruise - speed_increment:
        speed += accel_scale * speed_increment
    else:
        speed = cruise
    # v^2 = exit^2 + 2 a s, with speeds divided by 256 so that the squares stay below 2^28.2. Within
    # the braking distance, the product a s has the same bound. One Newton step finds the root.
    coarse_speed = speed >> 8
    coarse_exit_speed = ring[move_offset + EXIT_SPEED] >> 8
    remaining = (ring[move_offset + LENGTH] - state[PROGRESS]) >> 5
    if (
        coarse_speed > coarse_exit_speed
        and remaining < (coarse_speed * coarse_speed - coarse_exit_speed * coarse_exit_speed) // decel
    ):
        speed = (coarse_speed + (coarse_exit_speed * coarse_exit_speed + decel * remaining) // coarse_speed) << 7
    # `min_speed` is the speed lost in 8 ms of deceleration. It guarantees that a move ends.
    min_speed = decel << 3
    if speed < min_speed:
        speed = min_speed if min_speed < cruise else cruise
        if state[_ENDING]:
            state[_HEAD] = ring[_TAIL]
            state[PROGRESS] = 0
    state[PATH_SPEED] = speed

    # Split `speed` into two halves of 2^11.1, each multiplied by `dt_us` (2^15).
    path_step = (speed >> 11) * dt_us + (((speed & 2047) * dt_us) >> 11) + state[_PATH_CARRY]
    state[_PATH_CARRY] = path_step & 511
    path_step >>= 9
    while state[_HEAD] != ring[_TAIL]:
        move_offset = (state[_HEAD] & ring[_SLOT_MASK]) * _MOVE_FIELD_COUNT
        remaining = ring[move_offset + LENGTH] - state[PROGRESS]
        move_step = path_step if path_step < remaining else remaining
        side = 0
        while side < 2:
            # A step or a speed divided by 32 (2^17.1), times a 12-bit half of the Q24 ratio.
            ratio = ring[move_offset + RATIO + side]
            low = move_step * (ratio & 4095) + state[_CARRY_LOW + side]
            high = move_step * (ratio >> 12) + (low >> 12) + state[_CARRY + side]
            state[_CARRY_LOW + side] = low & 4095
            state[_CARRY + side] = high & 4095
            state[STEP + side] = state[STEP + side] + (high >> 12)
            state[SPEED + side] = ((speed >> 5) * (ratio >> 12)) >> 7
            side += 1
        if path_step < remaining:
            state[PROGRESS] = state[PROGRESS] + path_step
            return 1
        path_step -= remaining
        state[PROGRESS] = 0
        state[_HEAD] = (state[_HEAD] + 1) & _INDEX_MASK
    state[PATH_SPEED] = 0
    state[_ENDING] = 0
    state[SPEED] = 0
    state[SPEED + 1] = 0
    return 0


def _allocate_ring(slot_count: int, tail: int) -> "array[int]":
    ring = array("i", bytes(4 * (LENGTH + slot_count * _MOVE_FIELD_COUNT)))
    ring[_TAIL], ring[_SLOT_MASK] = tail, slot_count - 1
    return ring


class Profile:
    """The setpoint state and the move queue. The tick advances _HEAD; commands advance _TAIL."""

    def __init__(self) -> None:
        self.state = array("i", bytes(4 * _FIELD_COUNT))
        self.state[PATH_SPEED_LIMIT] = NO_LIMIT
        self.ring = _allocate_ring(_INITIAL_SLOTS, 0)

    def get_queue_length(self) -> int:
        return (self.ring[_TAIL] - self.state[_HEAD]) & _INDEX_MASK

    def get_move_offset(self, index_from_tail: int) -> int:
        """Return a move's offset in `ring`. `index_from_tail` is 0 for the newest move."""
        return ((self.ring[_TAIL] - 1 - index_from_tail) & self.ring[_SLOT_MASK]) * _MOVE_FIELD_COUNT

    def prepare_move(
        self, length: int, left_subcounts: int, right_subcounts: int, cruise: int, accel: int, decel: int
    ) -> None:
        """Write a move into the free slot at _TAIL. The tick ignores it until `publish_move`."""
        queue_length, slot_count = self.get_queue_length(), self.ring[_SLOT_MASK] + 1
        if queue_length == slot_count or (queue_length == 0 and slot_count > _INITIAL_SLOTS):
            self._resize_ring(2 * slot_count if queue_length else _INITIAL_SLOTS, queue_length)
        left = ((left_subcounts << 25) // length + 1) >> 1
        right = ((right_subcounts << 25) // length + 1) >> 1
        start = self.get_move_offset(-1) + LENGTH
        fields = array("i", (length, left, right, cruise, accel, decel, 0, 0))
        self.ring[start : start + _MOVE_FIELD_COUNT] = fields

    def _resize_ring(self, slot_count: int, queue_length: int) -> None:
        tail = self.ring[_TAIL]
        ring = _allocate_ring(slot_count, tail)
        for index_from_tail in range(queue_length):
            old_offset = self.get_move_offset(index_from_tail) + LENGTH
            new_offset = ((tail - 1 - index_from_tail) & (slot_count - 1)) * _MOVE_FIELD_COUNT + LENGTH
            ring[new_offset : new_offset + _MOVE_FIELD_COUNT] = self.ring[old_offset : old_offset + _MOVE_FIELD_COUNT]
        self.ring = ring

    def sync_to_wheels(self, left_ahead: int, right_ahead: int) -> None:
        """Advance the current move by the wheels' travel past their setpoints, and zero the speeds.

        `left_ahead` and `right_ahead` are in subcounts, and are projected onto the move.
        """
        state, move_offset = self.state, self.get_move_offset(self.get_queue_length() - 1)
        # Reduce the Q24 ratios to Q8.
        left, right = self.ring[move_offset + RATIO] >> 16, self.ring[move_offset + RATIO + 1] >> 16
        # Two products of 2^20 x 2^8.
        path_distance = (left_ahead >> 4) * left + (right_ahead >> 4) * right
        if self.get_queue_length() and path_distance > 0:
            path_distance = path_distance // ((left * left + right * right) >> 8) << 4
            state[_PATH_CARRY] = min(path_distance, self.ring[move_offset + LENGTH] - state[PROGRESS], MAX_STEP) << 9
            advance_profile(state, self.ring, 0, 0)
        self.zero_speeds()

    # The methods below have no branches, so soft callbacks cannot preempt them: see
    # `critical_section`.

    def publish_move(self) -> None:
        self.ring[_TAIL] = (self.ring[_TAIL] + 1) & _INDEX_MASK

    def request_early_stop(self) -> None:
        with tick_lock:
            self.state[_ENDING] = self.state[_HEAD] != self.ring[_TAIL]

    def drop_moves(self) -> None:
        state = self.state
        state[_HEAD] = self.ring[_TAIL]
        state[PROGRESS] = state[PATH_SPEED] = state[_ENDING] = 0
        state[PATH_SPEED_LIMIT] = NO_LIMIT

    def zero_speeds(self) -> None:
        state = self.state
        state[PATH_SPEED] = state[SPEED] = state[SPEED + 1] = 0

    def reset_profile(self) -> None:
        self.drop_moves()
        state = self.state
        state[STEP] = state[STEP + 1] = state[SPEED] = state[SPEED + 1] = 0
