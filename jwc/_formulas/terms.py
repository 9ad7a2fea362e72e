"""A formula's text as a list of terms."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .columns import quoted
from .names import tokens

_PLAIN_SUM = re.compile(r"\s*(?:1|[^\W\d][\w.]*)(?:\s*\+\s*[^\W\d][\w.]*)*\s*")
_MASK = re.compile(r"'_jwc\d+_'|_jwc\d+_")


class Atom(NamedTuple):
    """A column's name or a Python expression. Either is also the label of the columns that it makes."""

    text: str
    is_name: bool


Term = tuple[Atom, ...]
"""A product of atoms. The empty product is the intercept."""


def split(text: str) -> tuple[str | None, str]:
    """The left side, if there is one, and the right."""
    if not isinstance(text, str):
        raise TypeError(f"A formula is text, such as 'y ~ x', not {type(text).__name__}.")
    tildes = [token.start for token in tokens(text) if (token.kind, token.value, token.depth) == ("mark", "~", 0)]
    if len(tildes) > 1:
        raise ValueError(f"The formula {text!r} has more than one '~'.")
    left, right = (text[: tildes[0]], text[tildes[0] + 1 :]) if tildes else ("", text)
    if not right.strip():
        raise ValueError(f"The formula {text!r} has no right side. Write '~ 1' for an intercept alone.")
    return left.strip() or None, right.strip()


def parse(side: str, others: Sequence[str]) -> list[Term]:
    """The terms of one side, in formulaic's order, with the intercept unless it is removed. `.` means `others`."""
    if side == ".":
        names = list(others)
    elif _PLAIN_SUM.fullmatch(side):
        names = [name for name in map(str.strip, side.split("+")) if name != "1"]
    else:
        return _parse_with_formulaic(side, others)
    return [(), *((Atom(name, True),) for name in dict.fromkeys(names))]


def _parse_with_formulaic(side: str, others: Sequence[str]) -> list[Term]:
    import formulaic

    # formulaic's tokenizer trips over brackets in strings and keywords in backticks, so it sees stand-ins for both.
    masks: dict[str, str] = {}
    masked = side
    for token in reversed(list(tokens(side))):
        if token.kind in ("q", "string") or (token.kind == "tick" and quoted(token.value) != token.value):
            spelling = {"q": f"Q({token.value!r})", "string": repr(token.value), "tick": f"`{token.value}`"}[token.kind]
            mask = masks.setdefault(spelling, ("'_jwc{}_'" if token.kind == "string" else "_jwc{}_").format(len(masks)))
            masked = masked[: token.start] + mask + masked[token.end :]
    spellings = {mask: spelling for spelling, mask in masks.items()}

    def unmask(text: str) -> str:
        return _MASK.sub(lambda match: spellings.get(match[0], match[0]), text)

    available = [masks.get(f"`{name}`") or masks.get(f"Q({name!r})") or name for name in others]
    try:
        parsed = formulaic.Formula(masked, _context={"__formulaic_variables_available__": available})
    except Exception as error:  # Bad input surfaces as anything from SyntaxError to IndexError.
        reason = error.msg if isinstance(error, SyntaxError) else str(error).partition("\n")[0]
        raise ValueError(f"Bad syntax in the formula, in {side!r}: {unmask(reason)}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(f"Bad syntax in the formula, in {side!r}: parts separated by '|' are not supported.")

    terms: dict[frozenset[Atom], Term] = {}
    for term in parsed:
        atoms = []
        for factor in term.factors:
            text, method = unmask(factor.expr), factor.eval_method.value
            if method == "literal" and text != "1":
                raise ValueError(f"The constant {text} in {side!r} is not a term. Put arithmetic inside I(...).")
            if factor.expr in spellings and text.startswith("`"):
                atoms.append(Atom(text[1:-1], True))
            elif method != "literal":
                atoms.append(Atom(text, method == "lookup" and factor.expr not in spellings))
        terms.setdefault(frozenset(atoms), tuple(atoms))
    return list(terms.values())
