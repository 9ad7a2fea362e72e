"""Small data of each kind of unit, and their fits by the Python API."""

from functools import cache

import numpy as np
import pandas as pd

import jwc

UNTIL = "2024-09-30"
MIXED = "y ~ x + (1 + x || site)"


def log():
    """Purchases in no order. The labels 01 and 1 are two customers."""
    rng, parts = np.random.default_rng(0), []
    for number, label in enumerate(["01", *map(str, range(1, 60))]):
        gaps = rng.weibull(1.5, rng.geometric(0.15)) * 25 / rng.gamma(4, 0.25)
        dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.ceil(gaps.cumsum()), "D")
        parts.append(pd.DataFrame({"customer": label, "date": dates, "channel": ["shop", "web"][number % 2]}))
    return pd.concat(parts).sample(frac=1, random_state=0, ignore_index=True).assign(last=pd.Timestamp(UNTIL))


def weeks():
    """Four adjacent weeks of each machine's failures."""
    rng, starts = np.random.default_rng(1), pd.date_range("2024-01-01", periods=4, freq="7D")
    counts = [np.histogram(rng.weibull(2.0, 20).cumsum(), range(5))[0] for _ in range(25)]
    machines = np.repeat([f"{number:02}" for number in range(25)], 4)
    return pd.DataFrame({"machine": machines, "week": np.tile(starts, 25), "y": np.ravel(counts)}).assign(
        x=rng.normal(size=100).round(2)
    )


def sites():
    """The labels 1.1 and 1.10 are two sites. Half of the sites have a far higher rate."""
    rng, site = np.random.default_rng(2), np.arange(160) % 16
    x, labels = rng.normal(size=160).round(2), np.array([f"1.{number}" for number in range(1, 17)])
    y = rng.poisson(np.exp(1.5 * (site % 3 == 0) + (0.3 + 0.4 * rng.normal(size=16)[site]) * x))
    return pd.DataFrame({"site": labels[site], "x": x, "y": y, "waited": rng.uniform(0, 1, 160).round(2)})


@cache
def fitted(kind):
    if kind == "events":
        options = {"groups": "customer", "until": UNTIL, "time_unit": "W", "dropout": "mbg"}
        return jwc.fit_events("date ~ channel", log(), "weibull", **options)
    if kind == "sequence":
        return jwc.fit("y ~ x", weeks(), "weibull", groups="machine", window_start="week", time_unit="W")
    if kind == "classes":
        return jwc.fit("y ~ x", sites(), "poisson", groups="site", classes=2, shared="x")
    return jwc.fit(MIXED, sites(), "poisson", nodes=1) if kind == "mixed" else jwc.fit("y ~ x", sites(), age="waited")
