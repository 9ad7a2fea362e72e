"""A small network gives each customer a rate and a shape, beside the linear fit: python examples/customers.py"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array

import jwc

Weights = dict[str, Any]
CUSTOMERS, HELD_OUT, MONTHS = 8000, 2000, 12.0
STEPS, BATCH = 1500, 256


def truth(x: Array) -> jwc.EventHistory:
    """Purchases are regular where the third feature is high, and come in bursts where it is low."""
    rate, shape = jnp.exp(-1 + jnp.sin(3 * x[:, 0]) * x[:, 1]), jnp.exp(0.3 + 0.6 * x[:, 2])
    return jwc.EventHistory(rate, r=4.0, dropout="bg", a=0.8, b=8.0, shape=shape)


def network(weights: Weights, x: Array) -> jwc.EventHistory:
    for matrix, bias in weights["hidden"]:
        x = jnp.tanh(x @ matrix + bias)
    log_rate, log_shape = (x @ weights["output"] + weights["bias"]).T
    r, a, b = jnp.exp(weights["shared"])
    return jwc.EventHistory(jnp.exp(log_rate), r=r, dropout="bg", a=a, b=b, shape=jnp.exp(log_shape))


def train(key: Array, x: Array, purchases: tuple[Array, ...]) -> Callable[[Array], jwc.EventHistory]:
    *keys, batch_key = jax.random.split(key, 3)
    sizes = [(3, 24), (24, 24)]
    hidden = [(jax.random.normal(k, s) / s[0] ** 0.5, jnp.zeros(s[1])) for k, s in zip(keys, sizes, strict=True)]
    weights = {"hidden": hidden, "output": jnp.zeros((24, 2)), "bias": jnp.zeros(2), "shared": jnp.ones(3)}
    optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, STEPS))

    def loss(weights: Weights, rows: Array) -> Array:
        return -network(weights, x[rows]).logpdf(*(own[rows] for own in purchases)).mean()

    def step(carry: tuple, rows: Array) -> tuple[tuple, None]:
        weights, state = carry
        updates, state = optimizer.update(jax.grad(loss)(weights, rows), state)
        return (optax.apply_updates(weights, updates), state), None

    batches = jax.random.randint(batch_key, (STEPS, BATCH), 0, len(x))
    (weights, _), _ = jax.lax.scan(step, (weights, optimizer.init(weights)), batches)
    return lambda x: network(weights, x)


def features(x: Array) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(x, float), columns=["x1", "x2", "x3"]).rename_axis("customer").reset_index()


def as_log(x: Array, purchases: tuple[Array, ...]) -> pd.DataFrame:
    """A row for each purchase. Every customer's first is in month 0."""
    lengths, _, mask = map(np.asarray, purchases)
    customer, place = np.nonzero(mask)
    repeats = features(x).iloc[customer].assign(month=lengths.astype(float).cumsum(axis=1)[customer, place])
    return pd.concat([features(x).assign(month=0.0), repeats], ignore_index=True)


def main() -> dict[str, float]:
    x_key, purchase_key, training_key = jax.random.split(jax.random.key(0), 3)
    x = jax.random.uniform(x_key, (CUSTOMERS, 3), minval=-1, maxval=1)
    purchases = truth(x).sample(purchase_key, time=MONTHS, max_events=300)
    new_x, *new_purchases = (own[:HELD_OUT] for own in (x, *purchases))
    x, *purchases = (own[HELD_OUT:] for own in (x, *purchases))

    log = as_log(x, purchases)
    linear = jwc.fit_events("month ~ x1 + x2 + x3", log, groups="customer", until=MONTHS, dropout="bg")
    models = {
        "linear": linear.distribution(features(new_x)),
        "network": train(training_key, x, purchases)(new_x),
        "truth": truth(new_x),
    }
    scores = {name: -float(model.logpdf(*new_purchases).mean()) for name, model in models.items()}
    for name, score in scores.items():
        print(f"{name}: held-out log loss {score:.3f} for each customer")
    return scores


if __name__ == "__main__":
    main()
