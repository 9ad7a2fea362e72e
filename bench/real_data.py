"""The fertility and doctor-visit regressions, beside statsmodels."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jwc

from .tools import (
    FERTILITY,
    NMES,
    Line,
    count_events,
    data_file,
    new_rows,
    race,
    require,
    require_near,
    require_reference,
)


def _ours(formula: str, family: str, frame: pd.DataFrame) -> None:
    fit = jwc.fit(formula, frame, family)
    require(fit.converged and fit.bse.notna().any(), f"{fit} should converge")


def _theirs(model: str, formula: str, frame: pd.DataFrame) -> Any:
    import statsmodels.formula.api as smf

    return getattr(smf, model)(formula, frame).fit(disp=0, maxiter=200).bse


def _beside(file: str, formula: str, model: str, targets: dict[str, float], repeats: int) -> Iterator[Line]:
    frame = pd.read_csv(data_file(file))
    for family, target in targets.items():
        if family in ("weibull", "weibull-gamma", "gamma"):
            require_reference(jwc.fit(formula, frame, family), formula)
        ours, theirs = race(
            new_rows(frame), partial(_ours, formula, family), partial(_theirs, model, formula), repeats=repeats
        )
        yield Line(f"{file[:-4]}, `{family}`", ours, f"statsmodels `{model}`", theirs, target)


def fertility() -> Iterator[Line]:
    return _beside("fertility.csv", FERTILITY, "poisson", {"weibull": 1, "weibull-gamma": 4}, 15)


def gap_laws() -> Iterator[Line]:
    return _beside(
        "fertility.csv", FERTILITY, "poisson", dict.fromkeys(("gamma", "lognormal", "gengamma", "burr"), 100), 3
    )


def nmes() -> Iterator[Line]:
    lines = list(_beside("nmes.csv", NMES, "negativebinomial", {"weibull": 1, "weibull-gamma": 4}, 5))
    yield from lines

    def large(seed: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        X = np.column_stack([np.ones(1000), rng.standard_normal((1000, 3))])
        return count_events(rng, np.exp(X @ [6.9, 0.05, -0.05, 0.02]), 0.8), X

    (ours,) = race(large, lambda data: require_near(jwc.fit_arrays(*data), [6.9, 0.05, -0.05, 0.02, 0.8]), repeats=3)
    yield Line("1,000 rows with counts near 5,000, `weibull`", ours, "jwc on nmes", lines[0].seconds, 20)


def options() -> Iterator[Line]:
    def fit(rows: pd.DataFrame, **chosen: Any) -> None:
        require(jwc.fit(FERTILITY, rows, **chosen).converged, f"the fit with {chosen} should converge")

    runners = fit, partial(fit, stationary=True), partial(fit, method="series")
    plain, stationary, series = race(new_rows(pd.read_csv(data_file("fertility.csv"))), *runners, repeats=15)
    yield Line("fertility, `weibull`, stationary", stationary, "jwc, ordinary start", plain, 1.3)
    yield Line("fertility, `weibull`, by the α series", series, "jwc, default method", plain, None)


def endless_ridge() -> Iterator[Line]:
    def ridge(frame: pd.DataFrame) -> None:
        with warnings.catch_warnings(action="ignore"):
            fit = jwc.fit("affairs ~ age + yearsmarried + religiousness + rating", frame, "weibull-gamma")
        require(not fit.converged, f"{fit} should have no maximum")

    affairs, births = (new_rows(pd.read_csv(data_file(name))) for name in ("affairs.csv", "fertility.csv"))
    times = race(
        int, lambda number: ridge(affairs(number)), lambda number: _ours(FERTILITY, "weibull-gamma", births(number))
    )
    yield Line("affairs, `weibull-gamma`, which has no maximum", times[0], "jwc on fertility", times[1], 10)


def bootstrap() -> Iterator[Line]:
    import statsmodels.api as sm

    frame = pd.read_csv(data_file("fertility.csv"))
    fit = jwc.fit(FERTILITY, frame)
    y, X = frame["children"].to_numpy(), sm.add_constant(frame[fit.params.index[1:-1]].to_numpy(float))

    def theirs(seed: int) -> None:
        for rows in np.random.default_rng(seed).integers(len(y), size=(1000, len(y))):
            sm.Poisson(y[rows], X[rows]).fit(disp=0)

    times = race(
        int, lambda seed: require(fit.bootstrap(1000, seed).converged.all(), "all should converge"), theirs, repeats=3
    )
    boot = fit.bootstrap(1)
    require(boot.diagnostics.engine == "jax" and boot.diagnostics.batch > 1, "the replicates should be a vmap")
    alone = jwc.fit(FERTILITY, frame, weights=boot.weights(0))
    require((abs(alone.params - boot.params.loc[0]) < 1e-3 * fit.bse).all(), "a replicate should equal its own fit")
    yield Line("fertility, `weibull`, 1,000 replicates", times[0], "1,000 statsmodels `Poisson` fits", times[1], 0.4)
    mixed = jwc.fit(FERTILITY, frame, "weibull-gamma")
    times = race(int, lambda seed: mixed.bootstrap(200, seed), lambda seed: fit.bootstrap(200, seed), repeats=3)
    yield Line("fertility, a `weibull-gamma` replicate", times[0] / 200, "a `weibull` replicate", times[1] / 200, 4)


CASES = {
    "fertility": fertility,
    "options": options,
    "bootstrap": bootstrap,
    "nmes": nmes,
    "gap-laws": gap_laws,
    "ridge": endless_ridge,
}
