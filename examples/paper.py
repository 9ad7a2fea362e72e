"""The paper's two tables, with bootstrap errors: python examples/paper.py FILE [--replicates N]

FILE is Winkelmann's fertility data, with the number of children and the ten covariates below. After the tables, the
paper's α series is set beside the default method.
"""

import argparse

import numpy as np
import pandas as pd

import jwc

COVARIATES = (
    "german + years_school + voc_train + university + catholic + protestant + muslim + rural + year_birth + "
    "age_marriage"
)
FAMILIES = ("poisson", "negbin", "weibull", "weibull-gamma")


def column(formula: str, data: pd.DataFrame, family: str, replicates: int, method: str = "table") -> pd.Series:
    fit = jwc.fit(formula, data, family, method=method)
    boot = fit.bootstrap(replicates)
    cells = {name: f"{value:.3f} ({boot.bse[name]:.3f})" for name, value in fit.params.items()}
    if "r" in cells:
        # Replicates can have r = inf, and so r has an interval and no standard deviation.
        cells["r"], cells["r, 95% interval"] = (
            f"{fit.params['r']:.3f}",
            "{:.2f} to {:.2f}".format(*boot.conf_int().loc["r"]),
        )
    intercept = np.exp(fit.params["Intercept"]), np.exp(boot.params["Intercept"]).std()
    cells |= {"lambda": "{:.3f} ({:.3f})".format(*intercept), "log-likelihood": f"{fit.llf:.3f}"}
    return pd.Series(cells | {"replicates converged": str(boot.converged.sum())})


def show(title: str, columns: dict[str, pd.Series]) -> None:
    table = pd.DataFrame(columns).loc[max(columns.values(), key=len).index]
    print(title, table.fillna("").to_string(), sep="\n\n", end="\n\n", flush=True)


def side_by_side(data: pd.DataFrame, replicates: int) -> None:
    columns = {}
    for model, right in ((4, "1"), (5, COVARIATES)):
        columns[f"[{model}] table"] = column(f"children ~ {right}", data, "weibull", replicates)
        columns[f"[{model}] series"] = column(f"children ~ {right}", data, "weibull", replicates, "series")
    show("Models 4 and 5 by the default method and by the paper's series, with the same seed", columns)


def series_under_frailty(data: pd.DataFrame) -> None:
    fit = jwc.fit("children ~ 1", data, "weibull-gamma")
    rate, shape, r = np.exp(fit.params["Intercept"]), fit.params["shape"], fit.params["r"]
    print(f"The series under frailty. Model 6 has lambda = {rate:.3f}, shape = {shape:.3f} and r = {r:.3f}.")
    print("With a shape above 1 it diverges from lambda / r = 1, and is refused somewhat sooner.\n")
    for own in (rate / 8, rate / 4, rate / 2, rate):
        for method in ("table", "series"):
            try:
                answer = f"P(2) = {jwc.WeibullGammaCount(own, shape, r, method=method).pmf(2):.6f}"
            except ValueError as error:
                answer = f"refused: {error}"
            print(f"lambda / r = {own / r:.3f}, {method:>6}: {answer}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--replicates", type=int, default=200)
    options = parser.parse_args()
    data, replicates = pd.read_csv(options.file), options.replicates
    for first, title, right in ((0, "Table 1. Without covariates", "1"), (1, "Table 2. With covariates", COVARIATES)):
        names = {f"[{first + 2 * i}] {family}": family for i, family in enumerate(FAMILIES)} | {"gamma": "gamma"}
        columns = {name: column(f"children ~ {right}", data, family, replicates) for name, family in names.items()}
        show(f"{title}: estimates (errors from {replicates} bootstrap replicates)", columns)
    side_by_side(data, replicates)
    series_under_frailty(data)


if __name__ == "__main__":
    main()
