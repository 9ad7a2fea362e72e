"""The paper's two tables, with bootstrap errors: python examples/paper.py FILE [--replicates N]

FILE is Winkelmann's fertility data, with the number of children and the ten covariates below.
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


def column(formula: str, data: pd.DataFrame, family: str, replicates: int) -> pd.Series:
    fit = jwc.fit(formula, data, family)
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


if __name__ == "__main__":
    main()
