"""Residuals, and observed against expected frequencies."""

import numpy as np
import pandas as pd

from jwc._checks import require_choice, require_whole

from .margins import Margins


def residuals(margins: Margins, kind: str, seed: int) -> np.ndarray:
    require_choice("kind", kind, ("pearson", "quantile", "response"))
    count = margins.rows.columns["count"]
    censored = margins.rows.columns.get("censored", 0 * count) > 0
    if kind != "quantile":
        residual = np.where(censored, np.nan, count - margins.at("mean")[0])
        return residual if kind == "response" else np.where(residual == 0, 0, residual / np.sqrt(margins.at("var")[0]))
    from scipy.special import ndtri

    share = np.random.default_rng(require_whole("seed", seed, 0)).random(len(count))
    reach = margins.at("reach", count)[0]
    mass = np.where(censored, reach, margins.at("prob", count)[0])
    # Each half of the scale is reached from its own tail, so that far outliers keep finite residuals.
    above, low = reach - share * mass, reach > 1 - 1e-4
    result = -ndtri(np.clip(above, 0, 1))
    if low.any():
        before = np.where(count[low] > 0, margins[low].at("cdf", np.maximum(count[low] - 1, 0))[0], 0)
        result[low] = np.where(above[low] > 0.5, ndtri(before + (share * mass)[low]), result[low])
    return result


def last_cell(margins: Margins, max_count: int | None) -> int:
    columns, cap = margins.rows.columns, margins.record.recipe.roles["censored"]
    top = margins.record.max_count if max_count is None else require_whole("max_count", max_count, 1)
    top = min(top, margins.record.recipe.model.max_count or top)
    if isinstance(cap, float):
        return min(top, int(cap))
    # Above the least censored count, nobody knows which cell a row is in.
    return top if cap is None else int(columns["count"][columns["censored"] > 0].min(initial=top))


def frequencies(margins: Margins, max_count: int | None) -> pd.DataFrame:
    top, columns = last_cell(margins, max_count), margins.rows.columns
    observed = np.bincount(np.minimum(columns["count"], top).astype(int), columns["weight"], minlength=top + 1)
    expected = sum(
        part.rows.columns["weight"] @ block[0] for part, block in margins.grid("prob", np.arange(float(top)))
    )
    rest = columns["weight"] @ margins.at("reach", np.full(len(margins), float(top)))[0]
    table = pd.DataFrame({"observed": observed, "expected": np.append(expected, rest)}).rename_axis("count")
    table *= len(margins) / columns["weight"].sum() if margins.record.weight_type == "sampling" else 1
    return table.iloc[min(margins.record.recipe.model.min_count, top) :]
