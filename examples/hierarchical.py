"""Shops with rates of their own and one shape between them, by NUTS: python examples/hierarchical.py"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import MCMC, NUTS, Predictive

from jwc.numpyro import WeibullCount

SHOPS, WEEKS = 20, 30
TRUTH = {"centre": 1.2, "spread": 0.5, "concentration": 1.6}


def model(sales: np.ndarray | None = None) -> None:
    centre = numpyro.sample("centre", dist.Normal(0, 2))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    concentration = numpyro.sample("concentration", dist.LogNormal(0, 0.5))
    with numpyro.plate("shops", SHOPS):
        log_rate = numpyro.sample("log_rate", dist.Normal(centre, spread))
        with numpyro.plate("weeks", WEEKS):
            numpyro.sample("sales", WeibullCount(jnp.exp(log_rate), concentration), obs=sales)


def main() -> dict[str, Array]:
    world = Predictive(numpyro.handlers.condition(model, TRUTH), num_samples=1)
    sales = np.asarray(world(jax.random.key(0))["sales"][0])
    chain = MCMC(NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
    chain.run(jax.random.key(1), sales)
    draws = chain.get_samples()
    for name, truth in TRUTH.items():
        print(f"{name}: {draws[name].mean():.2f} ± {draws[name].std():.2f} (simulated with {truth})")
    return draws


if __name__ == "__main__":
    main()
