"""Random terms, their spellings, and the slips that resemble them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jwc._formulas import Formula
from jwc._formulas.random_terms import split_effects

rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.uniform(1, 2, (9, 10)), columns=[*"yxzghabc", "a|b", "x:z"])


def model(text):
    """The fixed columns and the effects. Each effect's terms must be columns that the slopes' formula makes."""
    fixed, effects, slopes = split_effects(text)
    columns = Formula(fixed, list(DATA)).learn(DATA)[0].columns
    made = Formula(slopes or "~ 1", list(DATA)).learn(DATA)[0].columns
    assert set(made) == {"Intercept", *(term for _, terms, _ in effects for term in terms)}
    for _, terms, alone in effects:
        assert Formula(alone, list(DATA)).learn(DATA)[0].columns[0] == terms[0]
    return " ".join(columns), [f"{' '.join(terms)} by {':'.join(factor)}" for factor, terms, _ in effects]


@pytest.mark.parametrize(
    ("side", "effects"),
    [
        ("(0 + x:z | g) + (0 + z:x | h)", ["x:z by g", "x:z by h"]),
        ("(1 | a:b) + (0 + x | b:a)", ["Intercept by a:b", "x by a:b"]),
        ("(1 | a/b) + (0 + x | `b`:Q('a'))", ["Intercept by a", "Intercept by a:b", "x by a:b"]),
        ("(0 + Q('x') | g) + (0 + x | h)", ["Q('x') by g", "x by h"]),
        ("(1 | g:g)", ["Intercept by g"]),
        ("(1 | a/b:c)", ["Intercept by a", "Intercept by a:b:c"]),
        ("(1 | a:b/c)", ["Intercept by a:b", "Intercept by a:b:c"]),
        ("(x | | g)", ["Intercept by g", "x by g"]),
        ("(x - z | g)", ["Intercept x by g"]),
        ("(x + z - Q('z') | g)", ["Intercept x by g"]),
        ("(0 + {x+z} | g)", ["x + z by g"]),
        ("(0 + exp(`x`) | g)", ["exp(`x`) by g"]),
        ("(0 + I((x > 1.5) | (z > 1.5)) | g)", ["I((x > 1.5) | (z > 1.5)) by g"]),
        ("(0 + `a|b` | g) + (1 | Q('a|b'))", ["a|b by g", "Intercept by a|b"]),
        ("1\r\n  + (1\n | g)\n", ["Intercept by g"]),
    ],
)
def test_random_terms(side, effects):
    assert model(f"y ~ {side}") == ("Intercept", effects)


@pytest.mark.parametrize(
    ("side", "columns"),
    [
        ("(1 + x/g)", "Intercept x x:g"),
        ("(1 + x + x:g) + z", "Intercept x z x:g"),
        ("{`a|b`}", "Intercept a|b"),
        ("x + I(x) - x", "Intercept I(x)"),
        ("(x/g)", "Intercept x x:g"),
        ("1 + x/g", "Intercept x x:g"),
        ("(1 + x):g", "Intercept g x:g"),
        ("(0 + x):g", "Intercept x:g"),
        ("(1 + x):g - g", "Intercept x:g"),
        ("0 + (0 + x)", "x"),
        ("I(1/g) + `a|b`", "Intercept I(1 / g) a|b"),
        ("x + np.log(z) - log(`z`)", "Intercept x"),
        ("x:I(x)", "Intercept x:I(x)"),
    ],
)
def test_fixed_terms(side, columns):
    assert model(f"y ~ {side}") == (columns, [])


def test_a_dot_keeps_awkward_names_apart():
    assert Formula("y ~ . - x", ["y", "x", "1"]).variables == ("1",)
    assert Formula("y ~ . + Q('x')", ["y", "x"]).learn(DATA)[0].columns == ("Intercept", "Q('x')")


def test_a_slope_in_braces_is_one_column():
    matrix = Formula(split_effects("y ~ (0 + {x * z} | g)")[2], list(DATA)).learn(DATA)[1]
    assert_allclose(matrix[:, 1:], np.c_[DATA.x * DATA.z])


SLIPS = {
    r"part of a product.*\(1 \| group\)": ["1/g", "(1/g)", "(1:g)", "(g:1)", "(1*g)", "(1 %in% g)", "(0:g)", "(1:z|g)"],
    "removing the intercept": ["(0+z)", "(z-1)", "(0+z+g)"],
    "name each slope": ["(.|g)", "(1 + . | g)"],
    "followed by a column": ["(g|1)", "(1|g|h)", "(1|||g)", "(1|)", "(1|.)", "(1|'g')", "(1|C(g))", "(1|a`:`b)"],
    "no terms": ["(|g)", "(0|g)"],
    "term of its own": [
        *("((1|g))", "(z + (1|g))", "[1|g]", "{1|g}", "I(1|g)", "z(1|g)", "1|g", "(1,g)", "(1\\g)", "(1~g)", "(1 g)"),
        *("z - (1|g)", "z - + (1|g) + h", "z: + (1|g) + h", "(1|g):z", "z\n(1|g)", "(1|g)(1|h)"),
    ],
    "twice": [
        *("(0 + x:z | g) + (0 + z:x | g)", "(1 | a:b) + (1 | b:a)", "(1 | g) + (1 | g:g)", "(x + Q('x') | g)"),
        "(log(x) | g) + (0 + np.log(`x`) | g)",
    ],
    "no column 'zz'": ["(x - zz | g)", "(x - log(zz) | g)", "log(z) - log(zz)"],
    "rename": ["(0 + `x:z` | g) + (0 + x:z | h)"],
    "is missing|closes no bracket|never closed": ["(1|g", "1|g)", "(1|g]", "(1|`g)"],
    "a term must come": ["z:--g", "z*++g", "z+-*g"],
    "whole number": ["(z + g)**(2 + h)", "(z + g)**0"],
    "too deeply": ["(" * 2000 + "z" + ")" * 2000],
}


@pytest.mark.parametrize(
    ("term", "message"), [(term, message) for message in SLIPS for term in SLIPS[message]], ids=lambda text: text[:40]
)
def test_slips(term, message):
    with pytest.raises(ValueError, match=message):
        model(f"y ~ x + {term}")


@pytest.mark.parametrize("term", ["(1+x/g)", "(1+x:g)", "(1-g)"])
def test_fixed_terms_that_look_like_a_random_one_are_fitted_with_a_warning(term):
    with pytest.warns(UserWarning, match="without its bar"):
        assert model(f"y ~ x + {term}")[1] == []


@pytest.mark.parametrize("left", ["(1|g)", "y + (1|g)", "y | g", "y + 1", "1/y", "y**2", "y + ."])
def test_the_left_side_is_one_column(left):
    with pytest.raises(ValueError, match="right of '~'" if "|" in left else r"inside I\("):
        model(f"{left} ~ x")
