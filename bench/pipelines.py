"""The distributions inside a caller's `jit`, beside NumPyro's negative binomial."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jwc

from .tools import FERTILITY, Line, count_events, data_file, race, require, timed

_CALLS = 20  # in one timing


def _negative_binomial(rate: Any, shape: Any, r: Any, count: Any) -> Any:
    from numpyro.distributions import NegativeBinomial2

    return NegativeBinomial2(rate, r).log_prob(count)


def _inflated_negative_binomial(rate: Any, shape: Any, r: Any, count: Any) -> Any:
    from numpyro.distributions import ZeroInflatedNegativeBinomial2

    return ZeroInflatedNegativeBinomial2(rate, r, gate=1 / r).log_prob(count)


def _panel(rate: Any, shape: Any, r: Any, count: Any) -> Any:
    return jwc.Panel(jwc.WeibullCount(rate.reshape(-1, 8), shape[0]), r[0]).logpmf(count.reshape(-1, 8))


def _history(rate: Any, shape: Any, r: Any, count: Any) -> Any:
    """Each unit has its own parameters, and from one gap to eight."""
    gaps, first = (1 / (1 + count)).reshape(-1, 8), slice(None, None, 8)
    law = jwc.EventHistory(rate[first], r=r[first], dropout="bg", a=shape[1::8], b=r[1::8], shape=shape[first])
    return law.logpdf(gaps, gaps[:, 0], np.arange(8) <= 2 * count[first, None])


PEERS = {"`NegativeBinomial2`": _negative_binomial, "`ZeroInflatedNegativeBinomial2`": _inflated_negative_binomial}
# Each takes a rate, a shape and an r for every row, and has a limit on its ratio to its peer.
LAWS: dict[str, tuple[Callable[..., Any], float]] = {
    "`WeibullCount`": (lambda rate, shape, r, n: jwc.WeibullCount(rate, shape).logpmf(n), 3),
    "`StationaryCount`": (lambda rate, shape, r, n: jwc.StationaryCount(rate, shape=shape).logpmf(n), 5),
    "`WeibullGammaCount`, one shape and r": (
        lambda rate, shape, r, n: jwc.WeibullGammaCount(rate, shape[0], r[0]).logpmf(n),
        6,
    ),
    "`WeibullGammaCount`": (lambda rate, shape, r, n: jwc.WeibullGammaCount(rate, shape, r).logpmf(n), 60),
    "`ZeroInflated(WeibullCount)`": (
        lambda rate, shape, r, n: jwc.ZeroInflated(jwc.WeibullCount(rate, shape), 1 / r).logpmf(n),
        3,
    ),
    "`Censored(WeibullCount)`": (
        lambda rate, shape, r, n: jwc.Censored(jwc.WeibullCount(rate, shape), 4).logpmf(n.clip(max=4)),
        6,
    ),
    "`Panel(WeibullCount)`, units of 8, one shape and r": (_panel, 15),
    "`EventHistory` with a frailty and dropout, units of 8": (_history, 3),
}


def _peer_of(name: str) -> str:
    return "`ZeroInflatedNegativeBinomial2`" if "ZeroInflated" in name else "`NegativeBinomial2`"


def inputs(seed: int, rows: int = 4096) -> tuple:
    import jax

    rng = np.random.default_rng(seed)
    rate, shape, r = np.exp(rng.normal(0.8, 0.4, rows)), np.exp(rng.normal(0.3, 0.2, rows)), rng.uniform(2, 8, rows)
    counts = count_events(rng, rate * rng.gamma(r, 1 / r), 1.3)
    return jax.block_until_ready(jax.device_put(tuple(x.astype(np.float32) for x in (rate, shape, r, counts))))


def with_gradient(law: Callable[..., Any]) -> Any:
    import jax

    return jax.jit(jax.value_and_grad(lambda *arguments: law(*arguments).sum(), (0, 1, 2)))


def _called(function: Callable[..., Any], arguments: tuple) -> None:
    for _ in range(_CALLS):
        function(*arguments)[0].block_until_ready()


def batches() -> Iterator[Line]:
    for name, (law, target) in LAWS.items():
        ours, baseline, given = with_gradient(law), with_gradient(PEERS[_peer_of(name)]), inputs(0)
        exact = law(*(np.asarray(x, float) for x in given)).sum()  # on the host, in float64
        require(np.isclose(ours(*given)[0], exact, rtol=1e-5), f"{name} should be the same under jit")
        for rows in (4096, 512, 65536):
            times = race(partial(inputs, rows=rows), partial(_called, ours), partial(_called, baseline), repeats=7)
            case, limit = f"{name}: value and gradient of {rows:,} rows", target if rows == 4096 else None
            yield Line(case, times[0] / _CALLS, _peer_of(name), times[1] / _CALLS, limit)


def _compile_seconds(name: str) -> float:
    import numpyro.distributions  # noqa: F401

    import jwc.numpyro  # noqa: F401

    function, given = with_gradient(LAWS[name][0] if name in LAWS else PEERS[name]), inputs(0)
    return timed(lambda: function(*given)[0].block_until_ready())[0]


def _in_a_new_process(function: str, argument: str) -> float:
    script = f"from bench import pipelines; print(pipelines.{function}({argument!r}))"
    return float(subprocess.check_output([sys.executable, "-c", script], text=True))


def compiling() -> Iterator[Line]:
    for name in LAWS:
        rounds = [[_in_a_new_process("_compile_seconds", own) for own in (name, _peer_of(name))] for _ in range(3)]
        ours, theirs = np.median(rounds, axis=0)
        yield Line(f"{name}: compiling", ours, _peer_of(name), theirs, 4)


def _nuts_seconds(family: str) -> float:
    import jax
    import numpyro
    from numpyro.distributions import LogNormal, Normal
    from numpyro.infer import MCMC, NUTS

    frame = pd.read_csv(data_file("fertility.csv"))
    fit = jwc.fit(FERTILITY, frame, family)
    X = frame[FERTILITY.partition("~")[2].replace("+", " ").split()].to_numpy(float)
    X = np.column_stack([np.ones(len(X)), (X - X.mean(axis=0)) / X.std(axis=0)])

    def model() -> None:
        rate = jax.numpy.exp(X @ numpyro.sample("beta", Normal(0, 2).expand([X.shape[1]])))
        shape = numpyro.sample("shape", LogNormal(0, 0.5))
        if family == "weibull":
            law: Any = jwc.numpyro.WeibullCount(rate, shape)
        else:
            law = jwc.numpyro.WeibullGammaCount(rate, shape, numpyro.sample("r", LogNormal(1, 1)))
        numpyro.sample("children", law, obs=frame["children"].to_numpy())

    def sample() -> np.ndarray:
        chain = MCMC(NUTS(model), num_warmup=200, num_samples=200, progress_bar=False)
        chain.run(jax.random.key(0))
        return np.asarray(chain.get_samples()["shape"])

    seconds, shapes = timed(sample)
    require(abs(shapes.mean() - fit.params["shape"]) < 1.5 * fit.bse["shape"], "NUTS should find the fit's shape")
    return seconds


def nuts() -> Iterator[Line]:
    data_file("fertility.csv")
    ours, plain = (_in_a_new_process("_nuts_seconds", family) for family in ("weibull-gamma", "weibull"))
    yield Line("400 steps of NUTS, `weibull-gamma`, with compiling", ours, "the same with `weibull`", plain, 5)


CASES = {"batches": batches, "compiling": compiling, "nuts": nuts}
