"""Simulated data: many rows, many fits, and the bare likelihood."""

import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jwc

from .tools import Line, count_events, race, regression, require, require_near, timed


def _ours(family: str, data: tuple, **options: Any) -> None:
    require_near(jwc.fit_arrays(*data[:2], family, **options), data[2])


def _theirs(data: tuple) -> Any:
    import statsmodels.api as sm

    return sm.Poisson(*data[:2]).fit(disp=0).bse


def million() -> Iterator[Line]:
    for family, r, target in (("weibull", None, 0.4), ("weibull-gamma", 4, 0.8)):
        engines = {engine: partial(_ours, family, engine=engine) for engine in ("auto", "jax")}
        *ours, theirs = race(partial(regression, rows=10**6, r=r), *engines.values(), _theirs, repeats=3)
        for engine, seconds in zip(engines, ours, strict=True):
            yield Line(
                f'1e6 rows × 10, `{family}`, `engine="{engine}"`', seconds, "statsmodels `Poisson`", theirs, target
            )


def ten_million() -> Iterator[Line]:
    (small,) = race(partial(regression, rows=10**6), partial(_ours, "weibull"), repeats=3)
    times = [timed(partial(_ours, "weibull", regression(seed, 10**7)))[0] for seed in range(3)]
    limit = (2.5 * 88e7 + 1e9) / 1e9
    yield Line(
        "1e7 rows × 10, `weibull`",
        float(np.median(times[1:])),
        "jwc on 1e6",
        small,
        11,
        f"memory target {limit:.1f} GB",
    )


def _across(rows: int, family: str, unit: int = 1) -> Line:
    def fit(side: int, data: tuple) -> None:
        y, X, truth = data
        size = rows + 8 * side
        _ours(family, (y[:size], X[:size], truth), groups=np.arange(size) // unit if unit > 1 else None)

    data = partial(regression, rows=rows + 8, r=4 if unit > 1 else None, unit=unit)
    under, over = race(data, partial(fit, -1), partial(fit, 1), repeats=7)
    name = f"{rows + 8:,} rows × 10, `{family}`" + (f", in units of {unit}" if unit > 1 else "")
    return Line(name, over, f"jwc on {rows - 8:,}", under, None)


def sizes() -> Iterator[Line]:
    """Just under and just over each number of rows at which the code changes its way."""
    for rows in (2**14, 3 * 2**15, 2**17):
        yield _across(rows, "weibull")
    yield _across(2**14, "weibull-gamma", unit=4)


def bootstrap_memory() -> Iterator[Line]:
    (whole,) = race(partial(regression, rows=10**6), partial(_ours, "weibull"), repeats=3)
    fit = jwc.fit_arrays(*regression(0, 10**6)[:2])
    fit.bootstrap(16)
    seconds, boot = timed(lambda: fit.bootstrap(200))
    require(
        boot.converged.all() and np.allclose(boot.bse, fit.bse, rtol=0.25), "bootstrap errors should match the fit's"
    )
    yield Line("one of 200 replicates of 1e6 rows", seconds / 200, "the full fit", whole, 0.1, "memory target 3 GB")


def hundred_million() -> Iterator[Line]:
    names = [f"x{j}" for j in range(1, 11)]
    with tempfile.TemporaryDirectory() as folder:
        for part in range(100):
            y, X, truth = regression(part, 10**6)
            frame = pd.DataFrame(X[:, 1:].astype(np.float32), columns=names).assign(y=y.astype(np.int16))
            frame.to_parquet(f"{folder}/{part:03}.parquet", compression=None, use_dictionary=False)
        seconds, fit = timed(lambda: jwc.fit(f"y ~ {' + '.join(names)}", folder))
    require_near(fit, truth)
    require(fit.nobs == 10**8, "every row should count")
    yield Line("1e8 rows × 10 from Parquet, `weibull`, with compiling", seconds, "", None, None, "memory target 4 GB")


def panel() -> Iterator[Line]:
    groups = np.arange(10**6) // 10
    runners = partial(_ours, "weibull-gamma", groups=groups), partial(_ours, "weibull-gamma")
    ours, plain = race(partial(regression, rows=10**6, r=4, unit=10), *runners, repeats=3)
    yield Line("1e5 units × 10 windows, `weibull-gamma`", ours, "jwc without groups", plain, 4)


def likelihood() -> Iterator[Line]:
    import jax

    def inputs(rows: int, seed: int) -> tuple:
        rng = np.random.default_rng(seed)
        rate = np.exp(rng.normal(1, 0.3, rows))
        counts = np.minimum(rng.poisson(rate * rng.gamma(4, 1 / 4, rows)), 20)
        return jax.block_until_ready(jax.device_put((rate, rng.uniform(0.5, 2, rows), counts)))

    weibull = jax.jit(jax.value_and_grad(lambda rate, shape, n: jwc.WeibullCount(rate, shape).logpmf(n).sum(), (0, 1)))
    poisson = jax.jit(jax.value_and_grad(lambda rate, n: jax.scipy.stats.poisson.logpmf(n, rate).sum()))
    runners = {
        "one": lambda x: jax.block_until_ready(weibull(x[0], 1.3, x[2])),
        "each": lambda x: jax.block_until_ready(weibull(*x)),
        "poisson": lambda x: jax.block_until_ready(poisson(x[0], x[2])),
    }
    for name, double in (("float64", True), ("float32", False)):
        with jax.enable_x64(double):
            rate, shape, counts = inputs(10**6, 0)
            require(
                np.isclose(weibull(rate, 1.0, counts)[0], poisson(rate, counts)[0], rtol=1e-5),
                "shape 1 should be Poisson",
            )
            ours, theirs = race(partial(inputs, 10**6), runners["one"], runners["poisson"], repeats=11)
            yield Line(f"`logpmf` and gradient, 1e6 rows, {name}", ours, "`jax.scipy` Poisson", theirs, 3)
            rate, shape, counts = inputs(10**5, 0)
            require(
                np.isclose(weibull(rate, 0 * shape + 1.3, counts)[0], weibull(rate, 1.3, counts)[0], rtol=1e-5),
                "one shape or many",
            )
            each, one = race(partial(inputs, 10**5), runners["each"], runners["one"], repeats=11)
            yield Line(f"a shape for each of 1e5 rows, {name}", each, "jwc with one shape", one, 10)
            for rows in (2**13,) if double else ():
                under, over = (race(partial(inputs, rows + step), runners["one"], repeats=31)[0] for step in (-9, 9))
                yield Line(f"`logpmf` and gradient, {rows + 9:,} rows", over, f"jwc on {rows - 9:,}", under, None)


def small_fits() -> Iterator[Line]:
    import jax
    import statsmodels.api as sm

    def inputs(seed: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        X = np.concatenate([np.ones((1000, 100, 1)), rng.uniform(-1, 1, (1000, 100, 2))], axis=2)
        return count_events(rng, np.exp(X @ [1.1, 0.3, -0.2]).ravel(), 1.5).reshape(1000, 100), X

    solve = jax.jit(jax.vmap(partial(jwc.solve, max_count=15)))

    def ours(data: tuple) -> None:
        found = solve(*data)
        require(
            found.converged.all() and abs(np.median(found.params[:, -1]) - 1.5) < 0.1,
            "all should converge, near shape 1.5",
        )

    with jax.enable_x64(True):
        times = race(
            inputs, ours, lambda data: [sm.Poisson(y, X).fit(disp=0) for y, X in zip(*data, strict=True)], repeats=3
        )
    yield Line("1,000 regressions of 100 rows in one vmap", times[0], "statsmodels `Poisson` loop", times[1], None)


CASES = {
    "rows-1e6": million,
    "sizes": sizes,
    "rows-1e7": ten_million,
    "bootstrap-memory": bootstrap_memory,
    "likelihood": likelihood,
    "small-fits": small_fits,
    "panel": panel,
    "rows-1e8": hundred_million,
}
