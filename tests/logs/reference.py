"""Simulated logs, and their likelihood one spell at a time. None of this shares code with jwc."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

SPELLS = {"groups": "id", "start": "start", "event": "status"}


@cache
def spells(units=30, shape=1.5, r=3.0, trend=1.3, step=None, seed=0):
    """Start, stop and status. x changes on days 10 and 25, and every third unit is not at risk from day 10 to 14."""
    rng, rows = np.random.default_rng(seed), []
    for unit in range(units):
        entry, frailty = float(rng.integers(5)), rng.gamma(r, 1 / r)
        left = rng.weibull(shape) / frailty ** (1 / shape)
        for begin, end in ((0, 10), (14 if unit % 3 == 0 else 10, 25), (25, 32)):
            x, at = round(rng.normal(), 1), float(begin)
            speed, opens = np.exp((-3.8 + 0.5 * x) / shape), at
            while (reached := (at**trend + left / speed) ** (1 / trend)) < end:
                stop = reached if step is None else np.ceil(reached / step) * step
                if stop > opens:
                    rows.append((unit, entry + opens, entry + stop, 1, x))
                at, opens, left = reached, stop, rng.weibull(shape) / frailty ** (1 / shape)
            left -= speed * (end**trend - at**trend)
            if opens < end:
                rows.append((unit, entry + opens, entry + end, 0, x))
    return pd.DataFrame(rows, columns=["id", "start", "stop", "status", "x"])


def renewals(units, shape, rate, until, seed=0, trend=1.0, r=np.inf):
    """Event times, of units that each start with an event at a moment of the first day."""
    rng = np.random.default_rng(seed)
    speed = (rate * (1 if r == np.inf else rng.gamma(r, 1 / r, (units, 1)))) ** (1 / shape) + np.zeros((units, 1))
    gaps = rng.weibull(shape, (units, int(60 + 3 * speed.max() * until**trend))) / speed
    times = rng.random((units, 1)) + np.column_stack([np.zeros(units), gaps.cumsum(axis=1)]) ** (1 / trend)
    assert (times[:, -1] > until).all()
    return pd.DataFrame({"id": np.nonzero(times < until)[0], "time": times[times < until]})


def _given_frailty(rows, params, family, frailty, step):
    shape, trend = params.get("shape", 1.0), params.get("trend", 1.0)
    gaps = stats.gamma(shape) if family == "gamma" else stats.weibull_min(shape)
    origin, so_far, first_step, total = rows[0][0], 0.0, None, 0.0

    def longer(length):
        return integrate.quad(lambda u: np.exp(-((length + first_step * u) ** shape)), 0, 1, epsabs=0)[0]

    for start, stop, status, x in rows:
        speed = (frailty * np.exp(params["Intercept"] + params["x"] * x)) ** (1 if family == "gamma" else 1 / shape)
        start, stop = start - origin, stop - origin
        so_far += speed * (stop**trend - start**trend)
        if step is not None:
            first_step = first_step or speed * ((start + step) ** trend - start**trend)
        if status and step is None:
            total += gaps.logpdf(so_far) + np.log(speed * trend * stop ** (trend - 1))
        elif status:
            last_step = speed * (stop**trend - (stop - step) ** trend)
            total += np.log((longer(max(so_far - last_step, 0)) - longer(so_far)) / longer(0))
        if status:
            so_far, first_step = 0.0, None
    return total + (0 if not so_far else gaps.logsf(so_far) if step is None else np.log(longer(so_far) / longer(0)))


def log_likelihoods(log, params, family, step=None):
    found = {}
    for unit, own in log.groupby("id"):
        rows = own[["start", "stop", "status", "x"]].to_numpy()
        if "r" not in params:
            found[unit] = _given_frailty(rows, params, family, 1.0, step)
            continue
        nodes, r = np.linspace(-9, 2.6, 40), params["r"]
        terms = [_given_frailty(rows, params, family, np.exp(w), step) for w in nodes]
        prior = stats.gamma(r, scale=1 / r).logpdf(np.exp(nodes)) + nodes
        found[unit] = special.logsumexp(terms + prior) + np.log(nodes[1] - nodes[0])
    return pd.Series(found)


def futures(fit, log, until, horizon, draws, seed=0):
    """[draw, unit, event]: the times of later events, as inf where there are no more. For Weibull gaps and "mbg"."""
    rng, found = np.random.default_rng(seed), []
    params = {"trend": 1.0, "r": 1e9, "shape": 1.0} | fit.params.to_dict()
    rate, shape, r, trend = np.exp(params["Intercept"]), params["shape"], params["r"], params["trend"]
    for _, own in log.groupby("id")["time"]:
        clock, end = (own.to_numpy() - own.min()) ** trend, until - own.min()
        x, whole, age = len(clock) - 1, rate * (np.diff(clock) ** shape).sum(), end**trend - clock[-1]
        frailty = rng.gamma(r + x, 1 / (r + whole + rate * age**shape), (draws, 1))
        hazards = rng.exponential(size=(draws, 120)) / (rate * frailty)
        hazards[:, 0] += age**shape
        times = (clock[-1] + np.cumsum(hazards ** (1 / shape), axis=1)) ** (1 / trend) - end
        if "dropout:a" in params:
            a, b = params["dropout:a"], params["dropout:b"]
            odds = a / (b + x) * ((r + whole + rate * age**shape) / (r + whole)) ** (r + x)
            events = rng.geometric(rng.beta(a, b + x + 1, draws)) * (rng.random(draws) < 1 / (1 + odds))
            times[np.arange(120) >= events[:, None]] = np.inf
        assert (times[:, -1] > horizon).mean() > 0.999
        found.append(times)
    return np.stack(found, axis=1)
