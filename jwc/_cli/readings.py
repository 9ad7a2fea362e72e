"""How each column is to be read: from its part in a new model, or from what a saved model holds."""

import ast
from collections.abc import Collection, Iterable, Iterator, Sequence

from jwc._formulas import Design, required_names, terms
from jwc._formulas.columns import NUMERAL
from jwc._formulas.factors import Numeric
from jwc._formulas.language import column_of
from jwc._formulas.levels import Level, as_level
from jwc._formulas.names import tokens
from jwc._results.record import Record

from .files import Reading, Use


def for_fit(
    formulas: Sequence[str], labels: Collection[str], absorbed: Collection[str], numbers: Collection[str]
) -> tuple[dict[str, Reading], list[str]]:
    """The readings of the columns that serve as labels, and the columns whose levels a formula quotes as text.

    `labels` are the columns that options name as clusters, groups, pairs or absorbed factors.
    """
    factors, as_numbers, as_text = set(labels), set(numbers), []
    named = dict.fromkeys([*labels, *(name for formula in formulas for name in required_names(formula))])
    under_dot = [name for name in named if name not in absorbed]
    for formula in formulas:
        for atom in (atom for term in terms.parse(terms.split(formula)[1], under_dot) for atom in term):
            if atom.is_name:
                as_numbers.add(atom.text)
                continue
            words = list(tokens(atom.text))
            shape = [word.value for word in words[:4]]
            if len(shape) < 4 or shape[:2] != ["C", "("] or shape[3] not in (",", ")"):
                as_numbers.update(required_names(atom.text))
                continue
            name = shape[2]
            factors.add(name)
            # The arguments of C may name levels, as in Treatment(2) or Treatment("02").
            kinds = {word.kind for word in words[4:] if NUMERAL.fullmatch(word.value)}
            if "word" in kinds:
                as_numbers.add(name)
            elif "string" in kinds:
                as_text.append(name)
    readings = {name: Reading(Use.LABEL_AND_NUMBER if name in as_numbers else Use.LABEL) for name in factors}
    return readings, [name for name in as_text if name not in as_numbers]


def for_model(record: Record) -> dict[str, Reading]:
    """The readings that give each column the type that it had in the fit, whichever of its values a file holds."""
    kinds: dict[str, str] = {}
    levels: dict[str, Sequence[Level]] = {}
    compared: dict[str, list[str]] = {}
    computed: set[str] = set()
    for design in record.recipe.designs.values():
        if not isinstance(design, Design):
            kinds |= dict.fromkeys(design.variables, "number")
            continue
        kinds |= design.kinds
        levels |= design.levels
        for factor in design.factors:
            if isinstance(factor, Numeric) or factor.expression.column is None:
                computed.update(factor.expression.variables)
            for name in factor.expression.variables:
                compared.setdefault(name, []).extend(_texts_in(factor.expression.tree()))
    for name, table in record.absorbed.levels.items() if record.absorbed else ():
        levels[name] = list(map(as_level, table.index))

    readings = {}
    for name in (*kinds, *levels):
        kind, own = kinds.get(name), tuple(levels.get(name, ()))
        # Beside a missing value, numbers are floats, which would round a long identifier.
        is_long = any(isinstance(level, int) and abs(level) >= 2**53 for level in own)
        has_text = any(isinstance(level, str) for level in own)
        if (has_text and kind != "number") or (is_long and name not in computed):
            readings[name] = among(own)
        elif kind == "number" or own:
            readings[name] = Reading(Use.SAVED_NUMBER, own)
        elif kind == "label" and compared[name]:
            readings[name] = Reading(Use.SAVED_TEXT, tuple(compared[name]))
    return readings


def among(labels: Iterable[object]) -> Reading:
    """The reading of a column whose values are to be found among `labels`."""
    levels = map(as_level, labels)
    return Reading(Use.SAVED_TEXT, tuple(x if isinstance(x, str) else str(x).removesuffix(".0") for x in levels))


def _texts_in(node: ast.AST) -> Iterator[str]:
    """The constants of text in an expression, such as the "b" of I(g == "b")."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif column_of(node) is None:
        for child in ast.iter_child_nodes(node):
            yield from _texts_in(child)
