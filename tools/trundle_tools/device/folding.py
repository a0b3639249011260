"""Inlines the firmware's integer constants into the code that uses them.

MicroPython inlines only within a module. Across modules each use is a lookup, and each name costs
heap. Imports that are unused at run time also cost heap, and are removed. The edits preserve line
numbers, so tracebacks still match the source.
"""

import ast
from collections.abc import Iterator, Mapping

Constants = Mapping[str, Mapping[str, int]]  # keyed by module, then by name
Edit = tuple[ast.expr | ast.stmt, str]

# User programs access these modules' parameters and constants by name, so the names are preserved.
_RELEASED_MODULE_SUFFIXES = ("", ".compat", ".kinematics", ".steering", ".omni", ".arm", ".robot", ".starter")
_SMALL_INT_LIMIT = 1 << 30


def is_released(module: str) -> bool:
    return module.removeprefix("trundle") in _RELEASED_MODULE_SUFFIXES or not module.startswith("trundle.")


def collect_constants(trees: Mapping[str, ast.Module]) -> Constants:
    """Return each module's public integer `NAME = const(...)` values, and TYPE_CHECKING as 0."""
    constants = {module: _collect_module_constants(tree) for module, tree in trees.items()}
    return constants | {"trundle.compat": {"TYPE_CHECKING": 0}}


def _collect_module_constants(tree: ast.Module) -> dict[str, int]:
    values: dict[str, object] = {}
    for node in tree.body:
        match node:
            case ast.Assign([ast.Name(name)], ast.Call(ast.Name("const"), [value])):
                values[name] = eval(ast.unparse(value), {"__builtins__": {}}, values)
    return {
        name: value
        for name, value in values.items()
        if type(value) is int and abs(value) < _SMALL_INT_LIMIT and not name.startswith("_")
    }


def fold_constants(source: str, module: str, constants: Constants) -> str:
    """Inline `constants` in `source`, whose dotted name `module` need not be a firmware module."""
    tree = ast.parse(source)
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    keeps_definitions = is_released(module)
    removed_constants = {} if keeps_definitions else dict(constants.get(module, {}))
    values, modules = dict(removed_constants), {}
    for node in imports:
        for alias in node.names:
            if alias.name in constants.get(node.module or "", {}):
                values[alias.asname or alias.name] = constants[node.module or ""][alias.name]
            elif f"{node.module}.{alias.name}" in constants:
                modules[alias.asname or alias.name] = constants[f"{node.module}.{alias.name}"]

    edits: list[Edit] = []
    for statement in tree.body:
        match statement:
            case ast.Assign([ast.Name(name)]) if name in removed_constants:
                edits.append((statement, ""))
            case _:
                edits += _inline_constant_uses(statement, values, modules)
    runtime_names = _find_runtime_names(tree, modules)
    for node in imports:
        names = {alias.asname or alias.name for alias in node.names}
        droppable = names & modules.keys() if keeps_definitions or not _is_trundle_import(node) else names
        edits += _remove_unused_imports(node, (names & values.keys()) | (droppable - runtime_names))
    return apply_edits(source, edits)


def _is_trundle_import(node: ast.ImportFrom) -> bool:
    return (node.module or "").partition(".")[0] == "trundle"


def _inline_constant_uses(node: ast.AST, values: Mapping[str, int], modules: Constants) -> Iterator[Edit]:
    match node:
        case ast.Name(name, ast.Load()) if name in values:
            yield node, _format_literal(values[name])
        case ast.Attribute(ast.Name(module), name, ast.Load()) if name in modules.get(module, {}):
            yield node, _format_literal(modules[module][name])
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _inline_constant_uses(child, values, modules)


def _find_runtime_names(node: ast.AST, modules: Constants, in_viper: bool = False) -> set[str]:
    """Return the names under `node` that are looked up at run time.

    MicroPython never evaluates annotations, and `compat`'s names are built into its compiler.
    """
    children = list(ast.iter_child_nodes(node))
    match node:
        case ast.Attribute(ast.Name(module), name) if name in modules.get(module, {}):
            children = []
        case ast.Name(name):
            return set() if name == "ptr32" and in_viper else {name}
        case ast.Assign(value=ast.Call(ast.Name("const"))) | ast.arg():
            children = []
        case ast.If(ast.Name("TYPE_CHECKING")):
            children = [*node.orelse]
        case ast.AnnAssign():
            children.remove(node.annotation)
        case ast.FunctionDef() | ast.AsyncFunctionDef():
            emitters = [
                decorator for decorator in node.decorator_list if ast.unparse(decorator).startswith("micropython.")
            ]
            in_viper = "micropython.viper" in map(ast.unparse, emitters)
            children = [child for child in children if child is not node.returns and child not in emitters]
    return set().union(*(_find_runtime_names(child, modules, in_viper) for child in children))


def _format_literal(value: int) -> str:
    return f"({value})" if value < 0 else str(value)


def _remove_unused_imports(node: ast.ImportFrom, unused: set[str]) -> Iterator[Edit]:
    used_aliases = [alias for alias in node.names if (alias.asname or alias.name) not in unused]
    if len(used_aliases) < len(node.names):
        yield (node, ast.unparse(ast.ImportFrom(node.module, used_aliases, 0)) if used_aliases else "pass")


def apply_edits(source: str, edits: list[Edit]) -> str:
    lines = source.encode().split(b"\n")  # AST column offsets count UTF-8 bytes
    for node, text in sorted(edits, key=lambda edit: (-edit[0].lineno, -edit[0].col_offset)):
        first_index, last_index = node.lineno - 1, (node.end_lineno or node.lineno) - 1
        old = lines[first_index][node.col_offset : node.end_col_offset].decode()
        if isinstance(node, ast.expr) and old != ast.unparse(node):
            # Before Python 3.12, node positions inside an f-string may be wrong.
            raise ValueError(f"cannot fold {ast.unparse(node)} on line {node.lineno}")
        edited = lines[first_index][: node.col_offset] + text.encode() + lines[last_index][node.end_col_offset :]
        lines[first_index : last_index + 1] = [edited] + [b""] * (last_index - first_index)
    return b"\n".join(lines).decode()
