"""Resolving the names in the user's own formula: to columns, built-in functions and the calling frame."""

import ast
import builtins
import re
import unicodedata
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from . import language, transforms
from .expression import Expression, Module, literal
from .factors import Request
from .messages import unknown
from .names import CONTRASTS, STRING
from .row_check import refuse_summaries
from .terms import Atom

_BARE = ("log", "log2", "log10", "log1p", "exp", "exp2", "sqrt", "abs")
_FROM_R = {"factor": "write C(...)", "offset": "pass offset= or, for a window, time="}
_OWN = ("I", "C", "Q", "exp10", "lag", *_BARE, *transforms.DEFAULTS)
_MAX_CONSTANT = 1000


def bind(atom: Atom, columns: Sequence[str], context: Mapping[str, Any]) -> Request:
    """Resolve an atom, and take off the `C(...)` around it if there is one."""
    if atom.is_name:
        if atom.text not in columns:
            raise unknown(atom.text, columns)
        return Request(Expression.of_column(atom.text))
    source = re.sub(rf"{STRING}|`([^`]*)`", lambda m: m[0] if m[1] is None else f"Q({m[1]!r})", atom.text)
    tree = ast.parse(source, mode="eval").body
    binder = _Binder(atom.text, tree, columns, context)
    if not (isinstance(tree, ast.Call) and language.callee(tree) == "C" and binder.is_own("C") and tree.args):
        return Request(binder.expression(tree))

    from formulaic.transforms import TRANSFORMS

    def request(contrasts: Any = None, *, levels: Any = None) -> Request:
        return Request(expression, True, contrasts, None if levels is None else list(levels))

    expression = binder.expression(tree.args[0])
    names = {**context, **{name: TRANSFORMS[name] for name in ("contr", *CONTRASTS)}, "np": np, "C": request}
    return binder.run(ast.Call(tree.func, tree.args[1:], tree.keywords), names)


class _Binder(ast.NodeTransformer):
    def __init__(self, label: str, tree: ast.expr, columns: Sequence[str], context: Mapping[str, Any]) -> None:
        self.label, self.context = label, context
        # Python normalises identifiers, so that a micro sign arrives as a Greek mu.
        self.columns = {unicodedata.normalize("NFKC", name): name for name in columns} | {c: c for c in columns}
        self.objects: dict[str, Any] = {}
        self.locals = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        self.locals |= {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}

    def expression(self, tree: ast.expr) -> Expression:
        tree = self.visit(tree)
        if not language.columns_in(tree):
            raise ValueError(f"The term {self.label} reads no column of the data. Add its values as a column.")
        try:
            language.check(tree)
        except ValueError:
            return Expression.of_tree(self.label, tree, self.objects)
        return Expression.of_tree(self.label, tree)

    def is_own(self, name: str) -> bool:
        """Whether a call means the built-in function. A namesake from math or a formula package does not hide it."""
        rival = self.context.get(name)
        package = str(getattr(rival, "__module__", "")).partition(".")[0]
        hidden = callable(rival) and not isinstance(rival, np.ufunc) and package not in ("math", "formulaic", "patsy")
        return name in _OWN and (name == "Q" or not hidden)

    def run(self, node: ast.expr, names: dict[str, Any]) -> Any:
        try:
            return eval(ast.unparse(node), names)
        except Exception as error:
            raise ValueError(f"Cannot evaluate {self.label}: {error}") from error

    def visit(self, node: ast.AST) -> Any:
        """Resolve a node, and write out its value if that is a plain constant."""
        node = super().visit(node)
        if not isinstance(node, ast.Name | ast.Attribute | ast.Subscript | ast.Call | ast.BinOp):
            return node
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        if not names <= {"np", *self.objects}:
            return node
        if not names:
            try:
                language.check(node)
            except ValueError as error:
                if any(isinstance(part, ast.Pow) for part in ast.walk(node)):
                    raise ValueError(f"Cannot evaluate {self.label}: {error}.") from None
        value = _plain(self.run(node, Expression("", "", (), None, self.objects).namespace() | {"np": np}))
        return node if value is None else literal(value)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.locals:
            return node
        return _column(self.columns[node.id]) if node.id in self.columns else self._outside(node.id, "column")

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (dotted := ast.unparse(node)) in self.columns:
            return _column(self.columns[dotted])
        if isinstance(node.value, ast.Name) and node.value.id == "np":
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if (column := language.column_of(node)) is not None:
            if column not in self.columns:
                raise unknown(column, self.columns.values())
            return _column(self.columns[column])
        node.args = [self.visit(arg) for arg in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        elif self.is_own(node.func.id):
            return self._own_call(node.func.id, node)
        elif node.func.id not in self.locals:
            node.func = self._outside(node.func.id, "function")
        return _in_language(node)

    def _own_call(self, name: str, node: ast.Call) -> ast.expr:
        if name in _BARE:
            node.func = _numpy(name)
        elif name in ("I", "exp10") and len(node.args) == 1 and not node.keywords:
            return node.args[0] if name == "I" else ast.BinOp(ast.Constant(10), ast.Pow(), node.args[0])
        elif name in transforms.DEFAULTS:
            try:
                transforms.read(node)
            except ValueError as error:
                raise ValueError(f"Bad arguments in {self.label}: {error}.") from None
        elif name == "lag":
            refuse_summaries(self.label, node)
        else:
            usage = {"C": "goes around a whole factor", "Q": "takes one name in quotes"}.get(name, "takes one argument")
            raise ValueError(f"Bad syntax in {self.label}: {name}(...) {usage}.")
        return node

    def _outside(self, name: str, noun: str) -> ast.expr:
        if name == "np":
            return ast.Name("np", ast.Load())
        if name in self.context:
            value = self.context[name]
        elif hasattr(builtins, name) and (noun == "function" or name in ("int", "float", "str", "bool")):
            value = getattr(builtins, name)
        elif noun == "function" and name in _FROM_R:
            raise ValueError(f"A formula has no function {name!r}: {_FROM_R[name]}.")
        else:
            raise unknown(name, _OWN if noun == "function" else self.columns.values(), noun)
        if value is np:
            return ast.Name("np", ast.Load())
        if isinstance(value, np.ufunc) and getattr(np, function := value.__name__, None) is value:
            return _numpy(function)
        # The prefix keeps the user's `scale` apart from the transform of that name.
        name = f"user_{name}" if name in _OWN else name
        self.objects[name] = Module(value.__name__) if isinstance(value, ModuleType) else value
        return ast.Name(name, ast.Load())


def _in_language(call: ast.Call) -> ast.Call:
    """Respell common idioms so that a model which uses them can be saved."""
    match call:
        case ast.Call(func=ast.Attribute(value=owner, attr="isin" | "abs" as name)) if language.columns_in(owner):
            return ast.Call(_numpy(name), [owner, *call.args], call.keywords)
        case ast.Call(args=[_, _, _]) if language.callee(call) == "np.clip":
            for i, bound in ((1, -np.inf), (2, np.inf)):
                if ast.unparse(call.args[i]) == "None":
                    call.args[i] = literal(bound)
    return call


def _column(name: str) -> ast.expr:
    return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])


def _numpy(name: str) -> ast.expr:
    return ast.Attribute(ast.Name("np", ast.Load()), name, ast.Load())


def _plain(value: Any) -> Any:
    """The value as a Python number, text or short list of them, or None if it is anything else."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU" and value.size <= _MAX_CONSTANT:
        return value.tolist()
    if isinstance(value, list | tuple | range) and len(value) <= _MAX_CONSTANT:
        items = [_plain(item) for item in value]
        return None if None in items else items
    return value if type(value) in (bool, int, float, str) else None
