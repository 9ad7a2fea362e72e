"""Other packages' Weibull count models, where they are installed."""

import shutil
import subprocess
from collections.abc import Iterator

import numpy as np
import pandas as pd

import jwc
from examples import football as example

from .tools import FERTILITY, Line, Skipped, data_file, new_rows, race, require

_COUNTR = """
if (!requireNamespace("Countr", quietly = TRUE)) quit(status = 9)
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[1])
seconds <- system.time({
  quiet <- Countr::renewal.control(trace = 0)
  fit <- Countr::renewalCount(as.formula(arguments[2]), rows, dist = "weibull", control = quiet)
  errors <- sqrt(diag(vcov(fit)))
})[["elapsed"]]
cat("\\n", seconds, format(as.numeric(logLik(fit)), digits = 12), as.character(packageVersion("Countr")), "\\n")
"""


def countr() -> Iterator[Line]:
    file = data_file("fertility.csv")
    command = ["Rscript", "-", str(file), FERTILITY]
    run = subprocess.run(command, input=_COUNTR, stdout=subprocess.PIPE, text=True) if shutil.which("Rscript") else None
    if run is None or run.returncode == 9:
        raise Skipped("R or Countr is not installed")
    run.check_returncode()
    seconds, llf, version = run.stdout.split()[-3:]
    frame = pd.read_csv(file)
    require(abs(jwc.fit(FERTILITY, frame).llf - float(llf)) < 1e-2, f"Countr's log-likelihood is {llf}")
    (ours,) = race(new_rows(frame), lambda rows: jwc.fit(FERTILITY, rows).bse, repeats=15)
    yield Line("fertility, `weibull`", ours, f"Countr {version}", float(seconds), 0.001)


def football() -> Iterator[Line]:
    matches = pd.read_csv(data_file("football.csv"), parse_dates=["date"])
    try:
        from penaltyblog.models import WeibullCopulaGoalsModel
    except ImportError:
        raise Skipped("penaltyblog is not installed") from None
    past, future = example.split(matches)
    models = {}

    def theirs(rows: pd.DataFrame) -> None:
        columns = (rows[name].to_numpy(copy=True) for name in ("home_goals", "away_goals", "home", "away"))
        models["theirs"] = WeibullCopulaGoalsModel(*columns, weights=example.decay(rows).to_numpy(copy=True))
        models["theirs"].fit()

    times = race(new_rows(past), lambda rows: models.update(ours=example.fit(rows)), theirs, repeats=3)
    require(models["ours"].converged, "the fit should converge")
    chances = [
        models["theirs"].predict(*teams).home_draw_away for teams in zip(future["home"], future["away"], strict=True)
    ]
    losses = (
        example.log_loss(np.asarray(table), future) for table in (example.outcomes(models["ours"], future), chances)
    )
    note = "next-season log loss {:.4f} against {:.4f}".format(*losses)
    yield Line(f"football, {len(past):,} matches, Weibull pairs", times[0], "penaltyblog", times[1], 0.1, note)


CASES = {"countr": countr, "football": football}
