"""Removes source text that MicroPython does not need. Line numbers are preserved."""

import ast
import io
import tokenize

from trundle_tools.device.folding import Edit, apply_edits


def strip_source(source: str) -> str:
    """Remove comments, docstrings and the `if 0:` blocks that `TYPE_CHECKING` was folded to."""
    source = _strip_comments(source)
    edits: list[Edit] = []
    nodes: list[ast.AST] = [ast.parse(source)]
    while nodes:
        node = nodes.pop()
        match node:
            case ast.Expr(ast.Constant(str())) | ast.If(ast.Constant(0), orelse=[]):
                edits.append((node, "pass"))
            case _:
                nodes += ast.iter_child_nodes(node)
    return apply_edits(source, edits)


def _strip_comments(source: str) -> str:
    lines = source.split("\n")
    for token in tokenize.generate_tokens(io.StringIO(source).readline):
        if token.type == tokenize.COMMENT:
            row, column = token.start
            lines[row - 1] = lines[row - 1][:column].rstrip()
    return "\n".join(lines)
