"""Next year's purchases of each customer, with and without regular gaps: python examples/purchases.py FILE [PICTURE]

FILE has a row for each purchase of 2006 and 2007, with the columns customer and date. 2006 is fitted, and the next 52
weeks are forecast. With negbin that is the MBG/NBD model. The plot goes to PICTURE, by default purchases.png.

The dates have no time of day, which would make purchases look more regular than they are. `resolution` allows for that.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

import jwc

UNTIL = pd.Timestamp("2006-12-31")
WEEKS = 52
FAMILIES = "negbin", "weibull-gamma"
MOST_REPEATS = 15  # customers with more are drawn as one group


def fit(log: pd.DataFrame, family: str) -> jwc.Fit:
    options = {"groups": "customer", "until": UNTIL, "time_unit": "W", "resolution": "D", "dropout": "mbg"}
    return jwc.fit_events("date ~ 1", log, family, **options)


def draw(forecasts: pd.DataFrame, actual: pd.Series, repeats: pd.Series, path: str) -> None:
    figure, (each, grouped) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    groups = repeats.clip(upper=MOST_REPEATS)
    for family, forecast in forecasts.items():
        each.plot(actual, forecast, ".", markersize=4, alpha=0.5, label=family)
        grouped.plot(forecast.groupby(groups).mean(), label=family)
    each.axline((0, 0), slope=1, color="black", linewidth=0.8)
    each.set(title="Each customer", xlabel=f"actual purchases in the next {WEEKS} weeks", ylabel="forecast")
    grouped.plot(actual.groupby(groups).mean(), "o", color="black", label="actual")
    grouped.set(title="Customers with like histories", ylabel=f"mean purchases in the next {WEEKS} weeks")
    grouped.set_xlabel(f"repeat purchases so far (the last is {MOST_REPEATS} or more)")
    for ax in (each, grouped):
        ax.legend(frameon=False)
    figure.savefig(path, dpi=150)
    plt.close(figure)


def main(path: str, picture: str = "purchases.png") -> None:
    log = pd.read_csv(path, parse_dates=["date"])
    fits = {family: fit(log, family) for family in FAMILIES}
    held_out = {family: model.holdout(log, until=UNTIL + pd.Timedelta(weeks=WEEKS)) for family, model in fits.items()}
    forecasts = pd.DataFrame({family: table["forecast"] for family, table in held_out.items()})
    repeats, actual = (held_out[FAMILIES[0]][name] for name in ("events", "actual"))
    print(f"{len(actual):,} customers made {actual.sum():,} purchases in the {WEEKS} weeks after {UNTIL:%Y-%m-%d}.\n")
    table = {
        "log-likelihood": pd.Series({family: model.llf for family, model in fits.items()}).round(2),
        "forecast": forecasts.sum().round().astype(int),
        "mean absolute error": forecasts.sub(actual, axis=0).abs().mean().map("{:.3f}".format),
    }
    print(pd.DataFrame(table).to_string())
    draw(forecasts, actual, repeats, picture)
    print(f"\nThe plot is in {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (2, 3) else sys.exit(__doc__)
