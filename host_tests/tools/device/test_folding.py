import ast
import re

import pytest

from emulator.filesystem import build_littlefs_image
from trundle_tools.boards import load_board
from trundle_tools.device.bundle import build_bundle, compile_text, fold_firmware_source, get_firmware_sources
from trundle_tools.device.folding import collect_constants, fold_constants
from trundle_tools.device.private_names import find_external_names, shorten_private_names

CONSTANTS_SOURCE = "A = const(3)\nB = const(A << 2)  # µs\n_C = const(5)\nLOW = const(-1)\nF = const(0.5)\n"
CONSTANTS = collect_constants({"trundle.core.words": ast.parse(CONSTANTS_SOURCE)})


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("from trundle.core.words import A, LOW\nx = 'µ', A - LOW", "pass\nx = 'µ', 3 - (-1)"),
        ("from trundle.core.words import (\n B as Z,\n F,\n)\nZ * F", "from trundle.core.words import F\n\n\n\n12 * F"),
        ("from trundle.core import words\nx[words.B]", "pass\nx[12]"),
        ("from trundle.core import words\nwords.A, words.F", "from trundle.core import words\n3, words.F"),
        ("from trundle.compat import TYPE_CHECKING\nif TYPE_CHECKING: x", "pass\nif 0: x"),
        (
            "from trundle.a import T, U\ndef f(x: T) -> T: y: T = U",
            "from trundle.a import U\ndef f(x: T) -> T: y: T = U",
        ),
        ("from other import A\nA, x.A, 'A'", "from other import A\nA, x.A, 'A'"),
    ],
)
def test_constants_are_inlined_and_their_imports_removed(source, expected):
    assert fold_constants(source, "trundle.motion.user", CONSTANTS) == expected


def test_only_a_released_module_keeps_its_own_constants():
    source = CONSTANTS_SOURCE + "x = B + _C"
    assert fold_constants(source, "trundle.core.words", CONSTANTS).split() == (
        ["#", "µs", "_C", "=", "const(5)", "F", "=", "const(0.5)", "x", "=", "12", "+", "_C"]
    )
    assert "B = const(" in fold_constants(source, "trundle.arm", {"trundle.arm": {"B": 12}})


def get_renamed_names(source, external_names):
    """Map each renamed identifier to its count of unrenamed uses. Renaming must be one-to-one."""
    result = shorten_private_names(source, "trundle.motion.user", external_names)
    before, after = (re.findall(r"\w+|\W", text) for text in (source, result))
    renames = {(old, new) for old, new in zip(before, after, strict=True) if old != new}
    old_names, new_names = {old for old, _ in renames}, {new for _, new in renames}
    assert len(old_names) == len(new_names) == len(renames) and not new_names & set(before)
    return {name: after.count(name) for name in old_names}


def test_private_literals_become_constants():
    result = shorten_private_names("_A = 0.5\n_B = (1, 'µ')\nC = 1", "trundle.motion.user", set())
    assert result == "_A = const(0.5)\n_B = const((1, 'µ'))\nC = 1"


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("def f(): _A\n_A = 1", {"_A": 0}),
        ("_A = 1\ndef f():\n global _A\n _A = 2", {}),
        ("def f(self, far: int, named): far.far", {"far": 1}),
        ("def f(a):\n def g(b): a + b", {"a": 0, "b": 0}),
        ("import a\nb = 1\ndef f(a, b, c, min, f): f'{c}'", {}),
        ("self._b, self._a, self._b", {"_a": 0, "_b": 0}),
        ("self.public, self.__dict__, other._a", {}),
        ("self._a, f'{self._a}'", {}),
        ("class _C:\n _a = []\n def _b(self): self._a, self._b", {"_a": 0, "_b": 0}),
        ("@d\nasync def _f(x): _f(x), _g", {"_f": 0, "x": 0}),
        ("import _a\n_B = const(1)\nfor _ in _a: _a = _B", {}),
    ],
)
def test_private_names_are_shortened_only_where_behaviour_is_unchanged(source, expected):
    assert get_renamed_names(source, {"named"}) == expected


def test_a_released_module_keeps_its_parameters_and_attributes():
    source = "def f(far): far, self._a"
    assert shorten_private_names(source, "trundle.robot", set()) == source


def test_an_attribute_accessed_from_another_module_is_not_renamed():
    external_names = find_external_names([ast.parse("other._b, self._a, self.inner._c")])
    assert get_renamed_names("self._a, self._b, self._c", external_names) == {"_a": 0}


def test_no_class_inherits_attributes_that_might_be_renamed():
    for name, path in get_firmware_sources().items():
        classes = [node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.ClassDef)]
        bases = {ast.unparse(base) for class_node in classes for base in class_node.bases}
        assert bases <= {"Exception", "ValueError", "io.IOBase", "Protocol"}, name


def list_function_spans(source):
    nodes = ast.walk(ast.parse(source))
    return [(node.name, node.lineno, node.end_lineno) for node in nodes if isinstance(node, ast.FunctionDef)]


def test_folding_preserves_function_line_numbers():
    for name, path in get_firmware_sources().items():
        source = path.read_text("utf-8")
        assert list_function_spans(fold_firmware_source(source, name)) == list_function_spans(source), name


def test_the_unfolded_source_compiles():
    """mip installs the source without folding, and viper is strict about imported names."""
    for name, path in get_firmware_sources().items():
        assert compile_text(path.read_text("utf-8"), name, "armv6m").startswith(b"M"), name


def test_the_source_fits_on_a_pico_w_with_free_space_for_a_program():
    """Each file over 512 bytes uses whole 4 KB flash blocks, and each directory uses two blocks."""
    files = build_bundle(load_board("xrp-beta"), compiled=False)
    files |= {"program.py": bytes(12_000)}
    assert b"program.py" in build_littlefs_image(files, 848 * 1024)


def test_a_released_module_shortens_only_its_private_functions():
    source = "def _plan(self, far):\n self._a = _b = _plan"
    assert shorten_private_names(source, "trundle.robot", set()) == source.replace("_plan", "_p0")
