"""An expression whose names are resolved."""

import ast
import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from . import language, transforms


@dataclass(frozen=True)
class Module:
    """Stands in for a module, which cannot be pickled."""

    name: str


@dataclass(frozen=True)
class Expression:
    """Source in which columns are `Q('name')` and constants are written out.

    `objects` is None if the source is within `language`. Otherwise the source is the user's own Python, and `objects`
    holds what it needs from the calling frame. Only `binding` makes that second kind, so a file never can.
    """

    label: str
    source: str
    variables: tuple[str, ...]
    column: str | None = None
    objects: Mapping[str, Any] | None = field(default=None, compare=False)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, f"Q({name!r})", (name,), name)

    @classmethod
    def of_tree(cls, label: str, tree: ast.expr, objects: Mapping[str, Any] | None = None) -> "Expression":
        return cls(label, ast.unparse(tree), language.columns_in(tree), language.column_of(tree), objects)

    def tree(self) -> ast.expr:
        """A fresh syntax tree, which the caller may change."""
        return ast.parse(self.source, mode="eval").body

    def namespace(self) -> dict[str, Any]:
        return {
            name: importlib.import_module(value.name) if isinstance(value, Module) else value
            for name, value in (self.objects or {}).items()
        }


def unsettled(tree: ast.expr) -> list[ast.Call]:
    """The calls of transforms that have something to learn, inner ones first."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    known = [call for call in calls if language.callee(call) in transforms.DEFAULTS]
    return [call for call in reversed(known) if not transforms.is_settled(*transforms.read(call))]


def literal(value: Any) -> ast.expr:
    """The syntax tree of a number, a text or a list of them."""
    if isinstance(value, list | tuple):
        return ast.List([literal(item) for item in value], ast.Load())
    # A negative constant would lose its brackets in `(-2) ** x`.
    return ast.parse(ast.unparse(ast.Constant(value)), mode="eval").body
