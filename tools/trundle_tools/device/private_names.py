"""Shortens module-private names before compilation, to save heap on the board.

MicroPython interns the name of every global, parameter and attribute that it loads, even after the
module is unloaded. Line numbers are preserved, so tracebacks still match the source.
"""

import ast
import builtins
import re
from collections.abc import Iterable

from trundle_tools.device.folding import Edit, apply_edits, is_released

_LITERAL_TYPES = (int, float, str, tuple)


def find_external_names(trees: Iterable[ast.Module]) -> set[str]:
    """Return the keyword argument names, and the private attributes not accessed through `self`."""
    names = set()
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.keyword) and node.arg:
            names.add(node.arg)
        elif isinstance(node, ast.Attribute) and _is_private(node.attr) and not _is_self_attribute(node):
            names.add(node.attr)
    return names


def shorten_private_names(source: str, module: str, external_names: set[str]) -> str:
    source = apply_edits(source, _build_constant_edits(source))
    if is_released(module):  # programs pass its parameters by name, and the host tools read its attributes
        functions = {node.name for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef)}
        external_names = external_names | (set(re.findall(r"\w+", source)) - functions)
    else:
        source = apply_edits(source, _build_parameter_edits(source, external_names))
    return apply_edits(source, _build_private_name_edits(source, external_names))


def _is_private(name: str) -> bool:
    return bool(re.match("_[a-zA-Z]", name))


def _is_self_attribute(attribute: ast.Attribute) -> bool:
    return isinstance(attribute.value, ast.Name) and attribute.value.id == "self"


def _build_private_name_edits(source: str, external_names: set[str]) -> list[Edit]:
    """Rename `self._speed` and `def _plan` to `self._p0` and `def _p1`, throughout the module.

    This is safe because no firmware class inherits a private name from another module.
    """
    preserved_names, defined = set(external_names), set()
    uses: list[tuple[ast.expr, str, str]] = []  # (node, prefix of the name, name)
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.JoinedStr():  # before Python 3.12, f-string positions may be wrong
                preserved_names |= set(re.findall(r"\w+", ast.unparse(node)))
            # A private const uses no heap.
            case ast.Assign([ast.Name(name)], ast.Call(ast.Name("const"))):
                preserved_names.add(name)
            case ast.ClassDef(name) | ast.arg(name) | ast.ExceptHandler(name=str(name)):
                preserved_names.add(name)
            case ast.alias(name, alias_name):
                preserved_names.add(alias_name or name)
            case ast.Global(names) | ast.Nonlocal(names):
                preserved_names |= set(names)
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name):
                keyword = "def " if isinstance(node, ast.FunctionDef) else "async def "
                defined.add(name)
                uses.append((_create_name_node(node, len(keyword), name), "", name))
            case ast.Name(name, context):
                defined |= {name} if isinstance(context, ast.Store) else set()
                uses.append((node, "", name))
            case ast.Attribute(attr=name) if _is_self_attribute(node):
                defined.add(name)
                uses.append((node, "self.", name))
    names = sorted(name for name in defined - preserved_names if _is_private(name))
    return [(node, f"{prefix}_p{names.index(name)}") for node, prefix, name in uses if name in names]


def _create_name_node(node: ast.stmt | ast.arg, offset: int, name: str) -> ast.Name:
    """Create a Name node, `offset` columns into `node`, for a name that has no AST node."""
    line, column = node.lineno, node.col_offset + offset
    return ast.Name(name, lineno=line, col_offset=column, end_lineno=line, end_col_offset=column + len(name))


def _build_constant_edits(source: str) -> list[Edit]:
    """Rewrite `_NAME = 0.5` as `_NAME = const(0.5)`, which the compiler inlines at each use."""
    tree, edits = ast.parse(source), list[Edit]()
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    for node in tree.body:
        match node:
            case ast.Assign([ast.Name(name) as target], value) if _is_constant(name, value):
                other_uses = (name_node for name_node in names if name_node.id == name and name_node is not target)
                if all(isinstance(use.ctx, ast.Load) and use.lineno > node.lineno for use in other_uses):
                    edits.append((node, f"{name} = const({ast.unparse(value)})"))
    return edits


def _is_constant(name: str, value: ast.expr) -> bool:
    elements = value.elts if isinstance(value, ast.Tuple) else [value]
    is_literal = all(
        isinstance(element, ast.Constant) and type(element.value) in _LITERAL_TYPES for element in elements
    )
    return _is_private(name) and is_literal


def _build_parameter_edits(source: str, external_names: set[str]) -> list[Edit]:
    """Rename each parameter throughout its module, so that scoping and shadowing are unchanged."""
    tree = ast.parse(source)
    nodes = list(ast.walk(tree))
    preserved_names = external_names | {"self", *dir(builtins)} | _find_outer_names(tree)
    for node in nodes:
        match node:
            # Before Python 3.12, node positions inside an f-string may be wrong.
            case ast.JoinedStr():
                preserved_names |= {name_node.id for name_node in ast.walk(node) if isinstance(name_node, ast.Name)}
            case ast.alias(name, alias_name):
                preserved_names.add(alias_name or name)
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.ExceptHandler(name=str(name)):
                preserved_names.add(name)
            case ast.Global(names) | ast.Nonlocal(names):
                preserved_names |= set(names)
    parameters = sorted({node.arg for node in nodes if isinstance(node, ast.arg)} - preserved_names)
    short_names = {name: f"_{index}" for index, name in enumerate(parameters)}
    edits: list[Edit] = []
    for node in nodes:
        if isinstance(node, ast.Name) and node.id in short_names:
            edits.append((node, short_names[node.id]))
        elif isinstance(node, ast.arg) and node.arg in short_names:
            edits.append((_create_name_node(node, 0, node.arg), short_names[node.arg]))
    return edits


def _find_outer_names(node: ast.AST) -> set[str]:
    """Return the names at module and class level, which other modules can access."""
    if isinstance(node, ast.Name):
        return {node.id}
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
        return set()
    return set().union(*map(_find_outer_names, ast.iter_child_nodes(node)))
