"""Random effects in a formula, in lme4's notation: (1 + x | g), (x || g), (1 | a/b) and (1 | a:b)."""

import re
from collections.abc import Iterator

from jwc._checks import warn

from . import terms
from .columns import quoted
from .names import Token, pieces
from .terms import HOW_TO_VARY, Atom, Term

# The columns of a factor, the labels of its correlated terms, and a formula for those terms alone.
Effect = tuple[tuple[str, ...], tuple[str, ...], str]
_Block = tuple[tuple[str, ...], list[Term]]  # a factor, and the terms themselves

# Patterns for an `_outline`.
_ENDS_IN_PLUS = re.compile(r"(^\+*|[x01)\]]\++)$")
_LOST_BAR = re.compile(r"\((0|-?1)\+(.*/|x:)[x:/]*x\)|\(1-x\)")  # (1 + x/g), (1 + x:g) and (1 - g)
_REMOVES_INTERCEPT = re.compile(r"^\((0|-1)[-+)]|(\+0|-1)\)$")  # (0 + x) and (x - 1)


def split_effects(formula: str) -> tuple[str, tuple[Effect, ...], str | None]:
    """The formula without its random effects; those effects; and one formula that makes all their terms."""
    left, side = terms.split(formula)
    blocks: list[_Block] = []
    named: list[Atom] = []
    fixed_brackets = []
    rest, done = "", 0
    for group, is_added in _brackets(side):
        start, end = group[0].start, group[-1].end
        written = side[start:end]
        bars = [place for place, piece in enumerate(group) if piece.mark == "|" and piece.depth == 1]
        if not bars:
            if is_added:
                fixed_brackets.append(written)
            continue
        if not is_added:
            raise ValueError(f"The random effect {written} must be a term of its own, added with '+'.")
        bar = bars[0]
        apart = group[bar + 1].mark == "|"
        inner = side[group[0].end : group[bar].start].strip()
        factors = _factors(group[bar + 1 + apart : -1], written)
        varying = _varying(inner, written)
        correlated = [[term] for term in varying] if apart else [varying]
        blocks += [(factor, block) for factor in factors for block in correlated]
        named += terms.atoms(inner)
        rest += re.sub(r"[\s+]+\Z", "", side[done:start])
        done = end
    rest = (rest + side[done:]).strip().removeprefix("+")
    rest = rest if rest and not rest.startswith("-") else f"1 {rest}"
    for written in fixed_brackets:
        _check_for_lost_bar(written, side, rest)
    if not blocks:
        return formula, (), None

    _refuse_repeats(blocks)
    effects, slopes = _in_one_spelling(blocks)
    return f"{left or ''} ~ {rest}", effects, _formula_of(slopes, named)


def _outline(found: list[Token]) -> str:
    """A character for each piece. 0 and 1 stand for themselves, and x for any other operand."""
    outline = ""
    for piece in found:
        is_kept = piece.mark or (piece.kind == "word" and piece.value in ("0", "1"))
        outline += piece.value[0] if is_kept else "x"
    return outline


def _brackets(side: str) -> Iterator[tuple[list[Token], bool]]:
    """The pieces of each pair of outer brackets, and whether it is a term of its own that is added."""
    found, start = pieces(side), 0
    outline = _outline(found)
    for place, piece in enumerate(found):
        if piece.depth == 0 and piece.mark == "(":
            start = place
        elif piece.depth == 0 and piece.mark == ")":
            follows_plus = _ENDS_IN_PLUS.search(outline[:start]) is not None
            ends_term = outline[place + 1 : place + 2] in ("", "+", "-")
            yield found[start : place + 1], follows_plus and ends_term


def _check_for_lost_bar(written: str, side: str, fixed_side: str) -> None:
    """For brackets that have the look of a random effect, and whose 0 or 1 does nothing as a fixed term."""
    outline = _outline(pieces(written))
    if _LOST_BAR.fullmatch(outline) and written != side:
        warn(
            f"The term {written} is fitted as fixed, but looks like a random effect without its bar. {HOW_TO_VARY} "
            "For fixed terms, drop the brackets. Put arithmetic inside I(...)."
        )
    # Any one column will do for a dot, since only the intercept is looked for.
    if _REMOVES_INTERCEPT.search(outline) and () in terms.parse(fixed_side, ["x"]):
        raise ValueError(
            f"The brackets of {written} keep it from removing the intercept. For fixed terms, drop the brackets. "
            "A random slope alone is written (0 + x | group)."
        )


def _factors(after_bar: list[Token], written: str) -> list[tuple[str, ...]]:
    """a/b is a, and then b within a."""
    names, marks = after_bar[::2], [piece.mark for piece in after_bar[1::2]]
    are_columns = all(x.kind in ("q", "tick") or (x.kind == "word" and x.value not in ("0", "1", ".")) for x in names)
    if len(names) != len(marks) + 1 or set(marks) - {":", "/"} or not are_columns:
        raise ValueError(
            f"In {written}, the bar must be followed by a column, or by columns joined by ':' or '/'. "
            "The terms come before the bar, as in (1 + x | group). Crossed factors are written (1 | a) + (1 | b)."
        )
    columns = [piece.value for piece in names]
    return [tuple(dict.fromkeys(columns[: place + 1])) for place, mark in enumerate([*marks, "/"]) if mark == "/"]


def _varying(inner: str, written: str) -> list[Term]:
    if any(piece.kind == "word" and piece.value == "." for piece in pieces(inner)):
        raise ValueError(f"The random effect {written} cannot use '.': name each slope, as in (1 + x + z | group).")
    if not (parsed := terms.parse(inner, ()) if inner else []):
        raise ValueError(f"The random effect {written} has no terms: write (1 | group) for an intercept.")
    return parsed


def _refuse_repeats(blocks: list[_Block]) -> None:
    seen = set()
    for factor, block in blocks:
        for term in block:
            if (key := (frozenset(factor), terms.meaning(term))) in seen:
                raise ValueError(
                    f"The term {_label(term)} varies by {':'.join(sorted(factor))} twice. A slope comes with an "
                    "intercept, unless it is written (0 + x | group)."
                )
            seen.add(key)


def _in_one_spelling(blocks: list[_Block]) -> tuple[tuple[Effect, ...], list[Term]]:
    """The effects, and their distinct terms. A factor a:b or a term x:z keeps the order in which it comes first."""
    factors: dict[frozenset[str], tuple[str, ...]] = {}
    slopes: dict[frozenset[Atom], Term] = {}
    effects = []
    for factor, block in blocks:
        labels = tuple(_label(slopes.setdefault(frozenset(term), term)) for term in block)
        formula = " + ".join([f"~ {int(() in block)}", *(_spelt(slopes[frozenset(term)]) for term in block if term)])
        effects.append((factors.setdefault(frozenset(factor), factor), labels, formula))
    labels = ("Intercept", *(_label(term) for term in slopes.values() if term))
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"The random slope `{label}` has the name of another term: rename that column.")
    return tuple(effects), list(slopes.values())


def _formula_of(slopes: list[Term], named: list[Atom]) -> str:
    """What a random term only removes is removed here too, so that a misspelt name is found once the data are known."""
    removed = [f"- {_spelt((atom,))}" for atom in named if not any(atom in term for term in slopes)]
    added = [f"+ {_spelt(term)}" for term in slopes if term]
    return " ".join(["~ 1", *removed, *added])


def _label(term: Term) -> str:
    return ":".join(atom.text for atom in term) or "Intercept"


def _spelt(term: Term) -> str:
    return ":".join(quoted(atom.text) if atom.is_name else f"{{{atom.text}}}" for atom in term)
