"""From a hypothesis in any of its forms, to R and q of R · params = q."""

import ast
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from jwc._results.record import Record

Constraints = tuple[np.ndarray, np.ndarray]

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NOT_LINEAR = "it is not a list of linear equations, separated by commas or line breaks"
_OPERATORS = ("+", "-", "*", "/", "==", ",")
_LINE_BREAK = re.compile(r"\r\n|[\n\r\v\f\x85\u2028\u2029]")


def _as_python(text: str, names: list[str]) -> str:
    """The text with `p0`, `p1`, ... for the parameters, whose own names may hold any character."""
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
    token = re.compile(
        rf"(?P<name>{known})(?![\w.\[:])|`(?P<quoted>{known})`|(?P<number>{_NUMBER})(?![\w.])"
        r"|(?P<equals>==?)|(?P<operator>[-+*/(),])|(?P<other>[^-+*/,=\s]+)"
    )
    words, matches = [], list(token.finditer(text))
    for found in matches:
        if found["other"]:
            cause = f"there is no parameter {found[0]!r}" if re.match(r"[\w`]", found[0]) else _NOT_LINEAR
            raise ValueError(cause)
        if found["name"] and re.fullmatch(_NUMBER, found[0]):
            raise ValueError(f"{found[0]} is both a number and a parameter, so write {float(found[0])} or `{found[0]}`")
        if name := found["name"] or found["quoted"]:
            words.append(f"p{names.index(name)}")
        elif found["number"]:
            words.append(repr(float(found[0])))
        else:
            words.append("==" if found["equals"] else found[0])
    return " ".join(_with_lines_parted(words, matches, text))


def _with_lines_parted(words: list[str], matches: list[re.Match[str]], text: str) -> list[str]:
    """The words, with a comma for each line break that no operator bridges.

    A sign that starts a line may also start an equation. It bridges the break only if it is in brackets, or is followed
    by a space and has no empty line above; and never between two equals signs.
    """
    parted = words[:1]
    leading_signs = []
    for (before, word), (previous, found) in zip(pairwise(words), pairwise(matches), strict=True):
        breaks = len(_LINE_BREAK.findall(text, previous.end(), found.start()))
        if breaks and before not in (*_OPERATORS, "("):
            if word in ("+", "-"):
                looks_continued = breaks == 1 and text[found.end() : found.end() + 1].isspace()
                leading_signs.append((len(parted), looks_continued, found))
            elif word not in (*_OPERATORS, ")"):
                parted.append(",")
        parted.append(word)

    for place, looks_continued, found in leading_signs:
        earlier, later = parted[:place], parted[place:]
        in_brackets = earlier.count("(") > earlier.count(")")
        between_equations = _meets_equals(reversed(earlier), ")", "(") and _meets_equals(later, "(", ")")
        if between_equations or not (looks_continued or in_brackets):
            line = text[found.start() :].splitlines()[0]
            raise ValueError(
                f"the line {line!r} may start an equation or continue one. End the line before it with a comma to "
                f"start one, or move the {found[0]!r} there to continue"
            )
    return parted


def _meets_equals(words: Iterable[str], entering: str, leaving: str) -> bool:
    """Whether an equals sign comes before the end of the current equation or brackets."""
    depth = 0
    for word in words:
        depth += (word == entering) - (word == leaving)
        if depth < 0 or word in (",", "=="):
            return word == "=="
    return False


def _linear(node: ast.expr, size: int) -> np.ndarray:
    """An expression's coefficient for each parameter, and then its constant."""
    match node:
        case ast.Name(name) if name != "inf":
            return np.eye(1, size + 1, int(name[1:]))[0]
        case ast.Constant(float(value)):
            return value * np.eye(1, size + 1, size)[0]
        case ast.UnaryOp(sign, operand):
            return _linear(operand, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(first, operator, second):
            left, right = _linear(first, size), _linear(second, size)
            if isinstance(operator, ast.Add):
                return left + right
            if isinstance(operator, ast.Sub):
                return left - right
            if isinstance(operator, ast.Mult) and not left[:-1].any():
                return left[-1] * right
            if not right[:-1].any():
                return left * right[-1] if isinstance(operator, ast.Mult) else left / right[-1]
    raise ValueError(_NOT_LINEAR)


def _equations(node: ast.expr, size: int) -> Iterator[np.ndarray]:
    """Each as a linear expression that equals 0. A chain `a = b = c` is two."""
    if isinstance(node, ast.Tuple) and node.elts:
        for element in node.elts:
            yield from _equations(element, size)
    elif isinstance(node, ast.Compare):
        for left, right in pairwise([node.left, *node.comparators]):
            yield _linear(left, size) - _linear(right, size)
    else:
        yield _linear(node, size)


def _from_text(text: str, names: list[str]) -> Constraints:
    try:
        tree = ast.parse(_as_python(text, names), mode="eval")
        with np.errstate(all="ignore"):
            rows = np.array(list(_equations(tree.body, len(names))))
        if not np.isfinite(rows).all():
            raise ValueError("it divides by 0, or has a number that is too large")
        if not rows[:, :-1].any(axis=1).all():
            raise ValueError("one of its equations says nothing of any estimate")
    except (ValueError, SyntaxError, RecursionError, MemoryError) as error:
        cause = error if isinstance(error, ValueError) else _NOT_LINEAR
        raise ValueError(
            f"cannot read the hypothesis {text!r}: {cause}. The parameters are {', '.join(names)}"
        ) from None
    return rows[:, :-1], -rows[:, -1]


def _term_columns(record: Record, text: str) -> list[str] | None:
    def tight(label: str) -> str:
        return re.sub(r"\s*([^\w\s])\s*", r"\1", label.strip())

    for part in record.recipe.parts():
        prefix, names = "" if part.name == "rate" else f"{part.name}:", record.recipe.names[part.place]
        for label, places in part.design.terms.items() if part.design else ():
            # C(g) answers to g too.
            bare = re.sub(r"\bC\((\w+)(,[^:]*)?\)", r"\1", label)
            if tight(text) in (tight(prefix + label), tight(prefix + bare)):
                return [names[place] for place in places]
    return None


def _from_mapping(values: Mapping[Any, Any], names: list[str]) -> Constraints:
    """Each key is a parameter's name or its position."""
    matrix = np.zeros((len(values), len(names)))
    for row, (key, value) in zip(matrix, values.items(), strict=True):
        if key in names:
            row[names.index(key)] = 1
        elif isinstance(key, Integral) and not isinstance(key, bool) and -len(names) <= int(key) < len(names):
            row[int(key)] = 1
        else:
            raise ValueError(f"there is no parameter {key!r}. The parameters are {', '.join(names)}")
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(f"the hypothesis must give {key!r} a finite number, not {value!r}")
    return matrix, np.array(list(values.values()), float)


def _from_arrays(matrix: Any, value: Any, names: list[str]) -> Constraints:
    if isinstance(matrix, pd.DataFrame) and set(matrix) <= set(names):
        matrix = matrix.reindex(columns=names, fill_value=0)
    elif isinstance(matrix, pd.DataFrame | pd.Series):
        labels = list(matrix.keys())
        if labels != names and labels != list(range(len(labels))):
            raise ValueError(
                f"the hypothesis is labelled {labels}, but the parameters are {', '.join(names)}. "
                "To give parameters' values, use a dict"
            )
    try:
        matrix = np.atleast_2d(np.asarray(matrix, float))
        value = np.squeeze(np.asarray(0.0 if value is None else value, float))
    except (TypeError, ValueError):
        raise ValueError("a hypothesis is text, a list of texts, a dict, a matrix R, or a pair (R, q)") from None
    if matrix.shape[1:] != (len(names),) or not np.isfinite(matrix).all():
        raise ValueError(f"a hypothesis matrix must be finite, with a column for each of the {len(names)} parameters")
    if value.shape not in ((), (len(matrix),)) or not np.isfinite(value).all():
        raise ValueError(f"in a hypothesis (R, q), q must have a finite value for each of R's {len(matrix)} rows")
    return matrix, np.broadcast_to(value, len(matrix))


def constraints(record: Record, hypothesis: Any) -> Constraints:
    names = list(record.index)
    if isinstance(hypothesis, str):
        if hypothesis.strip() in names:
            return _from_mapping({hypothesis.strip(): 0}, names)
        if (columns := _term_columns(record, hypothesis)) is not None:
            return _from_mapping({name: 0 for name in columns if name in names and name not in record.aliases}, names)
        return _from_text(hypothesis, names)
    if isinstance(hypothesis, Mapping):
        return _from_mapping(hypothesis, names)
    listed = isinstance(hypothesis, list | tuple | pd.Index) or np.ndim(hypothesis) == 1
    if listed and len(hypothesis) and all(isinstance(text, str) for text in hypothesis):
        matrices, values = zip(*(constraints(record, text) for text in hypothesis), strict=True)
        return np.concatenate(matrices), np.concatenate(values)
    # Two plain numbers are a row of R, if there are two parameters.
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and not (np.isscalar(hypothesis[0]) and len(names) == 2):
        return _from_arrays(hypothesis[0], hypothesis[1], names)
    return _from_arrays(hypothesis, None, names)
