"""Learning a design from batches of rows. A frame in memory is the case of one batch."""

import ast
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from . import language, products, row_check, transforms
from .columns import column, kind_of, kinds_of
from .design import Design
from .evaluation import Evaluator
from .expression import Expression, literal, unsettled
from .factors import Factor, Numeric, Request, with_contrasts
from .levels import Census, Level, as_level

Batches = Callable[[], Iterable[pd.DataFrame]]


def learn(requests: Sequence[Request], terms: Sequence[tuple[int, ...]], batches: Batches, whole: bool) -> Design:
    """Learn kinds from the first batch, then each transform in a pass of its own, then all levels in one pass.

    `whole` says that there is just one batch.
    """
    if not requests:
        return Design({}, (), products.blocks_of(terms, ()))

    def filled() -> Iterator[pd.DataFrame]:
        empty = True
        for frame in batches():
            if len(frame):
                empty = False
                yield frame
        if empty:
            raise ValueError("There are no rows to learn the formula from.")

    first = next(filled())
    names = dict.fromkeys(name for request in requests for name in request.expression.variables)
    kinds = kinds_of(first, names)
    expressions = [_settle(request.expression, kinds, filled, whole) for request in requests]

    factors: dict[int, Factor] = {}
    censuses: dict[int, Census] = {}
    for i, (request, expression) in enumerate(zip(requests, expressions, strict=True)):
        numeric = _as_numeric(expression, first, kinds)
        if request.categorical and numeric is not None and numeric.fields is not None:
            raise ValueError(f"{expression.label} needs one value a row, but is given several columns.")
        if request.levels is not None:
            factors[i] = _categorical(request, expression, [as_level(level) for level in request.levels])
        elif request.categorical or numeric is None:
            censuses[i] = Census(guard=not request.categorical and expression.column is not None)
        else:
            factors[i] = numeric
    if censuses:
        for frame in filled():
            for i, census in censuses.items():
                census.add(Evaluator(expressions[i], frame, kinds).result())
                if requests[i].contrasts is None and 8 * len(census.counts) ** 2 > products.memory():
                    # Stop before an identifier's levels fill the memory, but let a stray word be named first.
                    _categorical(requests[i], expressions[i], census.levels(expressions[i].variables[0]))
    for i, census in censuses.items():
        levels = _keep_integers(census.levels(expressions[i].variables[0]), expressions[i], first)
        factors[i] = _categorical(requests[i], expressions[i], levels)

    ordered = tuple(factors[i] for i in range(len(requests)))
    blocks = products.blocks_of(terms, ordered)
    products.require_room_for(blocks, ordered, len(first))
    design = Design(kinds, ordered, blocks)
    if clashes := [name for name, count in Counter(design.columns).items() if count > 1]:
        raise ValueError(f"The formula makes two columns named {clashes[0]!r}: rename the column or level behind one.")
    return design


def _settle(expression: Expression, kinds: Mapping[str, str], batches: Batches, whole: bool) -> Expression:
    """The expression with what its transforms learn written into their arguments."""
    if expression.column is not None:
        return expression
    tree = expression.tree()
    for call in unsettled(tree):
        name, options = transforms.read(call)
        if name != "scale" and not whole:
            remedy = "raw=True" if name == "poly" else "knots, lower_bound and upper_bound, and no df or centring"
            raise ValueError(
                f"{expression.label} needs all rows at once, and cannot be learnt in batches. Give {remedy}."
            )
        values = (Evaluator(expression, frame, kinds).argument(call) for frame in batches())
        try:
            with np.errstate(all="ignore"):
                if name == "scale":
                    options = transforms.learn_scale(options, values)
                else:
                    options = transforms.learn_basis(name, options, next(values))
            call.func, call.args = ast.Name(name, ast.Load()), call.args[:1]
            call.keywords = [ast.keyword(key, literal(value)) for key, value in options.items()]
            transforms.read(call)
        except ValueError as error:
            raise ValueError(f"Cannot learn {expression.label}: {str(error).rstrip('.')}.") from None
    return Expression.of_tree(expression.label, tree, expression.objects)


def _as_numeric(expression: Expression, frame: pd.DataFrame, kinds: Mapping[str, str]) -> Numeric | None:
    """The expression as a covariate, or None if its values are labels."""
    if expression.column is not None:
        return None if kinds[expression.column] == "label" else Numeric(expression)

    def evaluate(rows: pd.DataFrame) -> pd.Series | pd.DataFrame:
        return Evaluator(expression, rows, kinds).result()

    # Few rows show the shape, but a choice between a number and a text shows only in all of them.
    tree = expression.tree()
    is_transform = language.callee(tree) in transforms.DEFAULTS
    if expression.objects is not None:
        row_check.probe(expression.label, evaluate, frame[list(expression.variables)])
    sample = evaluate(frame.iloc[:1] if is_transform else frame)
    if isinstance(sample, pd.Series):
        return None if kind_of(sample) == "label" else Numeric(expression)
    if not (is_transform and isinstance(tree, ast.Call)):
        return Numeric(expression, tuple(map(str, sample.columns)))
    options = transforms.read(tree)[1]
    spans = bool(options.get("include_intercept"))
    start = 0 if spans or options.get("raw") else 1
    return Numeric(expression, tuple(str(start + j) for j in range(sample.shape[1])), spans)


def _keep_integers(levels: list[Level], expression: Expression, frame: pd.DataFrame) -> list[Level]:
    """Name the levels of `C(year // 10)` as integers, although the arithmetic ran in floating point."""
    from_integers = all(column(frame, name).dtype.kind in "iu" for name in expression.variables)
    if from_integers and all(isinstance(level, float) and level.is_integer() for level in levels):
        return [int(level) for level in levels]
    return levels


def _categorical(request: Request, expression: Expression, levels: list[Level]) -> Factor:
    finite = all(np.isfinite(level) for level in levels if isinstance(level, float))
    if not levels or len(set(levels)) < len(levels) or not finite:
        raise ValueError(f"The levels of {expression.label} must be one or more distinct, finite values.")
    products.require_room(expression.label, len(levels) - 1, len(levels), 0)
    return with_contrasts(expression, levels, request.contrasts)
