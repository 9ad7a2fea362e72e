"""What an analyst does with a new data set, as one process: python -m bench.analysis fertility|simulated"""

import sys
import warnings

import numpy as np
import pandas as pd

import jwc

from .tools import FERTILITY, count_events, data_file, require


def simulated() -> tuple[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.uniform(20, 70, 915), "income": rng.normal(size=915)})
    frame["region"] = rng.choice(list("NESW"), 915)
    rate = np.exp(0.2 + 0.01 * frame["age"] + 0.2 * frame["income"]) * rng.gamma(5, 1 / 5, 915)
    return "visits ~ age + region + income", frame.assign(visits=count_events(rng, rate.to_numpy(), 1.2))


def analyse(formula: str, frame: pd.DataFrame) -> None:
    fit = jwc.fit(formula, frame)
    print(fit.summary(), fit.predict(frame[:5]), fit.predict_interval(frame[:7]), fit.marginal_effects(), sep="\n")
    print(fit.residuals().std(), fit.goodness_of_fit(), fit.conf_int(method="profile", params=["shape"]), sep="\n")
    smaller = jwc.fit(formula.rpartition("+")[0], frame)
    robust = jwc.fit(formula, frame[:-40], cov_type="robust")
    print(fit.lr_test(smaller), robust.bse, jwc.compare(formula, frame), sep="\n")
    boot = fit.bootstrap(200)
    require(fit.converged and np.allclose(boot.bse, robust.bse, rtol=0.35), "bootstrap and robust errors should agree")
    for counts in (3, 5):
        print(jwc.WeibullCount(2.0, 1.3).pmf(np.arange(counts)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jwc.FitWarning)
    real = sys.argv[1] == "fertility"
    analyse(*((FERTILITY, pd.read_csv(data_file("fertility.csv"))) if real else simulated()))
