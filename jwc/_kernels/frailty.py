"""Averages over a gamma frailty with mean 1.

The frailty enters through its standard deviation, `spread` = 1/√r, and its logarithm is written w = spread · x. The
density of x tends to the standard normal as r → ∞, so everything here is smooth, and even, at spread = 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._programs.arrays import Values, broadcast, leading, log_sum, loop, namespace, on_host, patched, still
from jwc._programs.jets import Jet, compose
from jwc._programs.rowwise import Rowwise
from jwc._programs.values import magnitude

from .hermite import fixed_nodes, hermite_error, hermite_nodes
from .quadrature import NODES, Trapezoid
from .special import HALF_LOG_TWO_PI, exp_remainder, stirling_error

DEPTH, _FLOAT32_DEPTH = 27.0, 15.0  # the integrand is dropped where it is e^-27 of its peak, or e^-15
_SHRUNK, _MOST_ROUNDS = 0.4, 40  # a range is narrowed again while it shrinks to less than this share
_KNEE = 6.0  # and sampled more thinly, on the left, where it is below e^-6
_SLIGHT = 0.06  # with less spread, the integrand is often close to the density alone
_HERMITE_MARGIN = 0.1  # of the short rule's usual limit, which makes its error a hundredth: about 1e-10


def positive_spread(spread: Values) -> Values:
    """|spread|, moved off 0 by less than any result can show, with its derivative kept."""
    return namespace(spread).where(spread < 0, -spread, spread) + float(np.finfo(spread.dtype).tiny) ** 0.3


def _log_density(_: None, x: Values, spread: Values) -> Values:
    return -x * x * exp_remainder(spread * x) - (HALF_LOG_TWO_PI + stirling_error(spread * spread))


_DENSITY = Rowwise(_log_density, constants=0)


def log_frailty(x: Values, spread: Values) -> Values:
    """The log-density of x."""
    if not on_host(x, spread):
        return _log_density(None, x, spread)
    if (still(spread) < _SLIGHT).any():  # the plain formula cancels
        return _DENSITY(None, x, spread)
    from scipy.special import gammaln, psi, zeta

    w, r = spread * x, spread**-2
    own = still(r)
    slope, bend = np.log(own) - 0.5 / own - psi(own), 1 / own + 0.5 / own**2 - zeta(2, own)
    at_zero = Jet((own - 0.5) * np.log(own) - own - gammaln(own), {0: slope}, {(0, 0): bend}, 2)
    return r * (w - np.expm1(w)) + compose(at_zero, [r])


class Range(NamedTuple):
    lo: Values
    hi: Values
    knee: Values  # below which the integrand is small, and is sampled thinly


def _depth(like: Values) -> float:
    return DEPTH if like.dtype == np.float64 else _FLOAT32_DEPTH


def bracket(
    spread: Values,
    least_power: Values | float,
    most_power: Values | float,
    log_least: Values | float,
    log_most: Values | float,
) -> Range:
    """Bounds in x on the frailty's density times f, where d log f / dw = power − rate · e^w.

    The power and the logarithm of the rate may vary, within the given bounds. Beyond the modes of the two extreme cases
    the integrand falls at least as fast as a gamma density.
    """
    xp = namespace(spread)
    v, log_v = spread * spread, 2 * xp.log(spread)
    lo = (xp.log1p(least_power * v) - xp.logaddexp(0, log_most + log_v)) / spread
    hi = (xp.log1p(most_power * v) - xp.logaddexp(0, log_least + log_v)) / spread
    left, knee, right = (
        _depth(spread) / (1 + least_power * v),
        _KNEE / (1 + least_power * v),
        _depth(spread) / (1 + most_power * v),
    )
    top = hi + xp.log1p(spread * xp.sqrt(2 * right) + right * v) / spread
    return Range(lo - xp.sqrt(2 * left) - left * spread, top, lo - xp.sqrt(2 * knee) - 0.4 * knee * spread)


def bracket_below_one(spread: Values, log_seen: Values) -> Range:
    """`bracket` for any f ≤ 1, given the logarithm of the integrand somewhere: the density alone must reach that."""
    xp, depth = namespace(spread), DEPTH + 2 - log_seen
    lo = -xp.sqrt(2 * depth) - depth * spread
    return Range(lo, xp.log1p(-spread * lo) / spread, knee=lo)


def _where_it_matters(x: Values, steps: Values, values: Values, old: Range) -> Range:
    """From the integrand's logarithm at the nodes `x`, which lie `steps` apart."""
    xp, peak = namespace(x), values.max(axis=0)[None]
    depth = peak - values - 100 * np.finfo(x.dtype).eps * abs(peak)
    lo, knee = (xp.where(depth > level, np.inf, x - steps).min(axis=0) for level in (_depth(x), _KNEE))
    lo, hi = xp.maximum(lo, old.lo), xp.minimum(xp.where(depth > _depth(x), -np.inf, x + steps).max(axis=0), old.hi)
    return Range(lo, hi, xp.maximum(knee, lo))


def narrow(log_integrand: Callable[[Values], Values], lo: Values, hi: Values) -> Range:
    """Shrink [lo, hi] to where the integrand matters."""
    grid = leading(np.linspace(0, 1, NODES), lo)

    def shrink(state: tuple[Range, Any, Any]) -> tuple[Range, Any, Any]:
        old, rounds, _ = state
        x, width = old.lo[None] + (old.hi - old.lo)[None] * grid, old.hi - old.lo
        new = _where_it_matters(x, width[None] / (NODES - 1), log_integrand(x), old)
        return new, rounds + 1, (new.hi - new.lo < _SHRUNK * width).any()

    return loop(lambda state: state[2] & (state[1] < _MOST_ROUNDS), shrink, (Range(lo, hi, lo), 0, True), lo)[0]


def stretch(share: Values, lo: Values, hi: Values, knee: Values) -> tuple[Values, Values]:
    """x for `share` in [0, 1], and its Jacobian: even steps above the knee, and growing ones in the long left tail."""
    even = namespace(lo).minimum(hi - lo, 1.5 * (hi - knee))
    extra = (hi - lo - even)[None] * share**7
    return hi[None] - share * (even[None] + extra), even[None] + 8 * extra


def log_trapezoid(log_integrand: Callable[[Values], Values], start: Range, slack: float = 1.0) -> Values:
    """log ∫ over a range that shrinks until the integrand fills it. One loop does both, so the law is compiled once."""
    xp = namespace(start.lo)

    def add_batch(state: tuple[Range, Any, Trapezoid]) -> tuple[Range, Any, Trapezoid]:
        old, rounds, rule = state
        x, jacobian = stretch(rule.next_nodes(), *old)
        values = log_integrand(x)
        new = _where_it_matters(x, 1.2 * jacobian / NODES, still(values), old)
        added = rule.with_batch(values + xp.log(jacobian), slack)
        shrunk = (new.hi - new.knee < _SHRUNK * (old.hi - old.knee)) | (new.hi - new.lo < _SHRUNK * (old.hi - old.lo))
        again = shrunk & added.unsettled & (rule.batches == 0) & (rounds < _MOST_ROUNDS)
        return (
            Range(*(xp.where(again, a, b) for a, b in zip(new, old, strict=True))),
            rounds + 1,
            added.unless(again, rule),
        )

    *_, rule = loop(lambda state: state[2].unfinished(), add_batch, (start, 0, Trapezoid.empty(start.lo)), start.lo)
    return rule.log_value()


def log_average(
    log_f: Callable[..., Values], ends: Callable[..., tuple], spread: Values, *parameters: Values, quick: bool
) -> Values:
    """log E[f], where `log_f(w, *parameters)` takes the frailty's logarithm, with an axis of nodes in front.

    `ends(spread, *parameters)` brackets the integrand. If `quick`, the host tries short rules first, which are right to
    about 1e-10 and not to rounding.
    """
    xp = namespace(spread, *parameters)

    def log_integrand(x: Values, *arguments: Values) -> Values:
        spread, *parameters = (a[None] if a.ndim else a for a in arguments)
        return log_f(spread * x, *parameters) + log_frailty(x, spread)

    def by_trapezoid(*arguments: Values) -> Values:
        fixed = [still(a) for a in arguments]
        lo, hi, knee, *_ = broadcast(*ends(*fixed), *fixed)
        # An integrand narrower than the rounding of its place is still given a width.
        margin = 100 * np.finfo(lo.dtype).eps * abs(lo)
        return log_trapezoid(lambda x: log_integrand(x, *arguments), Range(lo - margin, hi + margin, knee - margin))

    def by_short_rule(rule: Callable[..., tuple], otherwise: Callable[..., Values], *arguments: Values) -> Values:
        fixed = [still(a) for a in arguments]
        x, log_weights = rule(lambda x: log_integrand(x, *fixed), broadcast(*fixed)[0])
        terms = log_integrand(x, *arguments) + log_weights
        average = log_sum(terms)
        resolved = hermite_error(np.exp(still(terms) - still(average))) < _HERMITE_MARGIN
        return patched(average, ~resolved, otherwise, *arguments)

    average: Callable[..., Values] = by_trapezoid
    if xp is np and quick:
        average = partial(by_short_rule, hermite_nodes, average)
        if (magnitude(still(spread)) < _SLIGHT).all():
            average = partial(by_short_rule, lambda _, like: fixed_nodes(like), average)
    return average(positive_spread(spread), *parameters)


def sample_log_frailty(key: Array, spread: Array, size: tuple[int, ...]) -> tuple[Array, Array]:
    """A fresh key, and draws of w."""
    key, gamma_key, normal_key = jax.random.split(key, 3)
    spread = jnp.broadcast_to(abs(spread), size)
    # The gamma sampler's acceptance test is lost in rounding at such r, and there the skew is too small to see.
    normal = spread < jnp.finfo(spread.dtype).eps ** 0.3
    r = jnp.where(normal, 1, spread) ** -2
    exact = jax.random.loggamma(gamma_key, r, dtype=spread.dtype) - jnp.log(r)
    x = jax.random.normal(normal_key, size, spread.dtype)
    return key, jnp.where(normal, 3 * jnp.log1p(spread * (x - spread / 3) / 3), exact)
