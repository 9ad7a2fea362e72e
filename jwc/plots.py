"""Plots of fits and bootstraps. Each draws on the axes given, or on new ones, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("jwc.plots needs matplotlib: install jwc with its `plot` extra") from error

from ._api.fit import Fit
from ._distributions.counts import Poisson, WeibullCount
from ._inference.bootstrap import Bootstrap
from ._prediction import residuals as diagnostics
from ._prediction.hazard import hazards
from ._programs.host import hosted
from ._text import printable

__all__ = ["bootstrap", "hazard", "paper_figures", "qq", "rootogram"]

_DATA, _MODEL = "#9db4cc", "#b3402a"


def _axes(ax: Axes | None) -> Axes:
    ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(label: object) -> str:
    return printable(str(label)).replace("$", r"\$")


def rootogram(fit: Fit, max_count: int | None = None, ax: Axes | None = None) -> Axes:
    """Observed frequencies hung from the expected ones, on a square-root scale. Bars end at 0 where the model fits."""
    ax, table = _axes(ax), fit.frequencies(max_count)
    observed, expected = np.sqrt(table["observed"]), np.sqrt(table["expected"])
    ax.bar(table.index, observed, bottom=expected - observed, color=_DATA, label="observed")
    ax.plot(table.index, expected, "o-" if len(table) <= 40 else "-", color=_MODEL, markersize=4, label="expected")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    name = _text(fit._record.recipe.response)
    ax.set(xlabel=f"{name} (the last bar is {table.index[-1]} or more)", ylabel="√frequency", title=_text(fit.family))
    ax.legend(frameon=False)
    return ax


@hosted
def qq(fit: Fit, seed: int = 0, ax: Axes | None = None) -> Axes:
    """Randomised quantile residuals against the normal. A row of weight 3 is drawn as three rows."""
    ax = _axes(ax)
    margins = fit._own("a QQ plot")[0]
    weights = margins.rows.columns["weight"]
    copies = np.repeat(np.arange(len(weights)), np.ceil(weights * min(1, 1e5 / weights.sum())).astype(int))
    residuals, weights = (
        diagnostics.residuals(margins[copies], "quantile", seed),
        (weights / np.bincount(copies))[copies],
    )
    order = np.argsort(residuals)
    levels = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    ax.axline((0, 0), slope=1, color=_MODEL, linewidth=1)
    ax.plot(ndtri(levels), residuals[order], ".", color="#35597d", markersize=3, rasterized=len(levels) > 5000)
    ax.set(xlabel="normal quantile", ylabel="quantile residual", title=_text(fit.family))
    return ax


@hosted
def hazard(fit: Fit, data: Any = None, ax: Axes | None = None) -> Axes:
    """The hazard of the next event at frailty 1, for each row of `data`, or at the fit's mean linear predictors."""
    ax = _axes(ax)
    margins, frame = fit._margins(data, None, None)
    gaps, curves = hazards(margins, average=data is None)
    for label, curve in zip(frame.index, curves, strict=False):
        ax.plot(gaps, curve, **({"color": _MODEL} if data is None else {"label": _text(label)}))  # type: ignore[arg-type]
    ax.set(xlabel="time since the last event", ylabel="hazard", title=_text(fit.family), xlim=(0, None), ylim=(0, None))
    if 1 < len(curves) <= 10:
        ax.legend(frameon=False)
    return ax


def bootstrap(boot: Bootstrap, params: Sequence[str] | None = None) -> Figure:
    """A histogram of each parameter's replicates, with its estimate and its 95% percentile interval."""
    names = list(boot.params.dropna(axis=1, how="all") if params is None else np.atleast_1d(params))
    ends, estimates = boot.conf_int(), boot._record.params
    columns = min(len(names), 4)
    rows = -(-len(names) // columns)
    figure = plt.figure(figsize=(3 * columns, 2.3 * rows), layout="constrained")
    for place, name in enumerate(names, 1):
        ax, values = _axes(figure.add_subplot(rows, columns, place)), boot.params[name].dropna().to_numpy()
        marks = np.array([estimates[name], *ends.loc[name]])
        # r can be infinite or huge, and its reciprocal is the frailty's variance.
        inverted = name in ("r", "k") and name in [part.name for part in boot._record.recipe.parts()]
        ax.hist(1 / values if inverted else values, bins=30, color=_DATA)
        for mark, style in zip(1 / marks if inverted else marks, ("-", ":", ":"), strict=True):
            ax.axvline(mark, color=_MODEL, linestyle=style)
        ax.set(xlabel=_text(f"1 / {name}" if inverted else name), yticks=[])
    return figure


@hosted
def paper_figures() -> Figure:
    """The paper's two figures: Weibull counts with a mean near 2, under- and overdispersed, beside the Poisson."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    counts = np.arange(11)
    for ax, (rate, shape) in zip(axes, ((2.93, 1.5), (1.39, 0.5)), strict=True):
        law = WeibullCount(rate, shape)
        _axes(ax).bar(counts - 0.2, law.pmf(counts), 0.4, color=_MODEL, label=f"Weibull, variance {law.var():.2f}")
        ax.bar(counts + 0.2, Poisson(2.0).pmf(counts), 0.4, color=_DATA, label="Poisson, variance 2")
        ax.set(xlabel="count", xticks=counts, title=f"shape {shape}, rate {rate}")
        ax.legend(frameon=False)
    axes[0].set_ylabel("probability")
    return figure
