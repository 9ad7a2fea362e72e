"""How often 95% intervals cover the truth: python -m bench.coverage [DATA SETS]"""

import sys

import numpy as np
import pandas as pd

import jwc

from .tools import count_events

ROWS, REPLICATES = 250, 199
TRUTH = pd.Series({"x": 0.4, "shape": 1.5})


def intervals(seed: int) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, ROWS)
    data = {"x": x, "y": count_events(rng, np.exp(1 + TRUTH["x"] * x), TRUTH["shape"]), "id": np.arange(ROWS) // 2}
    fit = jwc.fit("y ~ x", data)
    boot = fit.bootstrap(REPLICATES, seed)
    return {
        "Wald": fit.conf_int(),
        "Wald, robust": jwc.fit("y ~ x", data, cov_type="robust").conf_int(),
        "Wald, cluster": jwc.fit("y ~ x", data, cluster="id").conf_int(),
        "profile": fit.conf_int(method="profile", params=list(TRUTH.index)),
        **{f"bootstrap, {method}": boot.conf_int(method=method) for method in ("percentile", "basic", "bca")},
        "parametric bootstrap, bca": fit.bootstrap(REPLICATES, seed, method="parametric").conf_int(method="bca"),
    }


def main(sets: int) -> None:
    covered = sum(
        pd.DataFrame(
            {
                name: (ends.loc[TRUTH.index, 0] < TRUTH) & (ends.loc[TRUTH.index, 1] > TRUTH)
                for name, ends in intervals(seed).items()
            }
        ).T.astype(int)
        for seed in range(sets)
    )
    print(covered / sets)
    print(
        f"{sets} data sets of {ROWS} rows; a right method's share has standard error {(0.95 * 0.05 / sets) ** 0.5:.3f}"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
