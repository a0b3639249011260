"""Records the control loop's state into a preallocated buffer, and prints it as CSV."""

import gc
import time
from array import array

from trundle.compat import TYPE_CHECKING, const
from trundle.core.critical_section import tick_lock
from trundle.core.loop import Loop
from trundle.core.odometry import HEADING_Q26, X_FRACTION_Q21, X_MM, Y_FRACTION_Q21, Y_MM
from trundle.core.profile import SPEED, TIME_UNIT_S
from trundle.core.tick import DUTY, TOTAL, subtract_totals
from trundle.hal.runtime import PERIOD_US
from trundle.motion.arguments import check_number
from trundle.motion.drivetrain import Drivetrain
from trundle.motion.standstill import wait_for_standstill
from trundle.report.rate_column import RateColumn

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    # (column names, field count, sampling function, formatting function)
    RowFormat = tuple[str, int, Callable[[Loop, int, array[int], int], None], Callable[[Drivetrain, array[int]], str]]

LOG_MARKER = "# trundle-log"
FORMAT = 1
_SHORT_COLUMNS = "time_s,left_counts,right_counts"  # all that a replay needs
COLUMNS = _SHORT_COLUMNS + (",x_mm,y_mm,heading_deg,left_setpoint_mm_s,right_setpoint_mm_s,left_duty,right_duty")
_SHORT_FIELD_COUNT = const(3)
ROW_FIELD_COUNT = const(9)
_MAX_ROWS = const(100000)
# int32s per chunk. Chunks fit a fragmented heap, and one size lets any recording reuse them.
_CHUNK_LENGTH = const(92)
_RESERVE_BYTES = const(4096)  # two allocations of up to this size are left free for the program


def sample_row(loop: Loop, time_100us: int, buffer: "array[int]", offset: int) -> None:
    """Write one row into `buffer` at `offset`, without allocating."""
    state, pose, profile = loop.state, loop.odometry.state, loop.profile.state
    buffer[offset] = time_100us
    with tick_lock:
        buffer[offset + 1], buffer[offset + 2] = state[TOTAL], state[TOTAL + 1]
        buffer[offset + 3] = (pose[X_MM] << 6) + (pose[X_FRACTION_Q21] >> 15)  # 16 km x 64 fits
        buffer[offset + 4] = (pose[Y_MM] << 6) + (pose[Y_FRACTION_Q21] >> 15)
        buffer[offset + 5] = pose[HEADING_Q26]
        buffer[offset + 6], buffer[offset + 7] = profile[SPEED], profile[SPEED + 1]
        buffer[offset + 8] = ((state[DUTY] >> 4) << 14) + (state[DUTY + 1] >> 4) + 8192


def _sample_short_row(loop: Loop, time_100us: int, buffer: "array[int]", offset: int) -> None:
    buffer[offset] = time_100us
    with tick_lock:
        buffer[offset + 1], buffer[offset + 2] = loop.state[TOTAL], loop.state[TOTAL + 1]


def format_header(drivetrain: Drivetrain) -> str:
    geometry = drivetrain.config["geometry"]
    return (
        f"{LOG_MARKER} format={FORMAT} left_diameter_mm={geometry['left_diameter_mm']} "
        + f"right_diameter_mm={geometry['right_diameter_mm']} track_mm={geometry['track_mm']} "
        + f"counts_per_turn={geometry['counts_per_motor_turn'] * geometry['gear_ratio']}"
    )


def _format_short_row(drivetrain: Drivetrain, row: "array[int]") -> str:
    return f"{row[0] // 10000}.{row[0] % 10000:04d},{subtract_totals(row[1])},{subtract_totals(row[2])}"


def format_row(drivetrain: Drivetrain, row: "array[int]") -> str:
    left_per_mm, right_per_mm = drivetrain.subcounts_per_mm
    return "{},{:.2f},{:.2f},{:.4f},{:.1f},{:.1f},{:.3f},{:.3f}".format(
        _format_short_row(drivetrain, row),
        row[3] / 64,
        row[4] / 64,
        (row[5] - (1 << 26) if row[5] > 1 << 25 else row[5]) * 360 / (1 << 26),
        row[6] / left_per_mm / TIME_UNIT_S,
        row[7] / right_per_mm / TIME_UNIT_S,
        (row[8] >> 14) / 4096,
        ((row[8] & 16383) - 8192) / 4096,
    )


_FULL_FORMAT = (COLUMNS, ROW_FIELD_COUNT, sample_row, format_row)
_SHORT_FORMAT = (_SHORT_COLUMNS, _SHORT_FIELD_COUNT, _sample_short_row, _format_short_row)


def make_rate_column(drivetrain: Drivetrain) -> "RateColumn | None":
    gyro = drivetrain.gyro
    if not gyro or gyro.condition != "on":
        return None
    return RateColumn(gyro, drivetrain.config["gyro"]["scale"])


def _allocate_chunks(row_count: int, field_count: int, reused: "list[array[int]]") -> "list[array[int]]":
    """Return chunks for `row_count` rows, or [] if they do not fit. `reused` is not modified."""
    chunk_count = row_count // (_CHUNK_LENGTH // field_count) + 1
    chunks = reused[:chunk_count]
    try:
        if row_count > _MAX_ROWS:
            raise MemoryError
        blank = bytes(4 * _CHUNK_LENGTH)
        reserve_bytes = min(_RESERVE_BYTES, (chunk_count - len(chunks)) * len(blank) // 2)
        reserve = bytes(reserve_bytes), bytes(reserve_bytes)
        while len(chunks) < chunk_count:
            chunks.append(array("i", blank))
        del reserve
    except MemoryError:
        chunks.clear()
    gc.collect()  # collect now, so that no collection delays the run
    return chunks


class Recorder:
    """Records from construction until its buffer is full."""

    def __init__(self, drivetrain: Drivetrain, seconds: float, rate_hz: float, previous: "Recorder | None") -> None:
        seconds = check_number("seconds", seconds, 0.01, 86400, "s")
        rate_hz = check_number("rate_hz", rate_hz, 0.1, drivetrain.config["control"]["rate_hz"], "Hz")
        self._state_machine = drivetrain.state_machine
        self._row_capacity = int(seconds * rate_hz) + 2
        self._rates = make_rate_column(drivetrain)
        self._drivetrain, self._loop = drivetrain, drivetrain.loop
        self._allocate_buffer(previous._chunks if previous else [])
        self._loop.observer = None  # stop the previous recording, which shares the chunks
        self._rows_per_chunk = _CHUNK_LENGTH // self._field_count
        self._interval_us = int(1e6 / rate_hz)
        # Rows are due half a tick early, so that jitter cannot delay a row by a whole tick.
        self._due_us = self._interval_us - drivetrain.runtime.state[PERIOD_US] // 2
        self._row_count = self._time_100us = self._remainder_us = 0
        self._add_row()
        self._loop.observer = self._record_tick

    def _allocate_buffer(self, reused: "list[array[int]]") -> None:
        """Allocate full rows, or else short rows. On failure the previous recording stays intact."""
        for row_format in (_FULL_FORMAT, _SHORT_FORMAT):
            self._columns, field_count, self._sample_row, self._format_row = row_format
            self._field_count = field_count + bool(self._rates)
            self._chunks: list[array[int]] = _allocate_chunks(self._row_capacity, self._field_count, reused)
            if self._chunks:
                break
        else:
            raise ValueError(
                f"{self._row_capacity} rows of {4 * self._field_count} bytes do not fit in memory: "
                + "lower seconds or rate_hz"
            )
        if row_format is _SHORT_FORMAT:
            print("Trundle: to fit in memory, this recording leaves out the pose and the motors.")

    def _record_tick(self, dt_us: int) -> None:
        if self._rates:
            self._rates.record_tick(dt_us)
        self._remainder_us += dt_us
        self._time_100us += self._remainder_us // 100
        self._remainder_us %= 100
        self._due_us -= dt_us
        if self._due_us <= 0:
            self._due_us %= self._interval_us
            self._due_us = self._due_us or self._interval_us
            self._add_row()

    def _add_row(self) -> None:
        chunk = self._chunks[self._row_count // self._rows_per_chunk]
        offset = self._row_count % self._rows_per_chunk * self._field_count
        self._sample_row(self._loop, self._time_100us, chunk, offset)
        if self._rates:
            chunk[offset + self._field_count - 1] = self._rates.end_row()
        self._row_count += 1
        if self._row_count == self._row_capacity:
            self._loop.observer = None

    def _get_row(self, index: int) -> "array[int]":
        offset = index % self._rows_per_chunk * self._field_count
        return self._chunks[index // self._rows_per_chunk][offset : offset + self._field_count]

    def is_truncated(self) -> bool:
        """Whether the wheels have turned since the last row, as when the buffer filled early."""
        row, counts = self._get_row(self._row_count - 1), self._drivetrain.get_counts()
        return max(abs(counts[side] - subtract_totals(row[1 + side])) for side in (0, 1)) > 2

    def print_csv(self) -> None:
        self.stop_recording()
        for line in self.format_lines():
            print(line)

    def stop_recording(self) -> None:
        if self._loop.observer and not self._loop.is_busy():
            # a braked robot still rolls briefly
            wait_for_standstill(self._state_machine, time.sleep_ms)
        was_running, self._loop.observer = self._loop.observer, None
        if was_running and self._time_100us > self._get_row(self._row_count - 1)[0]:
            self._add_row()  # end the log at the robot's current pose

    def format_lines(self) -> "Iterator[str]":
        rates, previous_100us = self._rates, 0
        yield format_header(self._drivetrain) + (rates.header_fields if rates else "")
        yield self._columns + (rates.NAME if rates else "")
        for index in range(self._row_count):
            row = self._get_row(index)
            cell = rates.format_cell(row[-1], row[0] - previous_100us) if rates else ""
            yield self._format_row(self._drivetrain, row) + cell
            previous_100us = row[0]
