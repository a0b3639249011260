"""Extracts the viper functions from a .mpy file, in the format of py/persistentcode.c."""

import ast
import io
from collections.abc import Callable
from dataclasses import dataclass

FUNCTION_TABLE = object()
_SINGLETONS = (FUNCTION_TABLE, None, False, True, ...)
_STR, _BYTES, _INT, _FLOAT, _TUPLE = 5, 6, 7, 8, 10
_BYTECODE, _VIPER = 0, 2


@dataclass
class CompiledModule:
    names: list[str]  # the qstr table
    constants: list[object]
    functions: dict[int, bytes]  # machine code, by the line of the function's first decorator


class _Reader(io.BytesIO):
    def read_uint(self) -> int:
        value = 0
        while (byte := self.read(1)[0]) & 0x80:
            value = value << 7 | byte & 0x7F
        return value << 7 | byte

    def read_tables(self) -> tuple[list[str | int], list[object]]:
        """Return the qstr and constant tables. A built-in qstr is stored only as its index."""
        if self.read(4)[:2] != b"M\x06":
            raise ValueError("this is not version 6 of the .mpy format")
        names, constants = self.read_uint(), self.read_uint()
        return [self._read_qstr() for _ in range(names)], [self._read_constant() for _ in range(constants)]

    def _read_qstr(self) -> str | int:
        size, built_in = divmod(self.read_uint(), 2)
        return size if built_in else self.read(size + 1)[:-1].decode()

    def _read_constant(self) -> object:
        kind = self.read(1)[0]
        if kind < len(_SINGLETONS):
            return _SINGLETONS[kind]
        size = self.read_uint()
        if kind == _TUPLE:
            return tuple(self._read_constant() for _ in range(size))
        data = self.read(size + (kind in (_STR, _BYTES)))[:size]
        convert: dict[int, Callable[[bytes], object]]
        convert = {_STR: bytes.decode, _BYTES: bytes, _INT: int, _FLOAT: float}
        return convert[kind](data)

    def read_viper_code(self) -> list[bytes]:
        """Return the viper machine code of one scope and its children, in source order."""
        header = self.read_uint()
        kind, code = header & 3, self.read(header >> 3)
        if kind != _BYTECODE:
            self.read_uint()  # viper's flags, or the offset of a native function's prelude
        code_blobs = [code] if kind == _VIPER else []
        for _ in range(self.read_uint() if header & 4 else 0):
            code_blobs += self.read_viper_code()
        return code_blobs


def find_viper_lines(tree: ast.AST) -> list[int]:
    return sorted(
        node.decorator_list[0].lineno
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef) and "micropython.viper" in map(ast.unparse, node.decorator_list)
    )


def _map_built_in_qstrs(tree: ast.AST, compile_source: Callable[[str], bytes]) -> dict[str | int, str]:
    """Map qstr table entries to names, by compiling a module that uses each name in order."""
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    used |= {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    names = sorted(used)
    table = _Reader(compile_source("".join(f"[].{name}\n" for name in names))).read_tables()[0]
    return dict(zip(table[2:], names, strict=True))  # after the file's name and "<module>"


def load_module(source: str, compile_source: Callable[[str], bytes]) -> CompiledModule:
    """`compile_source` turns source into the contents of a .mpy file."""
    tree, reader = ast.parse(source), _Reader(compile_source(source))
    names, constants = reader.read_tables()
    built_in = _map_built_in_qstrs(tree, compile_source)
    return CompiledModule(
        [built_in.get(name, str(name)) for name in names],
        constants,
        dict(zip(find_viper_lines(tree), reader.read_viper_code(), strict=True)),
    )
