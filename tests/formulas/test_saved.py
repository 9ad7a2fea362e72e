"""The saved form of a design: it keeps its meaning, and holds no code."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jwc._formulas import Design

NUMERIC = {"type": "numeric", "fields": None, "spans_intercept": False}
VERSION_1 = {
    "version": 1,
    "columns": ["Intercept", "s", "g[T.a]", "p[1]", "b[1]", "s:g[T.a]"],
    "variables": [["x", "number"], ["g", "label"]],
    "factors": [
        NUMERIC | {"label": "s", "expression": "scale(Q('x'), center=1.0, scale=2.0)"},
        {
            "type": "categorical",
            "label": "g",
            "expression": "Q('g')",
            "fields": ["T.a"],
            "levels": ["a", "b"],
            "reference": 1,
            "coding": None,
            "custom": False,
        },
        NUMERIC
        | {"label": "p", "expression": "poly(Q('x'), degree=1, alpha=[2.0], norms=[3.0, 4.0])", "fields": ["1"]},
        NUMERIC
        | {"label": "b", "expression": "bs(Q('x'), degree=1, lower_bound=0.0, upper_bound=10.0)", "fields": ["1"]},
    ],
    "blocks": [[], [[0, False]], [[1, True]], [[2, False]], [[3, False]], [[0, False], [1, True]]],
}
ROWS = pd.DataFrame({"x": [5, 1], "g": ["a", "b"]})


def with_expression(source):
    saved = copy.deepcopy(VERSION_1)
    saved["factors"][0]["expression"] = source
    return saved


def test_version_1():
    design = Design.from_dict(VERSION_1)
    assert_allclose(design.matrix(ROWS), [[1, 2, 1, 1.5, 0.5, 2], [1, 0, 0, -0.5, 0.1, 0]])
    assert design.to_dict() == VERSION_1
    with pytest.raises(ValueError, match="newer jwc"):
        Design.from_dict(VERSION_1 | {"version": 2})


@pytest.mark.parametrize(
    "source",
    [
        "print(Q('x'))",
        "Q('x').__class__",
        "np.load(Q('x'))",
        "np.ones(Q('x'))",
        "np.log(Q('x'), Q('x'))",
        "np.log(Q('x'), out=Q('x'))",
        "np.log(*Q('x'))",
        "(lambda: Q('x'))()",
        "[v for v in Q('x')]",
        "f'{Q(\"x\")}'",
        "Q('x')[0]",
        "Q('x') + 9**9**9",
        "Q('x') + (1 << 10**10)",
        "Q('x') == 'a' * 10**10",
        "Q('x') + [0] * 10**10",
        "poly(Q('x'), 1000000000, raw=True)",
        "bs(Q('x'), degree=1000000000, lower_bound=0, upper_bound=1)",
        "scale(Q('x'), center=print(1), scale=1)",
        "scale(Q('x'))",
        "Q('absent')",
        "Q('x') +",
        pytest.param("-" * 50_000 + "Q('x')", id="deep"),
        pytest.param("Q('x')" + "+1" * 20_000, id="long"),
    ],
)
def test_expressions_outside_the_language(source, capsys):
    with pytest.raises(ValueError, match="damaged"):
        Design.from_dict(with_expression(source))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("source", ["Q('g') * 10**10", "Q('x') * poly(Q('x'), 1, raw=True)", "Q('x') ** 9**9"])
def test_values_cannot_grow(source):
    with pytest.raises(ValueError, match=r"must hold numbers|several columns|must be finite"):
        Design.from_dict(with_expression(source)).matrix(ROWS)


def damaged(value):
    """Every copy of a JSON value with one entry removed or replaced by junk."""
    yield from (None, -1, 1.5, np.nan, "junk", [], {}, [[]])
    if isinstance(value, dict):
        for key in value:
            yield {other: item for other, item in value.items() if other != key}
            yield from (value | {key: item} for item in damaged(value[key]))
    elif isinstance(value, list):
        for i in range(len(value)):
            yield value[:i] + value[i + 1 :]
            yield from ([*value[:i], item, *value[i + 1 :]] for item in damaged(value[i]))


def test_damage_is_a_value_error():
    for saved in damaged(VERSION_1):
        if saved != VERSION_1:
            with pytest.raises(ValueError, match=r"damaged|unseen level"):
                Design.from_dict(saved).matrix(ROWS)
