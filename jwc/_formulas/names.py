"""Finding the names in a formula's text, without data and without formulaic."""

import ast
import keyword
import re
from collections.abc import Iterator
from typing import NamedTuple

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")

_CLOSING = {"(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    rf"(?P<q>Q\(\s*(?P<argument>{STRING})\s*\))|(?P<tick>`[^`]*`)|(?P<string>{STRING})|%in%|(?P<word>[\w.]+)|\S"
)


class Token(NamedTuple):
    kind: str  # "q", "tick", "string", "word" or "mark"; among `pieces`, also "code"
    value: str
    start: int
    end: int
    depth: int
    in_python: bool

    @property
    def mark(self) -> str:
        """The operator or bracket that this is, if it is one."""
        return self.value if self.kind == "mark" else ""


def tokens(text: str) -> Iterator[Token]:
    """Split a formula, noting which tokens are Python code: brackets of a call or subscript, braces, and all within."""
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
        in_python = any(brackets)
        if kind == "mark" and value in _CLOSING.values() and brackets:
            brackets.pop()
        depth = len(brackets)
        if kind == "mark" and value in _CLOSING:
            brackets.append(value == "{" or bool(re.match(r"[\w)\]]", text[max(match.start() - 1, 0)])))
        yield Token(kind, value, match.start(), match.end(), depth, in_python or any(brackets))


def pieces(text: str) -> list[Token]:
    """A formula's operators, brackets and operands. Python code, such as `log(x + 1)`, is one operand."""
    _require_paired_brackets(text)
    found: list[Token] = []
    for token in tokens(text):
        last = found[-1] if found else None
        touches = last is not None and not last.mark and last.end == token.start
        is_attribute = token.kind == "word" and token.value.startswith(".")
        if last and ((token.in_python and last.kind == "code") or (touches and (token.in_python or is_attribute))):
            found[-1] = last._replace(kind="code", value=text[last.start : token.end], end=token.end)
        else:
            found.append(token._replace(kind="code") if token.in_python else token)
    return found


def bad_syntax(text: str, reason: str) -> ValueError:
    return ValueError(f"Bad syntax in the formula, in {text!r}: {reason}")


def _require_paired_brackets(text: str) -> None:
    awaited = []
    for token in tokens(text):
        if token.mark in _CLOSING:
            awaited.append(_CLOSING[token.mark])
        elif token.mark in _CLOSING.values() and (not awaited or awaited.pop() != token.mark):
            raise bad_syntax(text, f"a {token.mark!r} closes no bracket of its kind.")
        elif token.mark in ("`", "'", '"'):
            raise bad_syntax(text, f"the quote {token.mark} is never closed.")
    if awaited:
        raise bad_syntax(text, f"a {awaited[-1]!r} is missing.")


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
