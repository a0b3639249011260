"""Logs a simulation in the firmware's CSV format, with extra ground-truth pose columns."""

import importlib
from array import array

from trundle_tools.sim.floor import format_segment_comments
from trundle_tools.sim.simulation import Simulation

_INTERVAL_US = 20_000
_TRUTH_COLUMNS = "true_x_mm,true_y_mm,true_heading_deg"


class Trace:
    """Records from construction until `finish_csv` is called or the board resets."""

    def __init__(self, simulation: Simulation) -> None:
        # This module is importable only while a simulation is running.
        self._recorder = importlib.import_module("trundle.report.recorder")
        self._chip, self._world = simulation.chip, simulation.world
        self._drivetrain = simulation.robot._drivetrain
        self._row_fields = array("i", [0] * self._recorder.ROW_FIELD_COUNT)
        self._rows: list[str] = []
        self._last_row_us = self._ticks = -1
        self._rates = self._recorder.make_rate_column(self._drivetrain)
        self._tick_us = self._chip.now_us
        # The gyro's initial bias measurement precedes world time 0.
        self._epoch_us = max(0, self._chip.now_us - round(self._world.time_s * 1e6))
        self._initial_poses, self._initial_travel_mm = self._get_poses(), self._get_travel_mm()
        self._has_moved = False
        self._add_row()
        self._chip.on_step = self._record_step

    def _get_poses(self) -> object:
        return self._drivetrain.loop.odometry.get_pose(), self._world.pose()

    def _get_travel_mm(self) -> tuple[float, float]:
        return self._world.left.travel_mm, self._world.right.travel_mm

    def _record_step(self) -> None:
        self._has_moved |= self._get_travel_mm() != self._initial_travel_mm
        if not self._has_moved and self._get_poses() != self._initial_poses:
            # Restart the log after a `set_pose` that precedes any motion.
            self._rows, self._initial_poses = [], self._get_poses()
            self._add_row()
        previous_ticks, self._ticks = self._ticks, self._drivetrain.runtime.get_tick_count()
        if previous_ticks == self._ticks:
            return
        if self._rates and previous_ticks != -1:
            self._rates.record_tick(self._chip.now_us - self._tick_us)
        self._tick_us = self._chip.now_us
        if self._chip.now_us - self._last_row_us >= _INTERVAL_US:
            self._add_row()

    def _add_row(self) -> None:
        time_100us = (self._chip.now_us - self._epoch_us) // 100
        row_100us = time_100us - self._row_fields[0] if self._rows else 0
        self._last_row_us = self._chip.now_us
        self._recorder.sample_row(self._drivetrain.loop, time_100us, self._row_fields, 0)
        row = self._recorder.format_row(self._drivetrain, self._row_fields)
        row += ",{:.3f},{:.3f},{:.4f}".format(*self._world.pose())
        self._rows.append(row + (self._rates.format_cell(self._rates.end_row(), row_100us) if self._rates else ""))

    def finish_csv(self) -> str:
        self._chip.on_step = None
        if self._chip.now_us >= self._last_row_us + 100:
            self._add_row()
        header = f"{self._recorder.COLUMNS},{_TRUTH_COLUMNS}"
        title = self._recorder.format_header(self._drivetrain)
        if self._rates:
            title, header = title + self._rates.header_fields, header + self._rates.NAME
        floor_comments = format_segment_comments("wall", self._world.walls)
        floor_comments += format_segment_comments("line", self._world.lines)
        return "\n".join([title, *floor_comments, header, *self._rows, ""])
