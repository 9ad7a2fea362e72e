"""Refusing expressions whose value in one row depends on the others, and so would change at prediction."""

import ast
from collections.abc import Callable

import numpy as np
import pandas as pd

from . import language

_SUMMARIES = """mean median std var sum prod min max amin amax ptp average quantile percentile nanmean nanmedian nanstd
    nanvar nansum nanmin nanmax cumsum cumprod cummax cummin diff shift roll rolling expanding ewm rank sort argsort
    pct_change groupby value_counts qcut"""


def refuse_summaries(label: str, tree: ast.expr) -> None:
    """Refuse the well-known summaries by name, since on particular data they may pass for functions of one row."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and language.columns_in(node):
            summary = isinstance(node.func, ast.Attribute) and node.func.attr in _SUMMARIES.split()
            # With an axis, the summary may run across columns.
            if language.callee(node) == "lag" or (summary and all(item.arg != "axis" for item in node.keywords)):
                raise _refusal(label)


def probe(label: str, evaluate: Callable[[pd.DataFrame], pd.Series | pd.DataFrame], frame: pd.DataFrame) -> None:
    """Refuse the user's own code unless it gives the same values on parts of `frame` as on the whole."""
    whole = evaluate(frame).to_numpy()
    count = len(frame)
    singles = {0, count // 2, count - 1}
    # Clipping at a quantile shows only in the extreme rows.
    for _, series in frame.select_dtypes("number").items():
        singles |= {int(series.argmin()), int(series.argmax())}
    for rows in (np.arange(count - 1, -1, -2)[:1000], *([i] for i in sorted(singles))):
        try:
            part = evaluate(frame.iloc[rows]).to_numpy()
        except ValueError as error:
            raise _refusal(label) from error
        if not _same(part, whole[rows]):
            raise _refusal(label)


def _same(part: np.ndarray, expected: np.ndarray) -> bool:
    if part.shape != expected.shape:
        return False
    if part.dtype.kind == expected.dtype.kind == "f":
        # Vector and scalar loops may round differently.
        return np.allclose(part, expected, rtol=np.finfo(part.dtype).eps ** 0.75, atol=0, equal_nan=True)
    return pd.DataFrame(part, dtype=object).equals(pd.DataFrame(expected, dtype=object))


def _refusal(label: str) -> ValueError:
    return ValueError(
        f"The term {label} depends on the other rows, so it would give different values at prediction. Use center(x) "
        "or scale(x), which remember what they learn, or compute it as a column of the data."
    )
