"""Injects a Ctrl-C at a specified line of the firmware."""

import sys

from trundle_tools.resources import FIRMWARE_PACKAGE_DIR


class CtrlC:
    """Raises KeyboardInterrupt at the nth firmware line executed, for each n in `line_counts`."""

    def __init__(self, *line_counts):
        self.line_counts, self.executed_count, self.raised_count = set(line_counts), 0, 0

    def __enter__(self):
        sys.setprofile(self.restore_trace)
        sys.settrace(self.trace_line)
        return self

    def __exit__(self, *_):
        sys.setprofile(None)
        sys.settrace(None)

    def restore_trace(self, *_):  # CPython drops a trace function that raises
        sys.settrace(self.trace_line)

    def trace_line(self, frame, event, _arg):
        code = frame.f_code
        if not code.co_filename.startswith(str(FIRMWARE_PACKAGE_DIR)):
            return None
        # A board raises KeyboardInterrupt only at a bytecode branch, and the functions in
        # `UNINTERRUPTIBLE` have none.
        if event == "line" and code.co_name not in UNINTERRUPTIBLE:
            self.executed_count += 1
            if self.executed_count in self.line_counts:
                self.raised_count += 1
                raise KeyboardInterrupt
        return self.trace_line


UNINTERRUPTIBLE = {
    "handle_timer",
    "halt_motion",
    "reset_profile",
    "drop_moves",
    "write",
    "stop",
    "stop_motors",
    "run",
    "run_moves",
    "call_if",
    "do_nothing",
    "handle_error",
    "__enter__",
    "__exit__",
    "_copy_fields",
    "run_unless_cancelled",
    "start_move",
}
