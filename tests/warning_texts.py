"""The text of every warning in the source, found by following values to where they are logged or kept as warnings.

A gap that is filled at run time is written "…".
"""

import ast
import re

from tests.sources import MODULES

_LEAST_WORDS = 4  # Anything shorter is a name, or a piece of another warning.


def _assignments(nodes):
    """Pairs of a name and what it is given, by assignment or in a loop."""
    for node in nodes:
        match node:
            case ast.Assign(targets=[target, *_], value=value) | ast.For(target=target, iter=value):
                yield _name(target), value
            case ast.AnnAssign(target=target, value=value) | ast.AugAssign(target=target, value=value) if value:
                yield _name(target), value
            case ast.keyword(arg="warnings" as name, value=value):
                yield name, value


def _name(node):
    return ast.unparse(node) if isinstance(node, ast.Name | ast.Attribute | ast.Tuple) else ""


_CONSTANTS = [pair for module in MODULES.values() for pair in _assignments(module.body) if pair[0].isupper()]


def _outputs(function):
    return [node.value for node in ast.walk(function) if isinstance(node, ast.Return | ast.Yield) and node.value]


class _Function:
    def __init__(self, node, siblings):
        self.node = node
        self.siblings = siblings
        self.assignments = list(_assignments(ast.walk(node)))

    def values_of(self, name):
        return [value for target, value in self.assignments + _CONSTANTS if target == name]

    def warnings(self):
        """The expressions that become warnings."""
        if "warning" in self.node.name or re.match(r".*\b[Aa] warning\b", ast.get_docstring(self.node) or ""):
            yield from _outputs(self.node)
        yield from (value for name, value in self.assignments if "warning" in name)
        for node in ast.walk(self.node):
            callee = _name(node.func) if isinstance(node, ast.Call) else ""
            if callee in ("finding", "attempt"):
                yield node.args[-1]
            elif "warn" in callee or "repairs" in callee or (callee == "note" and "Warning: " in ast.unparse(node)):
                yield from node.args

    def text(self, node):
        """A string's text. A sentence that it begins with by name is filled in."""
        if isinstance(node, ast.Constant):
            return re.sub(r"%[sdg]", "…", str(node.value))
        pieces = [piece.value if isinstance(piece, ast.Constant) else "…" for piece in node.values]
        if isinstance(first := node.values[0], ast.FormattedValue):
            values = self.values_of(_name(first.value))
            if len(values) == 1 and isinstance(values[0], ast.Constant | ast.JoinedStr):
                pieces[0] = self.text(values[0])
        return "".join(pieces)

    def texts(self, node, seen):
        """The strings that an expression may evaluate to, or hold."""
        if node in seen:
            return
        seen.add(node)
        if isinstance(node, ast.Constant | ast.JoinedStr):
            yield self.text(node)
            return
        for child in self.values_of(node.id) if isinstance(node, ast.Name) else ast.iter_child_nodes(node):
            yield from self.texts(child, seen)
        if isinstance(node, ast.Call) and (callee := self.siblings.get(_name(node.func))):
            for output in _outputs(callee):
                yield from _Function(callee, self.siblings).texts(output, seen)


def warning_texts():
    """Each warning's text, with the module that gives it."""
    found = {}
    for name, module in MODULES.items():
        nodes = [node for node in ast.walk(module) if isinstance(node, ast.FunctionDef)]
        siblings = {node.name: node for node in nodes}
        for function in (_Function(node, siblings) for node in nodes):
            for expression in function.warnings():
                for text in function.texts(expression, set()):
                    if len(text.split()) >= _LEAST_WORDS and re.match(r"[A-Z…].*[.…]$|orix ", text):
                        found[text.removeprefix("Warning: ")] = name
    return found
