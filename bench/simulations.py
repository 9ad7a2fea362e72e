"""Properties of the estimates, by simulation: python -m bench.simulations peaks|bias"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

import jwc

from .tools import count_events

ROWS, STARTS = 300, 12


@jax.jit
@jax.value_and_grad
def _inflated_loss(theta: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    odds = theta[2] + theta[3] * x
    law = jwc.WeibullCount(jnp.exp(theta[0] + theta[1] * x), theta[4])
    log_mass = law.logpmf(y)
    return (jax.nn.softplus(odds) - jnp.where(y == 0, jnp.logaddexp(odds, log_mass), log_mass)).sum()


def peaks(sets: int = 200) -> None:
    """How often a zero-inflated fit ends below the best of many random starts of SciPy's optimiser."""
    ends, bounds = [], [(-5, 5), (-3, 3), (-60, 60), (-60, 60), (0.01, 10)]
    for seed in range(sets):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal(ROWS)
        y = count_events(rng, np.exp(rng.uniform(-0.5, 0.8) + 0.2 * x), rng.uniform(0.7, 1.6)).clip(0, 31)
        y *= rng.random(ROWS) > expit(rng.uniform(-3, -0.5) + rng.uniform(-1, 1) * x)
        fit = jwc.fit("y ~ x", {"x": x, "y": y}, inflation="~ x")
        starts = rng.uniform([-0.5, 0, -8, -5, 0.5], [1, 0.4, 1, 5, 2], (STARTS, 5))
        with jax.enable_x64(True):
            climbs = [minimize(_inflated_loss, start, (x, y), jac=True, bounds=bounds) for start in starts]
        best = min(climbs, key=lambda climb: climb.fun)
        ends.append(
            {
                "converged": fit.converged,
                "short by": -best.fun - fit.llf,
                "best start separates the zeros": abs(best.x[2:4]).max() > 59,
                "summary tells of it": "another start" in " ".join(str(fit.summary()).split()),
            }
        )
    table = pd.DataFrame(ends)
    table["short by"] = pd.cut(table["short by"], [-np.inf, 0.01, 1.92, np.inf])
    print(table.value_counts().loc[lambda count: count > 0].sort_index())


def bias(rows: int = 60_000, sets: int = 5) -> None:
    """The mean estimates with one absorbed factor, over their true values."""
    truth, ratios = pd.Series({"x": 0.3, "shape": 1.5}), {}
    for size in (2, 5, 10, 20, 50, 100, 500):
        rng, level, found = np.random.default_rng(size), np.arange(rows) // size, []
        for _ in range(sets):
            x = rng.standard_normal(rows)
            y = count_events(rng, np.exp(1.2 + 0.3 * x + rng.normal(0, 0.3, rows // size)[level]), 1.5)
            found.append(jwc.fit("y ~ x", {"x": x, "y": y, "level": level}, absorb="level").params / truth)
        ratios[size] = pd.DataFrame(found).mean()
    print(pd.DataFrame(ratios).rename_axis(columns="rows for each level").round(3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jwc.FitWarning)
    {"peaks": peaks, "bias": bias}[sys.argv[1]]()
