"""The saved form of a design. Every later release must read it, so a change of meaning needs a new version."""

import ast
import math
from collections.abc import Mapping, Sequence
from typing import Any

from . import language, products
from .columns import KINDS
from .expression import Expression, unsettled
from .factors import Categorical, Factor, Numeric

VERSION = 1
_MAX_SOURCE = 100_000


def dump(kinds: Mapping[str, str], factors: Sequence[Factor], blocks: Sequence[products.Block]) -> dict[str, Any]:
    return {
        "version": VERSION,
        "columns": list(products.names_of(blocks, factors)),
        # Pairs, because a writer that sorts keys would lose the order of an object.
        "variables": [list(pair) for pair in kinds.items()],
        "factors": [_dump_factor(factor) for factor in factors],
        "blocks": [[list(part) for part in block] for block in blocks],
    }


def _dump_factor(factor: Factor) -> dict[str, Any]:
    expression = factor.expression
    try:
        _load_expression(expression.label, expression.source)
    except ValueError as error:
        raise ValueError(
            f"Cannot save the term {expression.label}: {error}, and a saved model holds no code. Compute the term as a "
            "column of the data and fit again, or pickle the fit."
        ) from None
    saved = {
        "label": expression.label,
        "expression": expression.source,
        "fields": None if factor.fields is None else list(factor.fields),
    }
    if isinstance(factor, Numeric):
        return {"type": "numeric", **saved, "spans_intercept": factor.spans_intercept}
    return {
        "type": "categorical",
        **saved,
        "levels": list(factor.levels),
        "reference": factor.reference,
        "coding": None if factor.coding is None else [list(weights) for weights in factor.coding],
        "custom": factor.custom,
    }


def load(saved: Any) -> tuple[dict[str, str], tuple[Factor, ...], tuple[products.Block, ...]]:
    version = saved.get("version") if isinstance(saved, dict) else None
    if type(version) is int and version > VERSION:
        raise ValueError(f"The saved design has format {version}, which needs a newer jwc. This one reads {VERSION}.")
    try:
        _require(type(version) is int and version == VERSION, "it has no known version")
        kinds = {_of(name, str): kind for name, kind in _list(saved["variables"], list)}
        factors = tuple(_load_factor(factor) for factor in _list(saved["factors"], dict))
        blocks = tuple(
            tuple((_of(i, int), _of(reduced, bool)) for i, reduced in block) for block in _list(saved["blocks"], list)
        )
        read = {name for factor in factors for name in factor.expression.variables}
        _require(read == set(kinds) and all(kind in KINDS for kind in kinds.values()), "its variables do not match")
        for i, reduced in (part for block in blocks for part in block):
            _require(0 <= i < len(factors) and factors[i].spans_intercept >= reduced, "a term has an unknown factor")
        columns = _list(saved["columns"], str)
        # Counted before they are named, since a short file can describe a vast interaction.
        count = sum(math.prod(products.widths(block, factors)) for block in blocks)
        _require(count == len(columns) and products.names_of(blocks, factors) == columns, "its columns do not match")
    except KeyError as error:
        raise ValueError(f"The saved design is damaged: the entry {error} is missing.") from None
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"The saved design is damaged: {error}.") from None
    return kinds, factors, blocks


def _load_factor(saved: dict[str, Any]) -> Factor:
    expression = _load_expression(_of(saved["label"], str), _of(saved["expression"], str))
    if saved["type"] == "numeric":
        basis = None if saved["fields"] is None else _list(saved["fields"], str)
        spans = _of(saved["spans_intercept"], bool)
        _require(not spans if basis is None else expression.column is None, "a covariate is taken for a basis")
        return Numeric(expression, basis, spans)
    _require(saved["type"] == "categorical", "a factor has an unknown type")
    levels, fields = _list(saved["levels"], str, int, float, bool), _list(saved["fields"], str)
    reference, custom = _of(saved["reference"], int), _of(saved["custom"], bool)
    _require(0 <= reference < len(levels) == len(set(levels)), "a factor's levels are repeated or lack the reference")
    if saved["coding"] is None:
        expected = tuple(f"T.{level}" for i, level in enumerate(levels) if i != reference)
        _require(fields == expected and not custom, "a factor's columns do not match its levels")
        return Categorical(expression, levels, fields, reference)
    coding = tuple(tuple(map(float, _list(weights, int, float))) for weights in _list(saved["coding"], list))
    _require(list(map(len, coding)) == [len(fields)] * len(levels), "a factor's contrasts do not match its levels")
    return Categorical(expression, levels, fields, reference, coding, custom)


def _load_expression(label: str, source: str) -> Expression:
    _require(len(source) <= _MAX_SOURCE, "the expression is too long")
    try:
        tree = ast.parse(source, mode="eval").body
        language.check(tree)
        expression = Expression.of_tree(label, tree)
    except (SyntaxError, RecursionError, MemoryError):  # The parser reports deep nesting as either of the last two.
        raise ValueError(f"the expression {source[:80]!r} cannot be read") from None
    _require(bool(expression.variables), "an expression reads no column")
    _require(not unsettled(tree), "a transform lacks what it learnt")
    return expression


def _require(condition: bool, reason: str) -> None:
    if not condition:
        raise ValueError(reason)


def _of(value: Any, *types: type) -> Any:
    _require(type(value) in types, f"found {type(value).__name__} in place of {types[0].__name__}")
    _require(type(value) is not float or math.isfinite(value), "a number is not finite")
    return value


def _list(values: Any, *types: type) -> tuple[Any, ...]:
    return tuple(_of(value, *types) for value in _of(values, list))
