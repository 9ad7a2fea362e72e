"""Random effects in a formula, in lme4's notation: (1 + x | g), (x || g), (1 | a/b) and (1 | a:b)."""

import re
from collections.abc import Iterator

from . import terms
from .columns import quoted
from .names import Token, tokens

Effect = tuple[tuple[str, ...], tuple[str, ...]]  # the columns of a factor, and the labels of its correlated terms


def _bars(side: str) -> Iterator[tuple[Token, list[Token], Token]]:
    """Each pair of outer brackets that has a bar between them, with the tokens from that bar on."""
    opening, inside = None, list[Token]()
    for token in tokens(side):
        is_mark = token.kind == "mark" and not token.in_python
        if is_mark and token.depth == 0 and token.value == "(":
            opening, inside = token, []
        elif is_mark and token.depth == 0 and token.value == ")" and opening and inside:
            yield opening, inside, token
            inside = []
        elif inside or (is_mark and token.depth == 1 and token.value == "|"):
            inside.append(token)


def _factors(after_bar: list[Token], written: str) -> list[tuple[str, ...]]:
    """a/b is a, and then b within a."""
    names, marks = after_bar[::2], [token.value for token in after_bar[1::2]]
    if len(names) != len(marks) + 1 or set(marks) - {":", "/"} or any(x.kind in ("mark", "string") for x in names):
        raise ValueError(f"In {written}, the bar must be followed by a column, or by columns joined by ':' or '/'.")
    columns = tuple(token.value for token in names)
    return [columns[: place + 1] for place, mark in enumerate([*marks, "/"]) if mark == "/"]


def split_effects(formula: str) -> tuple[str, tuple[Effect, ...], str | None]:
    """The formula without its random effects; those effects; and one formula that makes all their terms."""
    left, side = terms.split(formula)
    effects, spellings, rest, done = list[Effect](), dict[str, str](), "", 0
    for opening, (bar, *after), closing in _bars(side):
        written, before = side[opening.start : closing.end], side[done : opening.start].rstrip()
        if not (before.endswith("+") or not before) or not re.match(r"\s*($|[-+])", side[closing.end :]):
            raise ValueError(f"The random effect {written} must be a term of its own, added with '+'.")
        rest, done = rest + before.removesuffix("+"), closing.end
        apart, inner = bool(after) and after[0].value == "|", side[opening.end : bar.start].strip()
        if not (parsed := terms.parse(inner, ()) if inner else []):
            raise ValueError(f"The random effect {written} has no terms: write (1 | group) for an intercept.")
        labels = [":".join(atom.text for atom in term) or "Intercept" for term in parsed]
        for label, term in zip(labels, parsed, strict=True):
            spellings[label] = ":".join(quoted(atom.text) if atom.is_name else atom.text for atom in term) or "1"
        blocks = [(label,) for label in labels] if apart else [tuple(labels)]
        effects += [(factor, block) for factor in _factors(after[apart:], written) for block in blocks]
    if not effects:
        return formula, (), None
    seen = [(frozenset(factor), label) for factor, labels in effects for label in labels]
    for factor, label in seen:
        if seen.count((factor, label)) > 1:
            raise ValueError(
                f"The term {label} varies by {':'.join(sorted(factor))} twice. A slope comes with an intercept, unless "
                "it is written (0 + x | group)."
            )
    rest = (rest + side[done:]).strip().removeprefix("+")
    rest = rest if rest and not rest.startswith("-") else f"1 {rest}"
    return f"{left or ''} ~ {rest}", tuple(effects), "~ " + " + ".join(dict.fromkeys(["1", *spellings.values()]))
