"""Records every call to the core's viper functions during the workload, on CPython or compiled."""

import contextlib
import importlib
import pkgutil
import sys
from array import array
from dataclasses import dataclass
from unittest import mock

_SAMPLE_INTERVAL = 16  # every 16th call is run compiled, as is each call that takes a new branch


@dataclass
class Call:
    name: str
    before: list
    after: list
    result: object


def _snapshot_values(values):
    """Copy the integers and arrays in `values`. Other objects are checked through nested calls."""
    return [value[:] if isinstance(value, array) else value for value in values if isinstance(value, (array, int))]


class Recorder:
    """Re-imports the core with a recording wrapper around each viper function."""

    def __init__(self):
        self.functions = {}  # by name
        self.compiled = {}  # machine-code replacements, by name
        self.calls = []
        self.selected_calls = set()  # sequence numbers of the outermost calls to run compiled
        self.ran_compiled = set()
        self._outermost_call_count, self._depth = 0, 0
        self._branches = set()

    @contextlib.contextmanager
    def import_workload(self):
        with mock.patch.dict(sys.modules):
            for name in list(sys.modules):
                if name.partition(".")[0] in ("trundle", "core_workload"):
                    del sys.modules[name]
            importlib.import_module("trundle.compat").micropython.viper = self._wrap_function
            core = importlib.import_module("trundle.core")
            for module in pkgutil.walk_packages(core.__path__, "trundle.core."):
                importlib.import_module(module.name)
            yield importlib.import_module("core_workload")

    def _wrap_function(self, function):
        if not function.__module__.startswith("trundle.core."):
            return function
        name = f"{function.__module__.removeprefix('trundle.')}.{function.__qualname__}"
        self.functions[name] = function
        # The names that `function` references include its globals. Upper-case constants are
        # excluded.
        global_names = [key for key in function.__code__.co_names if not key.isupper()]

        def capture_state(arguments):
            return _snapshot_values([*arguments, *map(function.__globals__.get, global_names)])

        def record_call(*arguments):
            self._outermost_call_count += not self._depth
            self._depth += 1
            before = capture_state(arguments)
            if self.compiled and self._outermost_call_count in self.selected_calls:
                self.ran_compiled.add(name)
                result = self.compiled[name](*arguments)
            else:
                result = function(*arguments)
            self._depth -= 1
            self.calls.append(Call(name, before, capture_state(arguments), result))
            return result

        return record_call

    @contextlib.contextmanager
    def select_calls(self):
        """Select enough calls to cover every line-to-line transition that any call makes."""
        codes = {function.__code__ for function in self.functions.values()}

        def trace_call(frame, *_):
            previous_line = None

            def trace_line(frame, *_):
                nonlocal previous_line
                branch, previous_line = (id(frame.f_code), previous_line, frame.f_lineno), frame.f_lineno
                if branch not in self._branches:
                    self._branches.add(branch)
                    self.selected_calls.add(self._outermost_call_count)
                return trace_line

            return trace_line if frame.f_code in codes else None

        previous = sys.gettrace()
        sys.settrace(trace_call)
        try:
            yield
        finally:
            sys.settrace(previous)
        self.selected_calls.update(range(1, self._outermost_call_count, _SAMPLE_INTERVAL))
