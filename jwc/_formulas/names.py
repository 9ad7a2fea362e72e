"""Finding the names in a formula's text, without data and without formulaic."""

import ast
import keyword
import re
from collections.abc import Iterator
from typing import NamedTuple

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")

_TOKEN = re.compile(
    rf"(?P<q>Q\(\s*(?P<argument>{STRING})\s*\))|(?P<tick>`[^`]*`)|(?P<string>{STRING})|%in%|(?P<word>[\w.]+)|\S"
)


class Token(NamedTuple):
    kind: str  # "q", "tick", "string", "word" or "mark"
    value: str
    start: int
    end: int
    depth: int
    in_python: bool


def tokens(text: str) -> Iterator[Token]:
    """Split a formula, noting which tokens are Python code: those inside a call, a subscript or braces."""
    brackets: list[bool] = []
    for match in _TOKEN.finditer(text):
        kind, value = match.lastgroup or "mark", match[0]
        if kind in ("q", "string"):
            try:
                value = ast.literal_eval(match["argument"] or value)
            except SyntaxError as error:
                raise ValueError(f"Cannot read the text {value} in the formula {text!r}: {error.msg}.") from None
        elif kind == "tick":
            value = value[1:-1]
        elif value in (")", "]", "}") and brackets:
            brackets.pop()
        yield Token(kind, value, match.start(), match.end(), len(brackets), any(brackets))
        if kind == "mark" and value in ("(", "[", "{"):
            brackets.append(value == "{" or bool(re.match(r"[\w)\]]", text[max(match.start() - 1, 0)])))


def required_names(text: str) -> list[str]:
    """The names that a formula reads as data, on both sides, in order of appearance. `.` adds none."""
    return list(dict.fromkeys(token.value for token in data_tokens(text)))


def data_tokens(text: str) -> Iterator[Token]:
    """The tokens that name columns."""
    bound = re.findall(r"\b(?:lambda|for)\s+(\w+)", text)
    for token in tokens(text):
        if token.kind in ("q", "tick"):
            yield token
        elif token.kind == "word":
            name = _data_name(token, text[: token.start].rstrip(), text[token.end :])
            if name and not (token.in_python and name.partition(".")[0] in bound):
                yield token._replace(value=name, end=token.start + len(name))


def _data_name(token: Token, before: str, after: str) -> str:
    """The part of a word that names a column: all of `x` and of `Sepal.Length`, the `x` of `x.clip(0)`, or none."""
    word, called = token.value, after.startswith("(")
    if not token.in_python and not called:
        return "" if re.fullmatch(r"[\d.]+", word) else word
    if (
        re.match(r"[\d.]|(np|contr)\.", word)
        or keyword.iskeyword(word)
        or re.match(r"\s*=(?!=)", after)
        or (word in CONTRASTS and before.endswith((",", "=")))
        or before.endswith(".astype(")
    ):
        return ""
    owner, *accessor = re.split(r"\.(?:str|dt|cat)\b", word)
    return word.rpartition(".")[0] if not accessor and after.lstrip().startswith("(") else owner
