"""Travel-weighted moments of the path, from which `report.uncertainty` computes the covariance.

An error in one wheel's travel rotates the remaining path about the other wheel's contact point q.
The covariance therefore needs only the sums of 1, qx, qy, qx^2, qx qy and qy^2, weighted by travel.
"""

from array import array

from trundle.compat import TYPE_CHECKING, const, micropython, ptr32
from trundle.core.critical_section import store_fields, tick_lock
from trundle.core.odometry import COS_Q21, SIN_Q21, X_MM, Y_MM

if TYPE_CHECKING:
    from trundle.core.geometry import Geometry
    from trundle.core.odometry import Odometry

    # Saved by a partial `set_pose`: the covariance of the components that were not set, x in mm, y
    # in mm, and the gyro's heading variance.
    PriorCovariance = tuple[list[list[float]], float, float, float]

# Fields 0 and 1 (left, right): travel not yet in the sums, plus half a stride; Q16 mm. A stride is
# the sampling distance. The half stride centres each sample on the segment that it represents.
_STRIDE_BITS = const(19)  # 8 mm
_MM_PER_COUNT_Q16 = const(2)  # left, right: wheel travel per count, Q16 mm
PIVOT_Q5 = const(4)  # left, right: offset of the other wheel to the left of the centre, Q5 mm
# Scratch: 1, qx and qy, in whole millimetres.
_POINT = const(6)
# The six sums, weighted in strides: limbs of 12, 12, 24 and 30 bits, lowest first.
SUMS = const(9)
STRIDE_Q16 = const(1 << _STRIDE_BITS)


@micropython.viper
def accumulate_travel(state: ptr32, pose: ptr32, left: int, right: int) -> object:
    """Add the count changes `left` and `right` to the sums. Call after the odometry step.

    Travel per call must be under 8 m, and the pose within 16 km of the origin.
    """
    side = 0
    while side < 2:
        travel = left * state[_MM_PER_COUNT_Q16 + side]  # 8 m is under 2^29 in Q16
        if travel < 0:
            travel = 0 - travel
        travel += state[side]
        while travel >> _STRIDE_BITS:
            weight = travel >> _STRIDE_BITS
            if weight > 15:
                weight = 15
            travel -= weight << _STRIDE_BITS
            # Half the track width (under 2^15) times a Q13 sine. Both terms are floored: adding 1
            # to y compensates for that, and in x the two errors cancel.
            factor_a = state[PIVOT_Q5 + side]
            state[_POINT + 1] = pose[int(X_MM)] - ((factor_a * (pose[int(SIN_Q21)] >> 8)) >> 18)
            state[_POINT + 2] = pose[int(Y_MM)] + ((factor_a * (pose[int(COS_Q21)] >> 8)) >> 18) + 1
            sum_index = SUMS
            i = j = _POINT
            while i < SUMS:
                # Multiply in 12-bit halves, one factor scaled by `weight`: products stay under
                # 2^28.
                factor_a = (state[i] & 0xFFF) * weight
                factor_a_high = (state[i] >> 12) * weight
                factor_b = state[j]
                carry = state[sum_index] + factor_a * (factor_b & 0xFFF)
                state[sum_index] = carry & 0xFFF
                carry = (
                    state[sum_index + 1]
                    + (carry >> 12)
                    + factor_a * (factor_b >> 12)
                    + factor_a_high * (factor_b & 0xFFF)
                )
                state[sum_index + 1] = carry & 0xFFF
                carry = state[sum_index + 2] + (carry >> 12) + factor_a_high * (factor_b >> 12)
                state[sum_index + 2] = carry & 0xFFFFFF
                state[sum_index + 3] = state[sum_index + 3] + (carry >> 24)
                sum_index += 4
                j += 1
                if j == SUMS:
                    i = j = i + 1
        state[side] = travel
        left = right
        side += 1


class CovarianceSums:
    """The sums for one `Odometry`. Call `reset_sums` whenever its pose is set."""

    def __init__(self, odometry: "Odometry", geometry: "Geometry") -> None:
        self.odometry = odometry
        self.state = array("i", bytes(4 * (SUMS + 24)))
        self.state[_POINT] = 1
        self.prior_covariance: PriorCovariance | None = None
        self.set_geometry(geometry)
        self.reset_sums()

    def set_geometry(self, geometry: "Geometry") -> None:
        """Use `geometry` for subsequent travel. The sums are unchanged."""
        for side in (0, 1):
            self.state[_MM_PER_COUNT_Q16 + side] = round(geometry.count_mm[side] * 65536)
            self.state[PIVOT_Q5 + side] = round(geometry.track_mm * (16 if side else -16))

    def reset_sums(self) -> None:
        """Zero the sums and `prior_covariance`, so that the current pose has no uncertainty."""
        zeros = array("i", bytes(4 * 24))
        self.prior_covariance = None
        with tick_lock:
            self.state[0] = self.state[1] = 1 << (_STRIDE_BITS - 1)
            store_fields(self.state, SUMS, zeros)
