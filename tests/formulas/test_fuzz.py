"""Formulas from a seeded grammar, whole and mistyped: each gives the model that it means, or a ValueError.

A formula is made as a string of symbols, one character each, and then spelt out. The grammar gives the meaning of a
whole one. Python's own parser, with the algebra of `Terms`, gives that of a mistyped one.
"""

import re
from contextlib import suppress
from random import Random

import formulaic
import pytest

from jwc._formulas import Formula, terms
from jwc._formulas.random_terms import split_effects

# Each atom's label, and then its spellings.
ATOMS = {
    "x": ("x", "x", "`x`", "{x}"),
    "z": ("z", "z"),
    "g": ("g", "g", "`g`"),
    "h": ("h.1", "h.1"),
    "k": ("a|(b", "`a|(b`"),
    "l": ("log(x)", "log(x)", "log( x\n)"),
    "o": ("I((x > 1) | (g == '|)'))", 'I((x>1)|(g=="|)"))'),
    "s": ("x / z", "{x/z}", "{ x / z }"),
}
SPELLINGS = {symbol: atom[1:] for symbol, atom in ATOMS.items()} | {"%": ["%in%"], "^": ["**2", "^ 2"], "?": ["zz"]}
SYMBOLS = {atom[0]: symbol for symbol, atom in ATOMS.items()}
COLUMNS, GROUPS = ["y", "x", "z", "g", "h.1", "a|(b"], "zghk"


class Terms(frozenset):
    """Sets of symbols. ** stands for ':', and a subscript for a square, because of their precedence."""

    def __add__(self, other):
        return Terms({*self, *other})

    def __sub__(self, other):
        return Terms(self.difference(other))

    def __pow__(self, other):
        return Terms(a | b for a in self for b in other)

    def __mul__(self, other):
        return self + other + self**other

    def __truediv__(self, other):
        return self + Terms([frozenset().union(*self)]) ** other

    def __mod__(self, other):
        return other / self

    def __getitem__(self, _):
        return self**self


ONE = Terms([frozenset()])
VALUES = {symbol: Terms([frozenset(symbol)]) for symbol in ATOMS}
OPERATIONS = {"+": Terms.__add__, ":": Terms.__pow__, "*": Terms.__mul__, "/": Terms.__truediv__, "%": Terms.__mod__}


def product(rng, depth):
    if depth == 0 or rng.random() < 0.4:
        symbol = rng.choice(list(ATOMS))
        return symbol, VALUES[symbol]
    (left, first), (right, second) = product(rng, depth - 1), product(rng, depth - 1)
    if rng.random() < 0.1:
        return f"({left}+{right})^", (first + second)[2]
    operator = rng.choice(list(OPERATIONS))
    left, right = (text if len(text) == 1 else f"({text})" for text in (left, right))
    return ("({})" if operator == "+" else "{}").format(left + operator + right), OPERATIONS[operator](first, second)


def summands(rng, depth):
    parts, meaning = [], ONE
    for _ in range(rng.randint(1, 3)):
        sign = rng.choice("+++-")
        text, value = (rng.choice("01"), ONE) if rng.random() < 0.25 else product(rng, depth)
        meaning = meaning - value if (sign == "-") != (text == "0") else meaning + value
        parts.append(sign + text)
    return parts, meaning


def effects_of(varying, bar, group):
    factors = [frozenset(re.sub("[:/]", "", group[: end.start()])) for end in re.finditer("/|$", group)]
    blocks = [Terms([term]) for term in varying] if bar == "||" else [varying]
    return [(factor, block) for factor in factors for block in blocks]


def formula(rng):
    """Symbols, with their fixed terms and their effects."""
    (parts, fixed), effects = summands(rng, 2), []
    for _ in range(rng.randint(0, 2)):
        (inner, varying), bar = summands(rng, 1), rng.choice(["|", "|", "||"])
        group = "".join(rng.choice(":/") + name for name in rng.sample(GROUPS, rng.randint(1, 3)))[1:]
        if varying:
            parts.insert(rng.randint(0, len(parts)), f"+({''.join(inner).removeprefix('+')}{bar}{group})")
            effects += effects_of(varying, bar, group)
    return "".join(parts).removeprefix("+"), fixed, effects


def evaluated(symbols):
    assert not re.search(r"(?<![-+(])[01]|[01](?![-+)])|\*\*", f"({symbols})"), "a constant in a product"
    code = re.sub(r"[-+]+", lambda run: "+-"[run[0].count("-") % 2], "1+" + symbols.replace("0", "-1"))
    code = re.sub(r"\((?=[-+])", "(E", code).replace(":", "**").replace("1", "I").replace("^", "[2]")
    dot = Terms(frozenset(symbol) for symbol in "x" + GROUPS)
    return eval(code.replace(".", "D"), {"I": ONE, "E": Terms(), "D": dot, **VALUES})


def read(symbols):
    """The meaning of any symbols that have one. The others raise."""
    effects = []

    def take(match):
        assert "." not in match[1] and symbols[: match.start()].count("(") == symbols[: match.start()].count(")")
        effects.extend(effects_of(evaluated(match[1]), match[2], match[3]))
        return "+(x-x)"

    inner = r"(?:[^()|]|\((?:[^()|]|\([^()|]*\))*\))+"
    random_term = rf"(?:^\+*|(?<=[^-+*/:%])\++)\(({inner})(\|\|?)([x{GROUPS}](?:[:/][x{GROUPS}])*)\)(?=[-+]|$)"
    fixed = re.sub(random_term, take, symbols)
    assert "|" not in fixed
    return evaluated(re.sub(r"\)\+$", ")", fixed)), effects


def spelt(rng, symbols, gaps=("", " ", " ", "\n", "\t", "\r\n")):
    return "".join(rng.choice(SPELLINGS.get(symbol, symbol)) + rng.choice(gaps) for symbol in symbols)


def parsed(side):
    fixed, effects, slopes = split_effects(f"y ~ {side}")
    effects = [effect[:2] for effect in effects]

    def by_label(text):
        Formula(text, COLUMNS)
        found = terms.parse(terms.split(text)[1], COLUMNS[1:])
        return {
            ":".join(x.text for x in term) or "Intercept": frozenset(SYMBOLS[x.text] for x in term) for term in found
        }

    made = by_label(slopes or "~ 1")
    assert len({factor for factor, _ in effects}) == len({frozenset(factor) for factor, _ in effects})
    for factor, _ in effects:
        if unknown := set(factor) - set(COLUMNS):
            raise ValueError(f"no column {unknown}")
    effects = [(frozenset(map(SYMBOLS.get, factor)), Terms(made[x] for x in labels)) for factor, labels in effects]
    return Terms(by_label(fixed).values()), effects


def outcome(side):
    """The model, or the error's message."""
    try:
        fixed, effects = parsed(side)
    except ValueError as error:
        return str(error)
    assert len(set(effects)) == len(effects)
    return fixed, set(effects)


def mistyped(rng, text, alphabet):
    for _ in range(rng.randint(1, 2)):
        place = rng.choice([*range(len(text) + 1), *[place for place, x in enumerate(text) if x == "|"] * 3])
        text = text[:place] + rng.choice(["", rng.choice(alphabet)]) + text[place + rng.randint(0, 1) :]
    return text


def test_a_formula_gives_the_model_that_it_means():
    rng = Random(0)
    for _ in range(400):
        symbols, fixed, effects = formula(rng)
        text, pairs = spelt(rng, symbols), [(factor, term) for factor, block in effects for term in block]
        if len(set(pairs)) < len(pairs):
            assert "twice" in outcome(text), text
        else:
            assert outcome(text) == (fixed, set(effects)), text


@pytest.mark.filterwarnings("ignore::jwc.FitWarning")
def test_a_mistyped_formula_gives_the_model_that_it_means_or_is_refused():
    rng, accepted = Random(1), 0
    for _ in range(1200):
        symbols = mistyped(rng, formula(rng)[0], "xg?01.+-*/:%^|(),~")
        # Gaps keep neighbouring symbols from making one name.
        text = spelt(rng, symbols, gaps=" \n")
        if not isinstance(found := outcome(text), str):
            fixed, effects = read(symbols)
            assert found == (fixed, set(effects)), text
            accepted += 1
    assert accepted > 200


@pytest.mark.filterwarnings("ignore:.*invalid escape sequence")
@pytest.mark.filterwarnings("ignore::jwc.FitWarning")
def test_stray_characters_raise_only_value_errors():
    rng, refused = Random(2), 0
    for _ in range(600):
        text = mistyped(rng, "y ~ " + spelt(rng, formula(rng)[0]), "`'\"\\{}[]()|~#;=!2._Qé\0")
        try:
            fixed, _, slopes = split_effects(text)
            Formula(fixed, COLUMNS), Formula(slopes or "~ 1", COLUMNS)
        except ValueError:
            refused += 1
    assert 200 < refused < 560


def test_terms_come_in_the_order_of_formulaic():
    rng, compared = Random(3), 0
    for _ in range(300):
        text = spelt(rng, re.sub("[ko]", "z", "".join(summands(rng, 3)[0])), gaps=" ")
        with suppress(formulaic.errors.FormulaSyntaxError):
            expected = [[x.expr for x in term.factors if x.expr != "1"] for term in formulaic.Formula(text)]
            assert [[atom.text for atom in term] for term in terms.parse(text, ())] == expected, text
            compared += 1
    assert compared > 250
