"""Many fits at once: bootstraps of real regressions, small and awkward ones among them, and a model for each group."""

import statistics
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import jwc

from .tools import NMES, Line, count_events, data_file, race, require, timed

_REPLICATES = 400
_CHILDREN = "children ~ german + years_school + voc_train + catholic + rural + year_birth + age_marriage"
# The file, the number of its rows to draw, the formula, and the windows.
REGRESSIONS = [
    ("fertility", None, _CHILDREN, None),
    ("fertility", 120, _CHILDREN, None),
    ("nmes", None, NMES, None),
    ("nmes", 150, NMES, None),
    ("epilepsy", None, "y ~ trt + lbase + lage", None),
    ("salamanders", None, "count ~ mined + spp", None),
    ("football", 380, "home_goals ~ season", None),
    ("ships", None, "incidents ~ type + operation", "service"),
    ("randhie", 4000, "mdvis ~ lncoins + idp + physlm + disea + hlthg", None),
    ("cancer", None, "cancer ~ np.log(population)", None),
]


def _read(name: str) -> pd.DataFrame:
    """Two come with statsmodels: one whose shape tends to 0, and one with counts in the hundreds."""
    import statsmodels.api as sm

    if name in ("randhie", "cancer"):
        return getattr(sm.datasets, name).load_pandas().data
    return pd.read_csv(data_file(f"{name}.csv"))


def _poisson_loop(arrays: list[tuple]) -> list[Any]:
    import statsmodels.api as sm

    return [sm.Poisson(*own).fit(disp=0).bse for own in arrays]


def _bootstrap(family: str, name: str, rows: int | None, formula: str, window: str | None) -> Line:
    import statsmodels.formula.api as smf

    data = _read(name)
    data = data.sample(rows, random_state=0) if rows else data
    fit, model = jwc.fit(formula, data, family, time=window), smf.poisson(formula, data)
    boot = fit.bootstrap(32)
    replicate = int(boot.converged.idxmax())
    weights = boot.weights(replicate).reindex(data.index, fill_value=0)
    alone = jwc.fit(formula, data, family, time=window, weights=weights)
    require(boot.llf[replicate] < alone.llf + 1e-4, "a replicate should be no higher than its own fit")
    runners = (
        lambda _: fit.bootstrap(_REPLICATES, 1),
        lambda _: _poisson_loop([(model.endog, model.exog)] * _REPLICATES),
    )
    ours, theirs = race(int, *runners, repeats=1, warm=False)
    return Line(f"{name}, {len(data):,} rows, `{family}`", ours, "as many statsmodels `Poisson` fits", theirs, None)


def bootstraps() -> Iterator[Line]:
    warnings.simplefilter("ignore")
    for family, targets in (("weibull", (0.5, 1.5)), ("weibull-gamma", (2.5, 6))):
        lines = [_bootstrap(family, *case) for case in REGRESSIONS]
        yield from lines
        ratios = [line.seconds / (line.baseline_seconds or 1) for line in lines]
        for name, summary, target in zip(("median", "worst"), (statistics.median, max), targets, strict=True):
            yield Line(f"`{family}`: the {name} ratio", summary(ratios), "", 1.0, target)


def stores(seed: int, groups: int) -> pd.DataFrame:
    """Of 80 to 120 rows, each with its own intercept and shape."""
    rng = np.random.default_rng(seed)
    store = np.repeat(np.arange(groups), rng.integers(80, 121, groups))
    data = pd.DataFrame(rng.normal(size=(len(store), 3)), columns=list("abc"))
    rate, shape = np.exp(rng.normal(1, 0.5, groups)[store] + data.to_numpy() @ [0.3, -0.2, 0.1]), store % 3
    counts = np.empty(len(store))
    for number, value in enumerate((0.8, 1.2, 1.8)):
        counts[shape == number] = count_events(rng, rate[shape == number], value)
    return data.assign(y=counts, store=store)


def groups() -> Iterator[Line]:
    def ours(data: pd.DataFrame) -> None:
        fits = jwc.fit_by("y ~ a + b + c", data, by="store")
        covered = (abs(fits.params["a"] - 0.3) < 1.96 * fits.bse["a"]).mean()
        require(fits.converged.mean() > 0.999 and covered > 0.92, "the groups' intervals should cover the truth")

    def with_arrays(seed: int) -> tuple[pd.DataFrame, list]:
        data = stores(seed, 2000)
        parts = (rows.assign(one=1.0) for _, rows in data.groupby("store"))
        return data, [(rows["y"].to_numpy(), rows[["one", *"abc"]].to_numpy()) for rows in parts]

    small, theirs = race(with_arrays, lambda given: ours(given[0]), lambda given: _poisson_loop(given[1]), repeats=2)
    yield Line("2,000 groups of about 100 rows, `weibull`", small, "a loop of statsmodels `Poisson`", theirs, 0.25)
    data = stores(0, 100_000)
    yield Line("100,000 such groups", timed(lambda: ours(data))[0], "jwc on 2,000", small, 55)


CASES = {"bootstraps": bootstraps, "groups": groups}
