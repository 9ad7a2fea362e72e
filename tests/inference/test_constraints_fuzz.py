"""Hypotheses from a seeded grammar, whole and mistyped: each gives the R and q that it means, or a ValueError."""

from itertools import pairwise
from random import Random

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jwc._inference.constraints import _from_text

NAMES = ["x", "xz", "e", "g[T.1, 2]", "sd:g:x", "I(x ** 2)", "k=3"]
NUMBERS = {"2": 2, "0.5": 0.5, ".25": 0.25, "3.": 3, "1e-1": 0.1, "07": 7}
# A linear expression is a row: a coefficient for each name, and then its constant.
ROWS = np.eye(len(NAMES) + 1)
BREAKS = ["\n", "\r\n", "\r", " \n  ", "\u2028"]


def expression(rng, depth):
    """Words, and their row."""
    kind, number = rng.randrange(6) if depth else 0, rng.choice(list(NUMBERS))
    if kind < 2:
        place = rng.randrange(len(NAMES))
        return [rng.choice(["{}", "`{}`"]).format(NAMES[place])], ROWS[place]
    words, row = expression(rng, depth - 1)
    closed = words if len(words) == 1 else ["(", *words, ")"]
    if kind == 2:
        value = NUMBERS[number]
        return rng.choice([([number, "*", *closed], value * row), ([*closed, "/", number], row / value)])
    if kind == 3:
        return ["-", *closed], -row
    more, other = rng.choice([expression(rng, depth - 1), ([number], NUMBERS[number] * ROWS[-1])])
    return ([*more, "+", *words], other + row) if kind == 4 else ([*more, "-", *closed], other - row)


def equation(rng):
    """A bare expression, an equation or a chain: its words, and the rows that equal 0."""
    while True:
        sides = [expression(rng, 2) for _ in range(rng.choice([1, 1, 2]))]
        sides += [(["0.5"], 0.5 * ROWS[-1])] * rng.randint(0, 1)
        words = [word for side, _ in sides for word in (rng.choice(["=", "=="]), *side)][1:]
        rows = [left - right for (_, left), (_, right) in pairwise(sides)] or [sides[0][1]]
        if all(abs(row[:-1]).max() > 1e-9 for row in rows):
            return words, rows


def spelt(rng, words, break_anywhere):
    """Lines that may end after an operator, or anywhere."""
    text = words[0]
    for place, (before, word) in enumerate(pairwise(words)):
        may_break = break_anywhere or before in ("+", "-", "*", "/", "=", "(") or word in ("*", "/", "=", ")")
        gap = rng.choice(BREAKS) if may_break and rng.random() < 0.15 else rng.choice(["", " "])
        text += ("" if (place, before) == (0, "-") else gap) + word
    return text


def outcome(text):
    """The rows, or the error's message."""
    try:
        matrix, value = _from_text(text, NAMES)
    except ValueError as error:
        return str(error)
    return np.c_[matrix, -value]


def evaluated(words, point):
    """By Python's own arithmetic: the value at a point of each expression that should be 0."""
    values = dict(zip(NAMES, point, strict=True)) | NUMBERS
    code = " ".join(str(values.get(word.strip("`"), word)) for word in words).replace("==", "=")
    found = []
    for part in code.rstrip(" ,").split(","):
        sides = [eval(side) for side in part.split("=")]
        found += [left - right for left, right in pairwise(sides)] or sides
    return found


@pytest.mark.parametrize("break_anywhere", [False, True])
def test_a_hypothesis_gives_the_equations_that_it_means(break_anywhere):
    rng, refused = Random(0), 0
    for _ in range(700):
        text, rows, in_doubt = "", [], break_anywhere
        for _ in range(rng.randint(1, 3)):
            words, own = equation(rng)
            between = rng.choice([",", ", ", ",\n", "\n,", "\n\n", *BREAKS]) if text else rng.choice(["", "\n"])
            in_doubt |= bool(text) and "," not in between and words[0] == "-"
            text, rows = text + between + spelt(rng, words, break_anywhere), rows + own
        text += rng.choice(["", ",", "\n", ",\r\n"])
        if isinstance(found := outcome(text), str):
            assert in_doubt and "may start an equation or continue one" in found, text
            refused += 1
        else:
            assert_allclose(found, rows, atol=1e-12, err_msg=repr(text))
    assert 0 < refused < 250


def test_a_mistyped_hypothesis_gives_the_equations_that_it_means_or_is_refused():
    rng, accepted = Random(1), 0
    strays = ["x", "y", "2", *"+-*/=,;()[]^<!&\\#`", "**", "//", "and"]
    for _ in range(3000):
        words = [*equation(rng)[0], ",", *equation(rng)[0]]
        place = rng.randint(0, len(words))
        words[place : place + rng.randint(0, 1)] = rng.choice([[], [rng.choice(strays)], [rng.choice(strays)]])
        if not isinstance(found := outcome(" ".join(words)), str):
            point = [rng.uniform(1, 2) for _ in NAMES]
            assert_allclose(found @ [*point, 1], evaluated(words, point), atol=1e-9, err_msg=" ".join(words))
            accepted += 1
    assert accepted > 300
