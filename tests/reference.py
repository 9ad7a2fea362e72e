"""Slow, obvious references that share no code with jwc."""

import math

import numpy as np
from flint import arb, arb_poly, arb_series, ctx
from scipy import integrate, special, stats


def weibull_terms(count, shape, terms):
    """The coefficients of z^j in the paper's series, in ball arithmetic at the current precision."""
    ctx.cap = terms
    gammas = [(arb(shape) * j + 1).gamma() for j in range(terms)]
    first = arb_series([gamma / arb(j + 1).gamma() for j, gamma in enumerate(gammas)])
    alpha = (first * (first - 1) ** count if count else first).coeffs()
    return [(-1) ** (j + count) * alpha[j] / gammas[j] for j in range(terms)]


def weibull_logpmf(count, rate, shape, r=None):
    """The series, with terms and precision raised until it is right to 20 digits. With r it may diverge, and raise."""
    for terms in (count + 60, count + 200, count + 500, count + 1200):
        with ctx.workprec(200 + terms * (4 + 2 * math.ceil(shape))):
            parts, power = [], arb(1)
            for j, coefficient in enumerate(weibull_terms(count, shape, terms)):
                parts.append(coefficient * power)
                power *= arb(rate) * (1 if r is None else (arb(r) + j) / arb(r))
            total = sum(parts)
            if total > 0 and abs(parts[-1]) < total * arb("1e-20") and total.rel_accuracy_bits() > 70:
                return float(total.log())
    raise ArithmeticError("the series has not converged")


def weibull_gamma_logpmf(counts, rate, shape, r):
    """The series at each frailty, under adaptive quadrature. It converges where the series with r does not."""
    frailty = stats.gamma(r, scale=1 / r)
    top, results = frailty.isf(1e-16), []
    terms = int(4 * rate * top) + 100
    with ctx.workprec(8 * terms):
        for count in counts:
            series = arb_poly(weibull_terms(int(count), shape, terms))

            def integrand(u, series=series):
                return float(series(arb(rate * u))) * frailty.pdf(u)

            results.append(math.log(integrate.quad(integrand, 0, top, epsabs=0, epsrel=1e-11, limit=200)[0]))
    return np.array(results)


def over_frailty(function, r, lo=-40.0, hi=None):
    """E[function(log u)] for u ~ Gamma(r, r), by a fine trapezoid rule. `function` takes and gives logarithms."""
    w = np.linspace(lo, hi or math.log1p(90 / r + 12 / r**0.5), 20001)
    density = r * (w - np.expm1(w)) + r * math.log(r) - r - math.lgamma(r)
    return special.logsumexp(np.asarray(function(w)) + density) + math.log(w[1] - w[0])


def count_gaps(draw_gaps, window):
    """Simulated counts: `draw_gaps()` gives one more gap for every window."""
    elapsed, count = draw_gaps(), np.zeros(np.shape(window), int)
    while (elapsed <= window).any():
        count += elapsed <= window
        elapsed = elapsed + draw_gaps()
    return count


def weibull_counts(rng, rate, shape, time=1.0):
    rate = np.asarray(rate, float)
    return count_gaps(
        lambda: (rng.exponential(size=rate.shape) / rate) ** (1 / shape), np.broadcast_to(time, rate.shape)
    )


def one_event(density, survival, time):
    """P(N = 1), by adaptive quadrature."""
    return integrate.quad(lambda y: density(y) * survival(time - y), 0, time, epsabs=0, epsrel=1e-11, limit=200)[0]


def error(got, exact):
    got, exact = np.asarray(got, float), np.asarray(exact, float)
    return np.max(abs(got - exact) / np.maximum(1, abs(exact)))


def slope(function, x, step=1e-4):
    """A fourth-order central difference."""
    return (8 * (function(x + step) - function(x - step)) - function(x + 2 * step) + function(x - 2 * step)) / (
        12 * step
    )
