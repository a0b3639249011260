"""A log's `gyro_deg_s`: the mean raw rate since the previous row; blank if a reading was missed."""

from trundle.compat import TYPE_CHECKING, const
from trundle.core.bias import DEGREE_S
from trundle.core.fusion import BIAS, DEGREE, HEADING_RESIDUAL, MISSES, REPEATS_US, TOTAL
from trundle.core.tick import subtract_totals

if TYPE_CHECKING:
    from trundle.sensors.gyro import Gyro

_BLANK = const(1 << 29)
_MAX_INTERVAL_US = const(1 << 19)  # keeps the products in `record_tick` within a small int
_FROZEN_US = const(10000)


def _convert_to_degrees(turn: int) -> float:
    return turn / (1 << 26) * 360


class RateColumn:
    NAME = ",gyro_deg_s"

    def __init__(self, gyro: "Gyro", scale: float) -> None:
        self._gyro, self._scale = gyro, scale
        self._misses, self._total = gyro.fusion[MISSES], gyro.fusion[TOTAL]
        self._turn = _BLANK  # the current row's raw gyro angle, in 2^-26 turns
        self.header_fields = f" gyro_scale={scale}"
        if gyro.bias.known:
            bias_deg_s = _convert_to_degrees(gyro.fusion[BIAS]) / 0.032768 / scale
            self.header_fields += f" gyro_bias_deg_s={bias_deg_s:.4f}"
            self.header_fields += f" gyro_drift_deg_s={gyro.bias.deviation / DEGREE_S:.4f}"

    def record_tick(self, dt_us: int) -> None:
        """Add the tick's raw gyro turn to the current row. Runs in each soft tick; no allocation."""
        gyro, fusion_state = self._gyro, self._gyro.fusion
        frozen = fusion_state[REPEATS_US] >= _FROZEN_US and abs(fusion_state[HEADING_RESIDUAL]) > DEGREE
        no_reading = gyro.condition != "on" or fusion_state[MISSES] != self._misses or dt_us > _MAX_INTERVAL_US
        turn = subtract_totals(fusion_state[TOTAL], self._total)
        self._misses, self._total = fusion_state[MISSES], fusion_state[TOTAL]
        if no_reading or frozen or not gyro.bias.known or abs(self._turn) >= _BLANK:
            self._turn = _BLANK
        else:
            bias = (fusion_state[BIAS] >> 9) * dt_us + (((fusion_state[BIAS] & 511) * dt_us) >> 9)
            self._turn += turn + ((bias + 32) >> 6)

    def end_row(self) -> int:
        """Return the row's accumulated turn (2^-26 of a circle) or `_BLANK`, and reset it."""
        turn, self._turn = self._turn, 0
        return turn

    def format_cell(self, turn: int, row_100us: int) -> str:
        """Format `turn` / `row_100us`, the logged interval, so that rounding loses no angle."""
        if row_100us <= 0:  # the first row
            return ",0"
        if abs(turn) >= _BLANK:
            return ","
        return f",{_convert_to_degrees(turn) / self._scale / row_100us * 10000:.3f}"
