"""Detects the hidden main.py that XRPCode, the XRP's editor, generates.

That file opens a Bluetooth console in the only dupterm slot, which Trundle's Ctrl-C handler needs,
and runs the program last run from the editor. Its text differs between XRPCode versions.
"""

import ast
from dataclasses import dataclass

_BLUETOOTH_MODULE, _RESET_MODULE = "ble.blerepl", "XRPLib.resetbot"
# Every identifier that any XRPCode version generates. Any other identifier indicates a user edit.
_GENERATED_NAMES = {
    *(_BLUETOOTH_MODULE, _RESET_MODULE, "gc", "os", "sys", "time", "Pin", "Exception"),
    *("compile", "exec", "open", "print"),
    *("FILE_PATH", "button", "byte", "code", "doNothing", "e", "execCode", "exfile", "file", "x"),
}


@dataclass(frozen=True)
class XrpcodeMain:
    uses_bluetooth: bool
    program: str | None  # path of the program that main.py runs
    is_edited: bool


def parse_xrpcode_main(main_source: bytes) -> XrpcodeMain | None:
    try:
        nodes = list(ast.walk(ast.parse(main_source)))
    except (SyntaxError, ValueError, RecursionError):
        return None
    names, program = set(), None
    for node in nodes:
        match node:
            case ast.Name(name) | ast.alias(name):
                names.add(name)
            case ast.withitem(ast.Call(args=[ast.Constant(str(path)), *_]), ast.Name("exfile")):
                program = path
    if _BLUETOOTH_MODULE in names or (program and _RESET_MODULE in names):
        return XrpcodeMain(_BLUETOOTH_MODULE in names, program, not names <= _GENERATED_NAMES)
    return None
