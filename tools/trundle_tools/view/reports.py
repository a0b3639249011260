"""Separates the reports of the firmware's `link.telemetry` from the board's other output."""

import base64
import codecs
import json
import math
import secrets
import struct
from typing import Any

Event = dict[str, Any]  # a JSON message for the page, with a "type" key

_POSE_STRUCT = struct.Struct("<3i2B2i7f")
_FULL_DUTY = 65535
_MAX_REPORT_BYTES = 1_000_000  # large enough for a simulated world's walls


def generate_marker() -> bytes:
    """Return a random report prefix, so that program output is not mistaken for a report."""
    return b"\x1e" + secrets.token_urlsafe(3).encode()


class ReportSplitter:
    """Extracts reports. Each is contiguous, but may start even inside a UTF-8 character."""

    def __init__(self, marker: bytes) -> None:
        self._marker, self._pending_bytes = marker, b""
        self._decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")

    def split_output(self, data: bytes) -> tuple[str, list[Event]]:
        text, remainder = b"", self._pending_bytes + data
        events: list[Event] = []
        while True:
            before, marker, after = remainder.partition(self._marker)
            line, newline, after = after.partition(b"\n")
            # `data` may end with a partial marker.
            if not marker and (start := remainder.rfind(self._marker[:1])) >= 0:
                before = remainder[:start] if self._marker.startswith(remainder[start:]) else remainder
            text += before
            if not newline:
                self._pending_bytes = remainder[len(before) :][:_MAX_REPORT_BYTES]
                return self._decoder.decode(text).replace("\r", ""), events
            remainder = after
            if event := _decode_report(line):
                events.append(event)


def _decode_report(line: bytes) -> Event | None:
    """Decode a report, or return None if `line` is corrupt. A later report replaces it."""
    try:
        payload = base64.b64decode(line[1:], validate=True)
        match line[:1]:
            case b"P":
                return _decode_pose(payload)
            case b"S":
                return {"type": "poses_set", "count": struct.unpack("<i", payload)[0]}
            case b"B":
                (volts,) = _require_finite(struct.unpack("<f", payload))
                return {"type": "battery", "volts": volts or None}
            case b"U":
                return {"type": "uncertainty", "covariance": _require_finite(struct.unpack("<4f", payload))}
            case b"F":
                return {"type": "fault", "text": payload.decode()}
            case b"T":  # only the simulator sends T and W
                return {"type": "truth", "pose": json.loads(payload)}
            case b"W":
                return {"type": "world", **json.loads(payload)}
    except (ValueError, struct.error):
        pass
    return None


def _decode_pose(payload: bytes) -> Event:
    ticks_ms, left_duty, right_duty, is_timed_out, is_awaiting_input, *values = _require_finite(
        _POSE_STRUCT.unpack_from(payload)
    )
    return {
        "type": "pose",
        "ticks_ms": ticks_ms,
        "duties": (left_duty / _FULL_DUTY, right_duty / _FULL_DUTY),
        "lost": bool(is_timed_out),
        "asking": bool(is_awaiting_input),
        "counts": values[:2],
        "pose": values[2:5],
        "speeds": values[5:7],
        "setpoints": values[7:],
        "state": payload[_POSE_STRUCT.size :].decode(),
    }


def _require_finite(values: tuple[float, ...]) -> tuple[float, ...]:
    if not all(map(math.isfinite, values)):
        raise ValueError("not a number")
    return values
