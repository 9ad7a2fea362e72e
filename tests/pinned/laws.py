"""The laws of gaps, of the count in one window and of a frailty, from which the references are built.

Gaps have rate 1, and a process with another rate runs on a faster clock: see `speed`. So each `time` and `age` here is
on that clock. `f` and `S` are a gap's density and survival function, `μ` is its mean, and `P°(n; t)` is the chance of
`n` events in a window that starts a fresh gap. All arguments broadcast.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.interpolate import PPoly, splrep

from ..reference import count_gaps


def tanh_sinh(step):
    """Nodes in (0, 1), their distances from 1, and their weights. The rule allows a singularity at either end."""
    points = np.arange(-3.2, 3.2 + step / 2, step)
    nodes, rests = special.expit(np.pi * np.sinh(points)), special.expit(-np.pi * np.sinh(points))
    return nodes, rests, step * np.pi * np.cosh(points) * nodes * rests


NODES, RESTS, WEIGHTS = tanh_sinh(0.1)


def with_axis(*arrays):
    """Each with a new last axis, for nodes."""
    return [np.asarray(array)[..., None] for array in arrays]


@dataclass(frozen=True)
class Gaps:
    shape: float

    def speed(self, rate, stationary=False):
        """Of the clock. In a stationary process the rate is that of events."""
        return rate * self.mean if stationary else self.fresh_speed(rate)

    def aged(self, count, time, age):
        """The chance that a gap lasts to the age `a`, and that the next `t` then hold `n` events.

        That is S(a + t) for n = 0, and otherwise ∫₀ᵗ f(a + u) P°(n − 1; t − u) du.
        """
        n, t, a = with_axis(count, time, age)
        integrand = self.pdf(a + t * NODES) * self.fresh(np.maximum(n - 1, 0), t * RESTS)
        return np.where(count == 0, self.sf(age + time), time * (integrand @ WEIGHTS))

    def stationary(self, count, time):
        """P(0) = ∫ₜ^∞ S(u) / μ du, and otherwise P(n) = ∫₀ᵗ S(u) / μ · P°(n − 1; t − u) du."""
        n, t = with_axis(count, time)
        integrand = self.sf(t * NODES) / self.mean * self.fresh(np.maximum(n - 1, 0), t * RESTS)
        return np.where(count == 0, self.stationary_sf(time), time * (integrand @ WEIGHTS))

    def draw_counts(self, rng, time):
        return count_gaps(lambda: self.draw(rng, np.shape(time)), np.asarray(time))


class Gamma(Gaps):
    """Gamma(a, 1) gaps, which are exponential at a = 1. `G` is the regularised incomplete gamma function."""

    @property
    def mean(self):
        return self.shape

    def fresh_speed(self, rate):
        return rate

    def pdf(self, gap):
        return np.exp(special.xlogy(self.shape - 1, gap) - gap - special.gammaln(self.shape))

    def sf(self, gap):
        return special.gammaincc(self.shape, gap)

    def stationary_sf(self, time):
        return special.gammaincc(self.shape + 1, time) - time / self.shape * self.sf(time)

    def fresh(self, count, time):
        """P°(n; t) = G(an, t) − G(an + a, t), from whichever tail is the smaller."""
        if self.shape == 1:
            return np.exp(special.xlogy(count, time) - time - special.gammaln(count + 1))
        this, following = self.shape * count, self.shape * (count + 1)
        lower = special.gammainc(this, time) - special.gammainc(following, time)
        upper = special.gammaincc(following, time) - special.gammaincc(this, time)
        return np.where(time < this, lower, upper)

    def draw(self, rng, size):
        return rng.gamma(self.shape, size=size)


class Weibull(Gaps):
    """S(y) = exp(−y^c)."""

    @property
    def mean(self):
        return special.gamma(1 + 1 / self.shape)

    def fresh_speed(self, rate):
        return rate ** (1 / self.shape)

    def pdf(self, gap):
        return self.shape * gap ** (self.shape - 1) * self.sf(gap)

    def sf(self, gap):
        return np.exp(-(gap**self.shape))

    def stationary_sf(self, time):
        return special.gammaincc(1 / self.shape, time**self.shape)

    def fresh(self, count, time):
        count, log_z = np.broadcast_arrays(count, self.shape * np.log(time))
        log_pmf = np.empty(count.shape)
        for n in range(count.max() + 1):
            log_pmf[count == n] = weibull_log_pmf(n, log_z[count == n], self.shape)
        return np.exp(log_pmf)

    def draw(self, rng, size):
        return rng.weibull(self.shape, size)


LOG_Z = np.concatenate([np.arange(-40, -12, 0.25), np.arange(-12, -6, 0.125), np.arange(-6, 9, 0.04)])


def weibull_log_pmf(count, log_z, shape):
    """log P°(n), which depends on the window through z = t^c. Below the grid P°(n) is in proportion to z^n."""
    if count == 0:
        return -np.exp(log_z)
    on_grid = np.clip(log_z, LOG_Z[0], LOG_Z[-1])
    return weibull_curve(count, shape)(on_grid) + count * np.minimum(log_z - on_grid, 0)


@cache
def weibull_curve(count, shape):
    """A spline through the convolution P°(n; z) = ∫₀¹ c z v^(c−1) exp(−z v^c) · P°(n − 1; z (1 − v)^c) dv, in logs."""
    nodes, rests, weights = tanh_sinh(0.05)
    log_z = LOG_Z[:, None]
    first_gap = np.log(shape) + log_z + (shape - 1) * np.log(nodes) - np.exp(log_z) * nodes**shape
    others = weibull_log_pmf(count - 1, log_z + shape * np.log(rests), shape)
    log_pmf = special.logsumexp(first_gap + others + np.log(weights), axis=1)
    return PPoly.from_spline(splrep(LOG_Z, log_pmf, k=5))


def gaps_of(family, params):
    if family in ("poisson", "negbin"):
        return Gamma(1.0)
    return {"gamma": Gamma, "weibull": Weibull, "weibull-gamma": Weibull}[family](params["shape"])


def rates(params, rows):
    """log λ = Intercept + β x."""
    return np.exp(params["Intercept"] + params["x"] * rows["x"].to_numpy())


def frailty_grid(params, step=0.125):
    """Values of u ~ Gamma(r, r) and their weights, by the trapezoid rule in log u. Without `r`, u is 1."""
    if "r" not in params:
        return np.ones(1), np.ones(1)
    frailty = np.exp(np.arange(-17, 3.6, step))
    return frailty, step * frailty * stats.gamma.pdf(frailty, params["r"], scale=1 / params["r"])


def draw_frailties(rng, params, size):
    return rng.gamma(params["r"], 1 / params["r"], size) if "r" in params else np.ones(size)


def frailty_table(frailty, posterior):
    """The mean and standard deviation of each unit's frailty, from its [unit, node] weights."""
    mean = posterior @ frailty
    return pd.DataFrame({"frailty": mean, "frailty_sd": np.sqrt(posterior @ frailty**2 - mean**2)})
