"""The α recursion of Adrian, Bradlow, Fader and McShane."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax


@partial(jax.jit, static_argnames="size")
def alpha_table(shape: Array, size: int) -> Array:
    """[j, n] = log α_j^n, from α_j^0 = Γ(cj+1)/Γ(j+1) and α_j^{n+1} = Σ_{m=n}^{j−1} α_m^n α_{j−m}^0."""
    index = jnp.arange(size)
    j, m = index[:, None], index[None, :]
    order = index.astype(shape.dtype)
    first = lax.lgamma(shape * order + 1) - lax.lgamma(order + 1)
    lagged = first[abs(j - m)]

    def step(column: Array, n: Array) -> tuple[Array, Array]:
        # Empty sums stay finite until the end, since −inf would put NaN into the derivatives.
        used = ((n <= m) & (m < j)) | ((j <= n) & (m == 0))
        following = jax.nn.logsumexp(jnp.where(used, column[None, :] + lagged, -jnp.inf), axis=1)
        return jnp.where(index > n, following, 0), column

    return jnp.where(j >= m, lax.scan(step, first, index)[1].T, -jnp.inf)
