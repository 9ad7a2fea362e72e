"""Football scores as a pair of Weibull counts: python examples/football.py FILE

FILE has the columns season, date, home, away, home_goals and away_goals. All seasons but the last are fitted, and the
last is predicted.
"""

import sys

import numpy as np
import pandas as pd

import jwc

HALF_LIFE = 365  # days
MOST_GOALS = 15


def split(matches: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The past, and the last season's matches between teams that have one."""
    last = matches["season"] == matches["season"].max()
    known = matches.loc[~last, "home"]
    return matches[~last], matches[last & matches["home"].isin(known) & matches["away"].isin(known)]


def decay(matches: pd.DataFrame) -> pd.Series:
    return 0.5 ** ((matches["date"].max() - matches["date"]).dt.days / HALF_LIFE)


def sides(matches: pd.DataFrame) -> pd.DataFrame:
    """Two rows for each match, the home side's first."""
    home = {"attack": matches["home"], "defence": matches["away"], "at_home": 1, "goals": matches["home_goals"]}
    away = {"attack": matches["away"], "defence": matches["home"], "at_home": 0, "goals": matches["away_goals"]}
    return pd.concat([pd.DataFrame(side).assign(match=matches.index, weight=decay(matches)) for side in (home, away)])


def fit(matches: pd.DataFrame) -> jwc.Fit:
    return jwc.fit("goals ~ at_home + attack + defence", sides(matches), "weibull", weights="weight", pairs="match")


def outcomes(model: jwc.Fit, matches: pd.DataFrame) -> pd.DataFrame:
    grids = model.predict_joint(sides(matches), MOST_GOALS).to_numpy().reshape(len(matches), MOST_GOALS + 1, -1)
    chances = {"win": np.tril(grids, -1), "draw": grids * np.eye(MOST_GOALS + 1), "loss": np.triu(grids, 1)}
    return pd.DataFrame({name: part.sum(axis=(1, 2)) for name, part in chances.items()}, matches.index)


def log_loss(chances: np.ndarray, matches: pd.DataFrame) -> float:
    result = 1 - np.sign(matches["home_goals"] - matches["away_goals"])
    return float(-np.log(chances[np.arange(len(matches)), result]).mean())


def main(path: str) -> None:
    past, future = split(pd.read_csv(path, parse_dates=["date"]))
    model = fit(past)
    table = pd.DataFrame({"estimate": model.params, "std err": model.bse})
    print(table.loc[["at_home", "shape", "dependence"]].round(3), end="\n\n")
    home, away = future.iloc[0][["home", "away"]]
    grid = model.predict_joint(sides(future[:1]), 5).droplevel("pair").rename_axis(index=home, columns=away)
    print(grid.round(3), end="\n\n")
    chances = outcomes(model, future)
    print(future[["home", "away"]].join(chances).head().round(3).to_string(index=False), end="\n\n")
    print(f"Log loss over {len(future)} matches of the next season: {log_loss(chances.to_numpy(), future):.4f}")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
