"""The core's viper functions as machine code, for the chips that have no fast emulator.

The workload runs twice: on CPython, and with those functions running under qemu-user. Every call
must have the same arguments, result and arrays, before and after.
"""

import ast
import contextlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

from emulator.viper import mpy_file
from emulator.viper.guest import TARGETS, Guest, find_missing_programs
from emulator.viper.runtime import Runtime
from trundle_tools.boards import load_board
from trundle_tools.device.bundle import compile_text, fold_firmware_source
from trundle_tools.resources import FIRMWARE_PACKAGE_DIR
from viper_calls import Recorder

pytestmark = pytest.mark.chip
OLD_COMPILER = Path(sys.prefix, "mpy-cross-1.25", "mpy_cross", "mpy-cross")


def run_workload(workload):
    """Call each function in the module `workload` that has a heap `lock` parameter."""
    arguments = {"raw_config": load_board("xrp-beta"), "lock": int, "unlock": int}
    return {
        name: exercise(**{key: arguments[key] for key in arguments.keys() & parameters})
        for name, exercise in inspect.getmembers(workload, inspect.isfunction)
        if "lock" in (parameters := inspect.signature(exercise).parameters)
    }


@pytest.fixture(scope="module")
def cpython_recorder():
    recorder = Recorder()
    with recorder.import_workload() as workload, recorder.select_calls():
        recorder.results = run_workload(workload)
    return recorder


@pytest.fixture
def compare_with_cpython(cpython_recorder, tmp_path):
    def compare_with_cpython(architecture, compiler=compile_text, edit=lambda source: source):
        if missing := find_missing_programs(architecture):
            pytest.skip(f"NO {', '.join(missing)}, so no {architecture} code ran: see docs/testing.md")

        def compile_source(source):
            return compiler(source, "module.py", architecture)

        recorder = Recorder()
        recorder.selected_calls = cpython_recorder.selected_calls
        guest = Guest(architecture, tmp_path)
        with contextlib.closing(guest), recorder.import_workload() as workload:
            runtime, modules = Runtime(guest), {}
            for name, function in recorder.functions.items():
                code = function.__code__
                if code.co_filename not in modules:
                    path = Path(code.co_filename)
                    name_in_lib = path.relative_to(FIRMWARE_PACKAGE_DIR.parent).as_posix()
                    source = fold_firmware_source(path.read_text("utf-8"), name_in_lib)
                    module = mpy_file.load_module(edit(source), compile_source)
                    modules[code.co_filename] = runtime.install_module(module, function.__globals__)
                recorder.compiled[name] = modules[code.co_filename][code.co_firstlineno]
            try:
                results = run_workload(workload)
            finally:  # the first mismatch is more informative than the resulting crash
                for actual, expected in zip(recorder.calls, cpython_recorder.calls, strict=False):
                    assert actual == expected, f"{actual.name} differs on {architecture}"
        assert (results, len(recorder.calls)) == (cpython_recorder.results, len(cpython_recorder.calls))
        assert recorder.ran_compiled == {call.name for call in cpython_recorder.calls}

    return compare_with_cpython


def test_the_workload_calls_every_viper_function_of_the_core(cpython_recorder):
    sources = (FIRMWARE_PACKAGE_DIR / "core").rglob("*.py")
    defined_count = sum(len(mpy_file.find_viper_lines(ast.parse(path.read_bytes()))) for path in sources)
    assert len(cpython_recorder.functions) == defined_count > 0
    never_called = cpython_recorder.functions.keys() - {call.name for call in cpython_recorder.calls}
    assert not never_called, "exercise these in core_workload.py"


@pytest.mark.parametrize("architecture", TARGETS)
def test_machine_code_gives_the_same_bits_as_cpython(compare_with_cpython, architecture):
    compare_with_cpython(architecture)


def test_mutated_machine_code_is_detected(compare_with_cpython):
    with pytest.raises(AssertionError, match="differs on armv7m"):
        compare_with_cpython("armv7m", edit=lambda source: source.replace("(16777215)", "(16777214)"))


def test_the_xtensa_stores_that_mpy_cross_1_25_gets_wrong_are_caught(compare_with_cpython, tmp_path):
    if not OLD_COMPILER.is_file():
        pytest.skip("NO MPY-CROSS 1.25, which `make test-chip` installs")

    def compile_with_1_25(text, name, architecture):
        (source := tmp_path / name).write_text(text, "utf-8")
        subprocess.run([OLD_COMPILER, f"-march={architecture}", source], check=True)
        return source.with_suffix(".mpy").read_bytes()

    with pytest.raises(AssertionError, match="differs on xtensawin"):
        compare_with_cpython("xtensawin", compile_with_1_25)
