"""A small network with a Weibull count output, beside one with a Poisson output: python examples/network.py"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jwc

Layers = list[tuple[Array, Array]]
STEPS, BATCH = 2000, 256


def simulate(key: Array, rows: int) -> tuple[Array, Array]:
    """Events are regular where the third input is high, and clustered where it is low."""
    x_key, y_key = jax.random.split(key)
    x = jax.random.uniform(x_key, (rows, 3), minval=-1, maxval=1)
    law = jwc.WeibullCount(jnp.exp(1.2 + jnp.sin(3 * x[:, 0]) * x[:, 1]), jnp.exp(0.3 + 0.8 * x[:, 2]))
    return x, law.sample(y_key)


def network(layers: Layers, x: Array) -> Array:
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def weibull_loss(layers: Layers, x: Array, y: Array) -> Array:
    log_rate, raw_shape = network(layers, x).T
    # The shape is kept within the domain, between 0.1 and 10.
    return -jwc.WeibullCount(jnp.exp(log_rate), 10 ** jnp.tanh(raw_shape / 2)).logpmf(y).mean()


def poisson_loss(layers: Layers, x: Array, y: Array) -> Array:
    return -jwc.Poisson(jnp.exp(network(layers, x)[:, 0])).logpmf(y).mean()


def train(loss: Callable[[Layers, Array, Array], Array], key: Array, x: Array, y: Array) -> Layers:
    optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, STEPS))
    sizes, keys = [(3, 32), (32, 32), (32, 2)], jax.random.split(key, 4)
    layers = [
        (jax.random.normal(k, size) / size[0] ** 0.5, jnp.zeros(size[1]))
        for k, size in zip(keys[:3], sizes, strict=True)
    ]

    def step(carry: tuple, rows: Array) -> tuple[tuple, None]:
        layers, state = carry
        updates, state = optimizer.update(jax.grad(loss)(layers, x[rows], y[rows]), state)
        return (optax.apply_updates(layers, updates), state), None

    batches = jax.random.randint(keys[3], (STEPS, BATCH), 0, len(y))
    return jax.lax.scan(step, (layers, optimizer.init(layers)), batches)[0][0]


def main() -> dict[str, float]:
    x, y = simulate(jax.random.key(0), 25_000)
    scores = {}
    for name, loss in (("Poisson", poisson_loss), ("Weibull", weibull_loss)):
        scores[name] = float(loss(train(loss, jax.random.key(1), x[5000:], y[5000:]), x[:5000], y[:5000]))
        print(f"{name} output: held-out log loss {scores[name]:.4f}")
    return scores


if __name__ == "__main__":
    main()
