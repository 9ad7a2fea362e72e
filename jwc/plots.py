"""Plots of fits and bootstraps. Each draws on the axes given, or on new ones, and returns them."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtr, ndtri

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.dates import ConciseDateFormatter
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
except ImportError as error:
    raise ImportError("jwc.plots needs matplotlib: install jwc with its `plot` extra") from error

from ._api.fit import Fit
from ._api.histories import history_of
from ._checks import normal_quantile, warn
from ._data.array_design import ArrayDesign
from ._distributions.counts import Poisson, WeibullCount
from ._formulas.levels import as_level
from ._formulas.messages import unknown
from ._inference.bootstrap import Bootstrap
from ._prediction import residuals as diagnostics
from ._prediction.conditional import given_draw
from ._prediction.hazard import hazards
from ._prediction.log_residuals import cumulative_counts, gap_residuals
from ._prediction.new_data import new_rows
from ._prediction.typical import absorbed_columns, kinds_of, points_along, typical_row
from ._programs.host import hosted
from ._results.record import Record
from ._results.summary import model_name
from ._text import printable

__all__ = [
    "bootstrap",
    "cumulative",
    "effect",
    "hazard",
    "means",
    "paper_figures",
    "qq",
    "random_effects",
    "ratios",
    "rootogram",
]

_DATA, _POINTS, _MODEL = "#9db4cc", "#35597d", "#b3402a"
_CURVE = 200  # points in a curve
_MOST_COPIES = 1e5  # of weighted rows, in a QQ plot
_MOST_HELD = 12  # values named under an effect plot
_MOST_NAMED = 40  # levels, in a plot of random effects
_DASHES = "-", "--", ":", "-."


def _axes(ax: Axes | None, height: float = 3.8) -> Axes:
    ax = plt.subplots(figsize=(5.5, height), layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(label: object) -> str:
    return printable(str(label)).replace("$", r"\$")


def _title(record: Record) -> str:
    return _text(model_name(record.recipe.model)) + ("" if record.converged else " (not converged)")


def _caption(ax: Axes, words: str) -> None:
    """Under the label of the x axis, where it hides no data."""
    width = max(30, int(16 * ax.bbox.width / ax.figure.dpi))
    place: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points", "ha": "center", "va": "top"}
    ax.annotate(textwrap.fill(_text(words), width), (0.5, 0), (0, -5), fontsize=8, color="0.3", **place)


def _require_counts(fit: Fit, plot: str) -> None:
    if fit._record.recipe.model.events:
        raise ValueError(
            f"{plot} needs counts in windows, and this fit is of a log of events: draw qq, cumulative, hazard or ratios"
        )


def rootogram(fit: Fit, max_count: int | None = None, ax: Axes | None = None) -> Axes:
    """Observed frequencies hung from the expected ones, on a square-root scale. Bars end at 0 where the model fits."""
    _require_counts(fit, "a rootogram")
    table, ax = fit.frequencies(max_count), _axes(ax)
    observed, expected = np.sqrt(table["observed"]), np.sqrt(table["expected"])
    # Bars would pin the limit of the axis to their lowest end. This must come before anything that reads the limits.
    ax.use_sticky_edges = False
    ax.bar(table.index, observed, bottom=expected - observed, color=_DATA, label="observed")
    ax.plot(table.index, expected, "o-" if len(table) <= 40 else "-", color=_MODEL, markersize=4, label="expected")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    name = _text(fit._record.recipe.response)
    ax.set(xlabel=f"{name} (the last bar is {table.index[-1]} or more)", ylabel="√frequency", title=_title(fit._record))
    ax.legend(frameon=False)
    return ax


def _residuals(fit: Fit, seed: int, conditional: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The points of a QQ plot; the weight of each row or gap; the one that each point is of; and the rows left out."""
    if fit._record.recipe.model.events:
        rows = fit._fitted.rows("a QQ plot").rows
        unit, _, scores = gap_residuals(fit._record, rows, np.random.default_rng(seed))
        return scores, rows.last_of_members().columns["weight"][unit], np.arange(len(unit)), 0
    margins = fit._own("a QQ plot")[0]
    # An infinite effect makes a count certain, so its residual would be pure noise, and hide a bad fit.
    aside = np.isinf(margins.predictors["rate"])
    margins = margins[~aside]
    weights = margins.rows.columns["weight"]
    repeats = np.ceil(weights * min(1, _MOST_COPIES / weights.sum())).astype(int)
    copies = np.repeat(np.arange(len(weights)), 1 if fit.weight_type == "sampling" else repeats)
    margins = margins[copies]
    if conditional:
        margins = given_draw(margins, fit._fitted.rows("a QQ plot"), np.flatnonzero(~aside)[copies], seed)
    return diagnostics.residuals(margins, "quantile", seed), weights, copies, int(aside.sum())


@hosted
def qq(fit: Fit, seed: int = 0, ax: Axes | None = None, conditional: bool = False) -> Axes:
    """Randomised quantile residuals against the normal, with a pointwise 95% band for independent rows.

    A row of frequency 3 is drawn as three rows. Under sampling weights each row is drawn once, and the band is that of
    the effective number of rows. The rows of absorbed levels that were set aside are left out. A log has a point for
    each gap. `conditional` is as in `Fit.residuals`, and makes the band right for random effects and panels too.
    """
    residuals, weights, copies, aside = _residuals(fit, seed, conditional)
    order = np.argsort(residuals)
    shares = (weights / np.bincount(copies) / weights.sum())[copies][order]
    normal = ndtri(np.cumsum(shares) - shares / 2)
    # The k-th of n sorted uniforms is Beta(k, n + 1 − k), and is drawn at (k − ½) / n. Unequal shares lower n (Kish).
    size, along = 1 / (shares @ shares), np.linspace(normal[0], normal[-1], _CURVE)
    rank = size * ndtr(along) + 0.5
    lower, upper = ndtri(betaincinv(rank, size + 1 - rank, [[0.025], [0.975]]))
    ax = _axes(ax)
    ax.fill_between(along, lower, upper, color=_DATA, alpha=0.5, linewidth=0, label="95% pointwise band")
    ax.axline((0, 0), slope=1, color=_MODEL, linewidth=1)
    ax.plot(normal, residuals[order], ".", color=_POINTS, markersize=3, rasterized=len(normal) > 5000)
    ax.set(xlabel="normal quantile", ylabel="quantile residual", title=_title(fit._record))
    ax.legend(frameon=False, loc="upper left")
    if aside:
        _caption(ax, f"Left out: {aside:,} rows of absorbed levels that were set aside.")
    return ax


@hosted
def cumulative(fit: Fit, log: Any = None, until: Any = None, ax: Axes | None = None) -> Axes:
    """The mean cumulative count of a unit's events against the time since its start, observed and fitted.

    The fitted curve is that of logs simulated for the same units and times at risk. A `log` that goes on after the
    fit's, to `until`, shows the holdout too.
    """
    record, model = fit._record, fit._record.recipe.model
    if not model.events:
        raise ValueError("a cumulative count needs a log of events, and this fit is of counts: draw its rootogram")
    rows = history_of(fit._fitted, log, "a cumulative count", until).rows
    times = np.linspace(0, rows.columns["stop"].max(), 3 * _CURVE)
    if model.resolution is not None:
        times = np.unique(np.round(times / model.resolution)) * model.resolution
    observed, fitted = cumulative_counts(record, rows, times * (1 + 1e-9))
    ax = _axes(ax)
    ax.step(times, observed, where="post", color=_POINTS, label="observed")
    ax.plot(times, fitted, color=_MODEL, label="fitted")
    if log is not None and fit._fitted.training is not None:
        ends = fit._fitted.training.rows.last_of_members().columns["stop"]
        if ends.max() < times[-1]:
            ax.axvspan(ends.max(), times[-1], color=_DATA, alpha=0.25, linewidth=0, label="held out for all units")
    unit = f" ({model.time_unit})" if model.time_unit else ""
    ax.set(xlabel=f"time since the unit's start{unit}", ylabel="mean cumulative count", title=_title(record))
    ax.set(xlim=(0, times[-1]), ylim=(0, None))
    ax.legend(frameon=False, loc="upper left")
    return ax


@hosted
def hazard(fit: Fit, data: Any = None, ax: Axes | None = None) -> Axes:
    """The hazard of the next event at frailty 1, for each row of `data`, or at the fit's mean linear predictors.

    Each latent class has its own curve, and random effects are 0.
    """
    record, model = fit._record, fit._record.recipe.model
    if data is None:
        rows, names = fit._fitted.rows("a call without data").rows, [""]
    else:
        rows, frame = new_rows(record, data, None, None, age=0)
        names = [_text(label) for label in frame.index]
    gaps, curves = hazards(record, rows, average=data is None)
    ax = _axes(ax)
    for number, (share, own) in enumerate(zip(fit.shares, curves, strict=True)):
        for place, (name, curve) in enumerate(zip(names, own, strict=True)):
            style: dict[str, Any] = {"color": _MODEL} if data is None else {"label": name}
            if model.classes > 1:
                label = f"class {number + 1} ({share:.0%})" if data is None else f"{name}, class {number + 1}"
                color = f"C{number if data is None else place}"
                style = {"label": label, "color": color, "linestyle": _DASHES[number % len(_DASHES)]}
            ax.plot(gaps, curve, **style)
    unit = f" ({model.time_unit})" if model.time_unit else ""
    ax.set(
        xlabel=f"time since the last event{unit}",
        ylabel="hazard",
        title=_title(fit._record),
        xlim=(0, None),
        ylim=(0, None),
    )
    if 1 < len(curves) * len(names) <= 10:
        ax.legend(frameon=False)
    notes = ["For a group whose random effects are 0."] * bool(model.effects)
    notes += ["Time is on the trend's clock, t^trend."] * bool(model.trend)
    if notes:
        _caption(ax, " ".join(notes))
    if fit._record.boundary.get("shape") == "0":
        words = (
            "The fit is on the boundary shape = 0, where a gap is either instant or endless. Events then come in one "
            "burst, and the hazard is 0 at any later time. The counts are more dispersed than these gaps can make them."
        )
        ax.text(0.5, 0.55, textwrap.fill(words, 48), transform=ax.transAxes, ha="center", va="center", fontsize=9)
        # The curve is only as high as the tiny shape that stands for 0, so it must not set the scale.
        ax.set(ylim=np.array([-0.05, 1]) / gaps[-1], yticks=[0])
    return ax


def _means(fit: Fit, grid: pd.DataFrame, window: dict[str, Any], alpha: float) -> pd.DataFrame:
    record, recipe, data = fit._record, fit._record.recipe, grid
    if record.absorbed and np.ptp(recipe.designs["rate"].matrix(grid)[:, absorbed_columns(record)], axis=0).any():
        raise ValueError("this covariate is absorbed by the effects, or aliased, so its own effect is unknown")
    if isinstance(recipe.designs["rate"], ArrayDesign):
        data = {name: design.matrix(grid) for name, design in recipe.designs.items()}
        data |= {name: grid[name] for name in recipe.absorb}
    try:
        _ = fit._covariance
    except ValueError as error:
        warn(f"the plot has no confidence interval: {error}")
        return pd.DataFrame({"estimate": fit.predict(data, **window), "lower": np.nan, "upper": np.nan})
    return fit.predict_interval(data, alpha=alpha, **window)


def _shown(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1e3 <= abs(float(value)) < 1e12 else f"{value:.4g}"
    return str(value).removesuffix(" 00:00:00")


@hosted
def effect(fit: Fit, variable: str, data: Any = None, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """The mean count against one covariate, with its pointwise confidence interval.

    A number or a date gives a curve over its range, and a factor or a 0/1 variable gives points. All else is held at
    values that are typical of `data`, or of the fit's rows: numbers, the window and the offset at their medians,
    factors at their commonest levels, and absorbed factors at the levels of the row with the median effect. If the fit
    had an array for the window or the offset, `data` cannot supply it, and it is held at 1 or 0.

    The mean is over any classes and random effects. An age is held at its median, and in a sequence the window is a
    unit's first.
    """
    _require_counts(fit, "an effect plot")
    recipe, kinds = fit._record.recipe, kinds_of(fit._record.recipe)
    normal_quantile(alpha)
    if isinstance(variable, str) and variable in recipe.absorb:
        raise ValueError(f"{variable!r} is absorbed, and not a covariate: its levels' effects are in fit.effects")
    if not isinstance(variable, str) or variable not in kinds:
        raise unknown(str(variable), list(kinds), "covariate")
    frame, held, window = typical_row(fit._fitted, data)
    points, levels = points_along(recipe, frame, variable)
    moving = [variable]
    if isinstance(recipe.designs["rate"], ArrayDesign):
        # One covariate has a name in each matrix that holds it.
        others = [name for x in recipe.designs.values() if variable not in x.variables for name in x.variables]
        moving += [name for name in others if frame[name].equals(frame[variable])]
    grid = pd.DataFrame(held | dict.fromkeys(moving, points))
    # A window or an offset that is also a covariate has that covariate's value.
    tied = {role: grid[recipe.roles[role]].to_numpy(float) for role in window if recipe.roles[role] in held}
    table = _means(fit, grid, window | tied, alpha)

    ax, label = _axes(ax), variable
    mean, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
    if levels:
        places, names = np.arange(len(points)), [_text(_shown(point)) for point in points]
        ax.vlines(places, lower, upper, color=_MODEL)
        ax.plot(places, mean, "o", color=_MODEL, markersize=5 if len(places) <= 40 else 2)
        step = -(-len(places) // 30)
        ax.set_xticks(places[::step], names[::step], rotation=90 * (len(names) * max(map(len, names)) > 50))
        ax.set_xlim(-0.5, len(places) - 0.5)
    else:
        if kinds[variable] == "duration":
            points, label = points / pd.Timedelta(days=1), f"{variable} (days)"
        ax.fill_between(points, lower, upper, color=_MODEL, alpha=0.2, linewidth=0)
        ax.plot(points, mean, color=_MODEL)
        if kinds[variable] == "date":
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(xlabel=_text(label), ylabel=_text(f"mean of {recipe.response}"), title=_title(fit._record))

    pairs = [(recipe.roles[role] if isinstance(recipe.roles[role], str) else role, window[role]) for role in window]
    pairs = [pair for pair, role in zip(pairs, window, strict=True) if role not in tied]
    pairs += [(name, x) for name, x in held.items() if name not in moving and name.split(":")[-1] != "const"]
    named = ", ".join(f"{name}={_shown(value)}" for name, value in pairs[:_MOST_HELD])
    rest = f", and {len(pairs) - _MOST_HELD} more at typical values" * (len(pairs) > _MOST_HELD)
    interval = f"{100 * (1 - alpha):g}% confidence interval." if np.isfinite(lower).any() else "No interval is known."
    _caption(ax, interval + f" Held at {named}{rest}." * bool(pairs))
    return ax


def means(
    fit: Fit, variable: str, by: Any = None, values: Any = None, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """`fit.means`, with their intervals. Each group of `by` has a colour."""
    table, ax = fit.means(variable, by, values, alpha), _axes(ax)
    levels, names = table.index.unique(0), table.index.names[1:]
    groups = len(table) // len(levels)
    for number in range(groups):
        own = table.iloc[number * len(levels) : (number + 1) * len(levels)]
        places = np.arange(len(levels)) + 0.4 * ((number + 0.5) / groups - 0.5)
        colour, label = (f"C{number}", ", ".join(map(_shown, own.index[0][1:]))) if names else (_MODEL, "")
        ax.vlines(places, own["lower"], own["upper"], color=colour)
        ax.plot(places, own["estimate"], "o", color=colour, markersize=5, label=_text(label))
    if names:
        ax.legend(frameon=False, title=_text(", ".join(names)))
    ax.set_xticks(range(len(levels)), [_text(_shown(level)) for level in levels])
    ax.set(xlabel=_text(variable), ylabel=_text(f"mean of {fit._record.recipe.response}"), title=_title(fit._record))
    ax.set_xlim(-0.5, len(levels) - 0.5)
    _caption(ax, f"Averaged over the fitted rows, with {100 * (1 - alpha):g}% confidence intervals.")
    return ax


def ratios(fit: Fit, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """A forest plot of `fit.ratios(alpha)`, on a logarithmic axis. A row that lacks a point or an interval says why."""
    table, record = fit.ratios(alpha), fit._record
    if table.empty:
        raise ValueError("the rate has no covariates, so there are no ratios to draw")
    # Matplotlib's logarithmic axis overflows long before float64 does.
    drawn = table.where((table > 1e-100) & (table < 1e100))
    reasons = dict.fromkeys(table.index[(drawn.isna() & table.notna()).any(axis=1)], "off the scale")
    for names, reason in ((record.fixed, "fixed"), (record.aliases, "aliased"), (record.unbounded, "no estimate")):
        reasons |= dict.fromkeys(names, reason)
    drawn.loc[table.index.isin(record.unbounded)] = np.nan
    ax, places, (ratio, lower, upper) = _axes(ax, 1.5 + 0.28 * len(table)), np.arange(len(table)), drawn.to_numpy().T
    ax.set_xscale("log")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.hlines(places, lower, upper, color=_MODEL)
    ax.plot(ratio, places, "o", color=_MODEL, markersize=5)
    ax.set_yticks(places, [_text(f"{name} ({reasons[name]})" if name in reasons else name) for name in table.index])
    label = f"{table.columns[0]}, with its {100 * (1 - alpha):g}% confidence interval"
    ax.set(xlabel=label, ylim=(len(table) - 0.5, -0.5), title=_title(record))
    # Ratios often span less than a decade, where the usual ticks are too few.
    decades = np.ptp(np.log10(ax.get_xlim()))
    ax.xaxis.set_major_locator(MaxNLocator(6) if decades < 0.8 else LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(NullLocator())
    return ax


def random_effects(
    fit: Fit, factor: str | None = None, term: str | None = None, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """A caterpillar plot of `fit.random_effects`: each level's mode, in order, with its normal interval.

    `factor` and `term` are by default the first of each. The intervals are conditional on the estimates. Up to 40
    levels are named, and more are shown by rank.
    """
    z, tables = normal_quantile(alpha), fit.random_effects
    if not fit._record.recipe.model.effects:
        raise ValueError("the fit has no random effects, such as (1 | group) in its formula")
    if not tables:
        raise ValueError("the fit holds no modes of its random effects: it failed, or its rows were read in batches")
    factor = next(iter(tables)) if factor is None else factor
    if not isinstance(factor, str) or factor not in tables:
        raise unknown(str(factor), list(tables), "grouping factor")
    terms = list(tables[factor].columns[::2])
    term = terms[0] if term is None else term
    if not isinstance(term, str) or term not in terms:
        raise unknown(str(term), terms, "term")
    table = tables[factor].sort_values(term, kind="stable")
    mode, reach, ranks = table[term].to_numpy(), z * table[f"sd:{term}"].to_numpy(), np.arange(1, len(table) + 1)
    named, dense = len(table) <= _MOST_NAMED, len(table) > 1000
    ax = _axes(ax, max(2.6, 1.6 + 0.18 * len(table)) if named else 4.5)
    width = np.clip(150 / len(table), 0.15, 1.5)
    ax.hlines(ranks, mode - reach, mode + reach, color=_DATA, linewidth=width, rasterized=dense)
    ax.plot(mode, ranks, "o", color=_POINTS, markersize=np.clip(200 / len(table), 1, 4), rasterized=dense)
    ax.axvline(0, color="black", linewidth=0.8)
    if named:
        ax.set_yticks(ranks, [_text(as_level(x)) for x in table.index])
        ax.set_ylim(0.4, len(table) + 0.6)
    label = factor if named else f"rank among {len(table):,} levels of {factor}"
    ax.set(xlabel=_text(f"{term}: effect on log(rate)"), ylabel=_text(label), title=_title(fit._record))
    words = f"Modes with {100 * (1 - alpha):g}% intervals, given the estimates."
    _caption(ax, words if reach.any() else "The standard deviation is estimated as 0, so every effect is 0.")
    return ax


def bootstrap(boot: Bootstrap, params: Sequence[str] | None = None) -> Figure:
    """A histogram of each parameter's replicates, with its estimate and its 95% percentile interval.

    By default, parameters that are fixed, or that no replicate could estimate, are left out.
    """
    record, ends = boot._record, boot.conf_int()
    names = list(ends.dropna(how="all").index if params is None else np.atleast_1d(params))
    for name in set(names) - set(ends.index):
        raise unknown(str(name), ends.index, "parameter")
    if not names:
        raise ValueError("there is nothing to draw: no parameter that was asked for is free and has a replicate")
    columns = min(len(names), 4)
    rows = -(-len(names) // columns)
    figure = plt.figure(figsize=(max(3 * columns, 5), 2.3 * rows + 0.7), layout="constrained")
    for place, name in enumerate(names, 1):
        ax, values = _axes(figure.add_subplot(rows, columns, place)), boot.params[name].dropna().to_numpy()
        marks = np.array([record.params[name], *ends.loc[name]])
        if name in record.fixed or not len(values):
            words = f"fixed at {marks[0]:g}" if name in record.fixed else "no replicate has an estimate"
            ax.text(0.5, 0.5, words, transform=ax.transAxes, ha="center")
            ax.set(xlabel=_text(name), xticks=[], yticks=[])
            continue
        # r can be infinite or huge, and its reciprocal is the frailty's variance.
        inverted = name.rpartition(":")[2] in ("r", "k") and name in [part.name for part in record.recipe.parts()]
        ax.hist(1 / values if inverted else values, bins=30, color=_DATA)
        for mark, style in zip(1 / marks if inverted else marks, ("-", ":", ":"), strict=True):
            ax.axvline(mark, color=_MODEL, linestyle=style)
        ax.set(xlabel=_text(f"1 / {name}" if inverted else name), yticks=[])
        if len(values) < len(boot.params):
            ax.set_title(f"{len(values):,} of {len(boot.params):,} replicates", fontsize=9)
    key = [Patch(color=_DATA), Line2D([], [], color=_MODEL), Line2D([], [], color=_MODEL, linestyle=":")]
    labels = ["replicates", "estimate", "95% percentile interval"]
    figure.legend(key, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(f"{_title(record)}: bootstrap ({boot.method})")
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
