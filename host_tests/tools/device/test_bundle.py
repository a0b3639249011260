import ast
import json

import pytest

from driving import run_trundle
from trundle._chips import NAMES
from trundle.config import validate_config
from trundle_tools.boards import load_board
from trundle_tools.device import bundle
from trundle_tools.device.bundle import build_bundle, get_firmware_sources
from trundle_tools.device.stripping import strip_source
from trundle_tools.errors import UserError
from trundle_tools.resources import FIRMWARE_PACKAGE_DIR

# A .mpy header's third byte holds the architecture (py/persistentcode.h) and the sub-version.
ARCHITECTURE_CODES = {"armv6m": 4, "armv7m": 5, "xtensawin": 10, "rv32imc": 11}
CHIP_ARCHITECTURES = {
    "rp2040": "armv6m",
    "rp2350a": "armv7m",
    "rp2350b": "armv7m",
    "esp32": "xtensawin",
    "esp32s3": "xtensawin",
    "esp32c3": "rv32imc",
}


def get_native_headers(files):
    headers = {data[:4] for name, data in files.items() if name.endswith(".mpy")}
    return headers - {b"M\x06\x00\x1f"}


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("chip", NAMES)
def test_every_module_compiles_to_the_format_that_micropython_1_25_loads(chip):
    files = build_bundle({"chip": chip})
    modules = {f"lib/{name[:-3]}.mpy" for name in get_firmware_sources()}
    assert set(files) == modules | {"boot.py", "main.py", "robot.json", "lib/trundle/help.txt"}
    assert get_native_headers(files) == {
        bytes([ord("M"), 6, ARCHITECTURE_CODES[CHIP_ARCHITECTURES[chip]] << 2 | 3, 31])
    }


def test_an_rp2350_bundle_can_target_risc_v():
    files = build_bundle({"chip": "rp2350b"}, architecture="rv32imc")
    assert [header[2] >> 2 for header in get_native_headers(files)] == [ARCHITECTURE_CODES["rv32imc"]]


def test_a_bundle_is_reproducible_and_contains_no_host_paths():
    config = load_board("xrp-beta")
    files = build_bundle(config)
    assert files == build_bundle(config)
    assert not any(str(FIRMWARE_PACKAGE_DIR).encode() in data for data in files.values())
    assert validate_config(json.loads(files["robot.json"])) == config


@pytest.mark.slow
def test_a_source_bundle_compiles_to_the_compiled_bundle():
    """Identical bytecode implies identical folded constants and line numbers."""
    config = load_board("xrp-beta")
    sources, compiled = build_bundle(config, compiled=False), build_bundle(config)
    for name in get_firmware_sources():
        code = bundle.compile_text(sources[f"lib/{name}"], bundle.get_module_name(name), "armv6m")
        assert code == compiled[f"lib/{name[:-3]}.mpy"], name


def test_stripping_removes_comments_docstrings_and_typing_blocks_but_no_line():
    source = '"""Doc."""\nif 0:\n    import typing\ndef f():\n    """Two\n    lines."""\n'
    source += '    return "# text"  # comment\n'
    assert strip_source(source) == 'pass\npass\n\ndef f():\n    pass\n\n    return "# text"\n'


def test_the_compilers_format_is_the_one_that_micropython_1_25_to_1_30_report():
    assert bundle.get_mpy_format() == 6 | 3 << 8


def test_a_compile_error_names_the_module(tmp_path, monkeypatch):
    (tmp_path / "broken.py").write_text("x = 1\ndef (\n")
    monkeypatch.setattr(bundle, "FIRMWARE_PACKAGE_DIR", tmp_path)
    with pytest.raises(UserError, match=r"(?s)broken\.py does not compile.*line 2"):
        build_bundle({"chip": "rp2040"})


def search_firmware(find_lines):
    """Return "path:line" for each line that `find_lines(source)` yields in the firmware."""
    sources = get_firmware_sources()
    return [f"{name}:{line}" for name, path in sources.items() for line in find_lines(path.read_text("utf-8"))]


def find_viper_functions(source):
    for function in ast.walk(ast.parse(source)):
        if "micropython.viper" in map(ast.unparse, getattr(function, "decorator_list", ())):
            yield function


def find_negated_variables(source):
    """Yield the line of each -name and ~name in a viper function. Folded constants are exempt."""
    for function in find_viper_functions(source):
        for node in ast.walk(function):
            match node:
                case ast.UnaryOp(ast.USub() | ast.Invert(), ast.Name(name)) if not name.isupper():
                    yield node.lineno


def find_register_indices(source):
    """Yield the line of each array[name] where `name` is one of the three register locals."""
    for function in find_viper_functions(source):
        nodes = sorted(
            (node for node in ast.walk(function) if isinstance(node, ast.Name)),
            key=lambda node: (node.lineno, node.col_offset),
        )
        names = [argument.arg for argument in function.args.args]
        names += [node.id for node in nodes if isinstance(node.ctx, ast.Store)]
        in_registers = list(dict.fromkeys(names))[:3]
        for node in ast.walk(function):
            match node:
                case ast.Subscript(slice=ast.Name(name)) if name in in_registers:
                    yield node.lineno


def test_viper_code_never_indexes_by_a_register():
    """On the RP2040, the 1.26 and 1.27 compilers leave a register index multiplied by four."""
    sample = "@micropython.viper\ndef f(a, b):\n c = d = 0\n a[d] = 1\n a[c] = 1"
    assert list(find_register_indices(sample)) == [5]
    assert not search_firmware(find_register_indices)


def test_viper_code_never_negates_a_variable():
    """Through 1.28, `b = -a` also negates `a` if it is in a register. Write `0 - a`."""
    assert list(find_negated_variables("@micropython.viper\ndef f(a):\n return -a + -_B")) == [3]
    assert not search_firmware(find_negated_variables)


@pytest.mark.slow
@pytest.mark.parametrize("user_code", [b"def (:", "x = 1".encode("utf-16")])
def test_a_boot_py_syntax_error_in_the_output_directory_is_reported(tmp_path, user_code):
    (tmp_path / "boot.py").write_bytes(user_code)
    result = run_trundle("flash", "--board", "xrp-beta", "--out", str(tmp_path))
    assert result.returncode == 1 and "boot.py does not run" in result.stderr
    assert (tmp_path / "boot.py").read_bytes().endswith(user_code)


def find_parenthesized_assignments(source):
    """Yield the line of each `a, b = (x, y)`. MicroPython optimises only two or three bare values."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Assign([ast.Tuple()], ast.Tuple(values) as value) if len(values) <= 3:
                text = ast.get_source_segment(source, value)
                if text[0] == "(" and isinstance(ast.parse(f"0, {text}", mode="eval").body.elts[-1], ast.Tuple):
                    yield node.lineno


def test_no_multiple_assignment_allocates_a_tuple():
    assert list(find_parenthesized_assignments("a, b = (1), (2)\na, b = (1, 2)")) == [2]
    assert not search_firmware(find_parenthesized_assignments)
