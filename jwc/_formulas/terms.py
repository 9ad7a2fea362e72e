"""A formula's text as a list of terms."""

import ast
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

from .columns import quoted
from .names import Token, bad_syntax, pieces, tokens

HOW_TO_VARY = "A random effect is a term of its own, written + (1 | group) or + (1 + x | group)."

_PRODUCTS = ("*", "/", "%in%", ":", "^")
_NUMBER = re.compile(r"[0-9.]*[0-9][0-9.]*")
_MASK = re.compile(r"_jwc(\d+)_")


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
    tildes = [token.start for token in tokens(text) if token.mark == "~" and token.depth == 0]
    if len(tildes) > 1:
        raise ValueError(f"The formula {text!r} has more than one '~'.")
    left, right = (text[: tildes[0]], text[tildes[0] + 1 :]) if tildes else ("", text)
    if not right.strip():
        raise ValueError(f"The formula {text!r} has no right side. Write '~ 1' for an intercept alone.")
    return left.strip() or None, right.strip()


def parse(side: str, others: Sequence[str]) -> list[Term]:
    """The terms of one side, in formulaic's order, with the intercept unless it is removed. `.` means `others`."""
    try:
        return sorted(_Parser(side, others).sum([()], closing=""), key=len)
    except RecursionError:
        raise bad_syntax(side, "its brackets are nested too deeply.") from None


def atoms(side: str) -> list[Atom]:
    """Every atom that a well-formed side spells out, even one that it only removes."""
    return [_atom(piece, side) for piece in pieces(side) if not piece.mark and not is_constant_or_dot(piece)]


def is_constant_or_dot(piece: Token) -> bool:
    return piece.kind == "word" and (piece.value == "." or bool(_NUMBER.fullmatch(piece.value)))


def meaning(term: Term) -> tuple[tuple[str, ...], ...]:
    """What the spellings of one term share: x:z and z:x; x and Q("x"); log(x) and np.log(`x`)."""
    return tuple(sorted((atom.text,) if atom.is_name else _words(atom.text) for atom in term))


def _words(code: str) -> tuple[str, ...]:
    return tuple(repr(word.value) if word.kind == "string" else word.value.removeprefix("np.") for word in tokens(code))


def _atom(piece: Token, side: str) -> Atom:
    if piece.kind == "string":
        raise bad_syntax(side, f"the text {piece.value!r} is not a term. Write a column's name in backticks.")
    if piece.kind == "q":
        return Atom(f"Q({piece.value!r})", False)
    if piece.kind != "code":
        return Atom(piece.value, True)
    unquoted = "".join(token.value if token.kind in ("word", "mark") else "x" for token in tokens(piece.value))
    if "(1|" in unquoted or "{1|" in unquoted:
        raise bad_syntax(side, f"{piece.value} is Python code, in which '|' means 'or'. {HOW_TO_VARY}")
    code = piece.value[1:-1].strip() if piece.value[0] + piece.value[-1] == "{}" else piece.value
    if re.fullmatch("`[^`]*`", code) and quoted(code[1:-1]) == code:
        return Atom(code[1:-1], True)
    return Atom(code, True) if code.isidentifier() else Atom(_formatted(code, side), False)


def _formatted(code: str, side: str) -> str:
    """Python code in its standard spacing. Python sees a stand-in for each name in backticks."""
    written, ticks = code, [token for token in tokens(code) if token.kind == "tick"]
    for number, tick in reversed(list(enumerate(ticks))):
        code = f"{code[: tick.start]} _jwc{number}_ {code[tick.end :]}"
    try:
        code = ast.unparse(ast.parse(f"({code})", mode="eval"))
    except SyntaxError as error:
        raise bad_syntax(side, f"Python cannot read {written} ({error.msg}).") from None
    return _MASK.sub(lambda mask: f"`{ticks[int(mask[1])].value}`", code) if ticks else code


def _unique(terms: Iterable[Term]) -> list[Term]:
    """Each term in the place and the order of atoms in which it comes first."""
    first: dict[frozenset[Atom], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(first.values())


def _interactions(left: list[Term], right: list[Term]) -> list[Term]:
    return _unique(one + other for one in left for other in right)


class _Parser:
    """Wilkinson's algebra as formulaic defines it, with one method for each level of precedence.

    formulaic's own parser gives a meaning to slips such as 1/g, 0:g and x:--z, and does not see that 1:g is g.
    """

    def __init__(self, side: str, others: Sequence[str]) -> None:
        self.side, self.others = side, others
        self.rest = pieces(side)[::-1]  # the next piece is the last

    def next_mark(self, skip: int = 0) -> str:
        return self.rest[-1 - skip].mark if skip < len(self.rest) else ""

    def next_word(self) -> str:
        return self.rest[-1].value if self.rest and self.rest[-1].kind == "word" else ""

    def take(self, *marks: str) -> str:
        """Pass the next piece and give it, if it is one of these."""
        return self.rest.pop().mark if self.next_mark() in marks else ""

    def sum(self, terms: list[Term], closing: str) -> list[Term]:
        while True:
            removes = False
            while sign := self.take("+", "-"):
                removes ^= sign == "-"
            if self.next_word() in ("0", "1") and self.next_mark(skip=1) not in _PRODUCTS:
                removes ^= self.rest.pop().value == "0"
                summand: list[Term] = [()]
            else:
                summand = self.product()
            if removes:
                removed = set(map(meaning, summand))
                terms = [term for term in terms if meaning(term) not in removed]
            else:
                terms += summand
            if not self.rest or (closing and self.take(closing)):
                return _unique(terms)
            if self.next_mark() not in ("+", "-"):
                raise self.expected("an operator such as '+'")

    def product(self) -> list[Term]:
        left = self.interaction()
        while operator := self.take("*", "/", "%in%"):
            right = self.interaction()
            if operator == "*":
                left = _unique([*left, *right, *_interactions(left, right)])
            else:
                outer, inner = (left, right) if operator == "/" else (right, left)
                if not outer:
                    raise bad_syntax(self.side, f"{operator!r} has no term to nest within.")
                left = _unique([*outer, *_interactions([tuple(chain(*outer))], inner)])
        return left

    def interaction(self) -> list[Term]:
        left = self.power()
        while self.take(":"):
            left = _interactions(left, self.power())
        return left

    def power(self) -> list[Term]:
        terms = base = self.operand()
        if self.next_mark() == self.next_mark(skip=1) == "*":
            del self.rest[-2:]
        elif not self.take("^"):
            return base
        for _ in range(min(self.exponent(), len(base)) - 1):
            terms = _interactions(terms, base)
        return terms

    def exponent(self) -> int:
        if self.take("("):
            value = self.exponent()
            if self.take(")"):
                return value
        elif re.fullmatch("[1-9][0-9]*", self.next_word()):
            return int(self.rest.pop().value)
        raise bad_syntax(self.side, "a power of terms must be a whole number from 1. Put arithmetic inside I(...).")

    def operand(self) -> list[Term]:
        if opening := self.take("(", "["):
            return self.sum([], closing=")" if opening == "(" else "]")
        if not self.rest or self.next_mark():
            raise self.expected("a term")
        piece = self.rest.pop()
        if not is_constant_or_dot(piece):
            return [(_atom(piece, self.side),)]
        if piece.value == ".":
            return self.dot()
        if piece.value in ("0", "1"):
            cause = f"{piece.value} can be added or removed, but cannot be part of a product or a ratio"
            raise bad_syntax(self.side, f"{cause}. {HOW_TO_VARY} Put arithmetic inside I(...).")
        raise ValueError(f"The constant {piece.value} in {self.side!r} is not a term. Put arithmetic inside I(...).")

    def dot(self) -> list[Term]:
        """A column that the side spells as Q("x") is spelt so here too, so that it makes one term and not two."""
        spelt = {token.value: _atom(token, self.side) for token in tokens(self.side) if token.kind == "q"}
        return _unique((spelt.get(name, Atom(name, True)),) for name in self.others)

    def expected(self, what: str) -> ValueError:
        place = f"before {self.side[self.rest[-1].start :]!r}" if self.rest else "at the end"
        looks_random = re.search(r"\||\(\s*[01]\b", self.side)
        return bad_syntax(self.side, f"{what} must come {place}." + (f" {HOW_TO_VARY}" if looks_random else ""))
