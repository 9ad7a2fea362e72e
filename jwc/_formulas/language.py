"""The expressions that a saved model may hold.

Each is a function of one row. Columns are spelled `Q('name')`, all arithmetic is in floating point, and text and lists
can only be compared or chosen, so that no expression can build a large object. Saved models depend on these tables:
add to them, and never remove from them.
"""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from . import transforms

_UNARY = """abs absolute fabs sign negative sqrt cbrt square reciprocal exp exp2 expm1 log log2 log10 log1p floor ceil
    trunc rint sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh deg2rad rad2deg radians degrees
    logical_not"""
_BINARY = """add subtract multiply divide true_divide floor_divide power float_power mod remainder minimum maximum fmin
    fmax hypot arctan2 logaddexp heaviside logical_and logical_or logical_xor"""
# The count of arguments is fixed because one more would be NumPy's `out`.
FUNCTIONS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(_UNARY.split(), (1,)),
    **dict.fromkeys(_BINARY.split(), (2,)),
    **{"clip": (3,), "where": (3,), "isin": (2,), "round": (1, 2)},
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.BitXor: np.logical_xor,
    ast.Invert: np.logical_not,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_MAX_DEPTH = 100


def callee(node: ast.AST) -> str:
    """The name that a node calls, such as "scale" or "np.log", or "" for any other node."""
    match node:
        case ast.Call(func=ast.Name(id=name)):
            return name
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name)):
            return f"np.{name}"
    return ""


def column_of(node: ast.AST) -> str | None:
    """The column that a node stands for, if it is `Q('name')`."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None


def columns_in(node: ast.AST) -> tuple[str, ...]:
    """The columns that an expression reads, from left to right."""
    if (name := column_of(node)) is not None:
        return (name,)
    return tuple(dict.fromkeys(name for child in ast.iter_child_nodes(node) for name in columns_in(child)))


def operands(node: ast.BinOp | ast.UnaryOp) -> list[ast.expr]:
    return [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]


def check(node: ast.expr, text_allowed: bool = True, depth: int = 0) -> None:
    """Raise ValueError unless the expression is within the language."""
    if depth > _MAX_DEPTH:
        raise ValueError("the expression is nested too deeply")
    parts: list[tuple[ast.expr, bool]]
    name = callee(node)
    match node:
        case _ if column_of(node) is not None:
            return
        case ast.Constant(value=str(text)) if text_allowed and len(text) <= 1000:
            return
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e308 or isinstance(number, float):
            return
        case ast.BinOp() | ast.UnaryOp() if type(node.op) in OPERATORS | LOGIC:
            parts = [(operand, False) for operand in operands(node)]
        case ast.Compare(ops=[op], comparators=[right]) if type(op) in COMPARISONS:
            parts = [(node.left, True), (right, True)]
        case ast.Call(args=[first, *_]) if name in transforms.DEFAULTS:
            transforms.read(node)
            parts = [(first, False)]
        case ast.Call(args=[first, ast.List(elts=items) | ast.Tuple(elts=items)], keywords=[]) if name == "np.isin":
            if any(map(columns_in, items)):
                raise ValueError("np.isin needs a list of constants")
            parts = [(item, True) for item in (first, *items)]
        case ast.Call(args=[test, yes, no], keywords=[]) if name == "np.where":
            parts = [(test, False), (yes, text_allowed), (no, text_allowed)]
        case ast.Call(args=args, keywords=[]) if name.startswith("np.") and len(args) in FUNCTIONS.get(name[3:], ()):
            if name == "np.isin":
                raise ValueError("np.isin needs a list of constants")
            parts = [(arg, False) for arg in args]
        case _:
            culprit = node.func if isinstance(node, ast.Call) else node
            raise ValueError(f"{ast.unparse(culprit)[:80]} is not among the built-in operations")
    for part, allowed in parts:
        check(part, allowed, depth + 1)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and np.isinf(_folded(node)):
        raise ValueError(f"the constant {ast.unparse(node)[:80]} is too large")


def _folded(node: ast.expr) -> float:
    """The value of arithmetic on constants, and NaN for anything else."""
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return float(node.value)
    if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in OPERATORS:
        with np.errstate(all="ignore"):
            return OPERATORS[type(node.op)](*map(_folded, operands(node)))
    return np.nan
