"""The robot's pose history, which the page draws and offers as a CSV log."""

from collections import deque
from typing import NamedTuple

from trundle_tools.view.reports import Event

_MAX_ROWS = 200_000  # over three hours of driving
_MAX_DRAWN_POINTS = 20_000
_TICKS_PERIOD = 1 << 30
_COLUMNS = (
    "time_s,left_counts,right_counts,x_mm,y_mm,heading_deg,left_setpoint_mm_s,right_setpoint_mm_s,left_duty,right_duty"
)
_ROW_FORMAT = "{:.3f},{},{},{:.2f},{:.2f},{:.4f},{:.1f},{:.1f},{:.3f},{:.3f}"
_TRUTH_COLUMNS, _TRUTH_ROW_FORMAT = ",true_x_mm,true_y_mm,true_heading_deg", ",{:.3f},{:.3f},{:.4f}"


class _Row(NamedTuple):
    time_ms: int
    counts: tuple[int, ...]
    pose: tuple[float, ...]
    setpoints_and_duties: tuple[float, ...]
    truth: tuple[float, ...]

    def get_point(self) -> list[float]:
        return [round(coordinate_mm, 1) for coordinate_mm in self.pose[:2] + self.truth[:2]]


class Trail:
    """The pose history. A standstill of any duration is stored as two rows."""

    def __init__(self) -> None:
        self._rows: deque[_Row] = deque(maxlen=_MAX_ROWS)
        self._ticks_ms = 0
        self._set_pose_count: int | None = None

    def clear_rows(self) -> None:
        self._rows.clear()

    def add_report(self, report: Event) -> Event:
        """Record `report`. Return the page's update: any new `point`, and whether to `restart`."""
        rows = self._rows
        time_ms = rows[-1].time_ms + (report["ticks_ms"] - self._ticks_ms) % _TICKS_PERIOD if rows else 0
        self._ticks_ms = report["ticks_ms"]
        setpoints_and_duties = (*report["setpoints"], *report["duties"])
        row = _Row(time_ms, (*report["counts"],), (*report["pose"],), setpoints_and_duties, (*report["truth"],))
        previous_count, self._set_pose_count = self._set_pose_count, report.get("poses_set")
        if rows and previous_count != self._set_pose_count:
            rows.clear()  # set_pose() changed the reference frame
        # log timestamps must strictly increase
        if rows and rows[-1].time_ms == time_ms:
            return {"point": None, "restart": False}
        is_stationary = bool(rows) and rows[-1][1:] == row[1:]
        if is_stationary and len(rows) > 1 and rows[-2][1:] == row[1:]:
            rows.pop()
        rows.append(row)
        return {"point": None if is_stationary else row.get_point(), "restart": len(rows) == 1}

    def get_points(self) -> list[list[float]]:
        """Return decimated [x, y] points in mm. The simulator's also have the true x and y."""
        return [row.get_point() for row in list(self._rows)[:: len(self._rows) // _MAX_DRAWN_POINTS + 1]]

    def format_csv(self, title: str) -> str:
        rows = self._rows
        has_truth = bool(rows and rows[0].truth)
        row_format = _ROW_FORMAT + _TRUTH_ROW_FORMAT * has_truth
        lines = (
            row_format.format((time_ms - rows[0].time_ms) / 1000, *counts, *pose, *setpoints_and_duties, *truth)
            for time_ms, counts, pose, setpoints_and_duties, truth in rows
        )
        return "\n".join([title, _COLUMNS + _TRUTH_COLUMNS * has_truth, *lines, ""])
