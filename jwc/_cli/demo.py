"""The paper's fertility counts under all five families."""

import numpy as np
import pandas as pd

import jwc
from jwc._progress import progress_bar
from jwc._results.report import Report, number

# The women with 0, 1, …, 11 children in the German Socio-Economic Panel of 1985, from Winkelmann (1995).
WOMEN = (76, 239, 483, 228, 118, 44, 30, 10, 8, 3, 3, 1)


def _by_both_methods(data: pd.DataFrame, by_table: "jwc.Fit") -> Report:
    by_series = jwc.fit("children ~ 1", data, "weibull", weights="women", method="series")
    fits = {"tables": by_table, "α series": by_series}
    table = pd.DataFrame(
        {name: [*fit.params, fit.llf] for name, fit in fits.items()}, [*by_table.params.index, "log-likelihood"]
    )
    apart = abs(table["tables"] - table["α series"]).max()
    verdict = f"The two methods {'agree' if apart < 1e-6 else 'DISAGREE'}: they differ by at most {apart:.0e}."
    return Report(
        "The paper's Weibull model, by jwc's tables and by the paper's α series", (table.map("{:.8f}".format), verdict)
    )


def run_demo(replicates: int) -> bool:
    data = pd.DataFrame({"children": range(len(WOMEN)), "women": WOMEN})
    print(
        f"Children of {sum(WOMEN):,} women (Winkelmann 1995).\n",
        flush=True,
    )
    comparison = jwc.compare("children ~ 1", data, weights="women")
    print(comparison, end="\n\n", flush=True)
    estimates, expected = [], {"observed": list(map(str, WOMEN))}
    with progress_bar("Families", len(comparison)) as advance:
        for family, result in comparison.fits.items():
            boot = result.bootstrap(replicates)
            ends = boot.conf_int()
            columns = {
                "estimate": result.params,
                "std err": result.bse,
                "bootstrap err": boot.bse,
                "[0.025": ends[0],
                "0.975]": ends[1],
            }
            table = pd.DataFrame(columns).map(number).assign(converged=f"{boot.converged.sum()}")
            estimates.append(table.rename(index=lambda name, family=family: f"{family}: {name}"))
            mass = result.predict(data[:1], "prob", counts=range(len(WOMEN) - 1)).to_numpy()[0]
            expected[family] = [f"{women:.1f}" for women in sum(WOMEN) * np.append(mass, 1 - mass.sum())]
            advance(1)
    children = pd.Index([*range(len(WOMEN) - 1), f"{len(WOMEN) - 1}+"], name="children")
    assert boot.diagnostics is not None
    print(
        Report(
            f"Estimates, with {replicates:,} bootstrap replicates and their percentile intervals. "
            f"The replicates ran on {boot.diagnostics.device}, {boot.diagnostics.batch} in each compiled vmap",
            (pd.concat(estimates),),
        )
    )
    print("", Report("Observed and expected women", (pd.DataFrame(expected, children),)), sep="\n")
    print("", _by_both_methods(data, comparison.fits["weibull"]), sep="\n")
    return bool(comparison["converged"].all())
