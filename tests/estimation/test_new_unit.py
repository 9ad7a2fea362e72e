"""The kind of unit that `docs/architecture.md` adds."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jwc
from jwc._families.model import KINDS
from tests.data import assert_is_maximum

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"


def chances(counts, means, bond):
    """Of each pair, from the corners of its copula."""

    def copula(below):
        u, v = stats.poisson.cdf(counts - below, means).T
        return u * v * (1 + np.tanh(bond) * (1 - u) * (1 - v))

    return copula([0, 0]) - copula([1, 0]) - copula([0, 1]) + copula([1, 1])


@pytest.mark.slow
def test_one_class_is_a_kind_of_unit(monkeypatch):
    names = {}
    (code,) = re.findall(r"^```py\n(from jwc._units.*?)^```", PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    exec(code, names)
    monkeypatch.setitem(KINDS, "pairs", names["Bonded"])
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (300, 2))
    y = rng.poisson(np.exp(0.5 + 0.4 * x)) + rng.poisson(0.3, (300, 1))
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "pair": np.arange(600) // 2})

    fit, apart = jwc.fit("y ~ x", data, "poisson", pairs="pair"), jwc.fit("y ~ x", data, "poisson")
    assert list(fit.params.index) == ["Intercept", "x", "bond"]
    assert_is_maximum(fit, lambda params: np.log(chances(y, np.exp(params[0] + params[1] * x), params[2])).sum())
    assert fit.lr_test(apart).df == 1
    assert fit.bootstrap(4).converged.all()
    assert float(fit.distribution().logpmf(y).sum()) == pytest.approx(fit.llf, rel=1e-5)
