"""A log beside its model: the residual of each gap, and the mean cumulative count."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from jwc._data.log_rows import unpacked, with_events
from jwc._data.spells import Stretches
from jwc._estimation.data.rows import Rows
from jwc._families.model import Model
from jwc._kernels.special import log1mexp, log1p_over
from jwc._programs.arrays import sums_before
from jwc._results.record import Record

from .conditional import drawn_from_posterior
from .log_draws import copied, draw_events, merged
from .posterior import as_fitted, given_nodes, unit_values

_SIMULATED_UNITS = 20_000  # for a curve


def _pieces(stretches: Stretches) -> tuple[np.ndarray, Stretches]:
    """Each gap as a unit with no event; and the stretch of each of its pieces."""
    stretch = np.arange(len(stretches.sizes)).repeat(stretches.sizes + 1)
    is_tail = np.diff(stretch, append=-1) != 0
    end = stretches.end[stretch]
    end[~is_tail] = stretches.times
    begin = np.where(np.roll(is_tail, 1), stretches.begin[stretch], np.roll(end, 1))
    ends_gap = ~is_tail | stretches.last[stretch]
    return stretch, Stretches(np.cumsum(ends_gap) - ends_gap, begin, end, 0 * stretch, np.zeros(0))


def _log_survivals(model: Model, predictors: list[np.ndarray], offset: np.ndarray, gaps: Stretches) -> np.ndarray:
    """The likelihood of a unit that has only waited."""
    zeros = np.zeros(len(gaps.unit))
    rows = with_events(Rows({"weight": zeros + 1, "offset": offset, "start": zeros, "gap:0": zeros}, ()), gaps)
    rows = rows.with_columns(since=gaps.begin, stop=gaps.end)
    return unit_values(model.likelihood(), rows, predictors)[gaps.first]


def gap_residuals(record: Record, rows: Rows, rng: Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each gap, open ones included: its unit, its number from 1, and its normal score given the earlier gaps.

    A class, normal effects, and any frailty that has no closed form are drawn from their posterior. If the model is
    right, such a draw is as good as the truth.
    """
    from scipy.special import ndtri_exp

    model, (heads, stretches) = record.recipe.model, unpacked(rows)
    stretch, gaps = _pieces(stretches)
    facts = {name: x[stretches.unit[stretch]] for name, x in drawn_from_posterior(record, rows, rng).items()}
    predictors = [x[stretch] if x.ndim else x for x in as_fitted(record, heads)[2]]
    given = given_nodes(model, predictors, facts["number"].astype(int) if model.classes > 1 else 0, facts)
    own = model.within().likelihood().parameters({"offset": np.zeros(())}, list(given.values()))[2]
    own = {name: x[gaps.first] if x.ndim else x for name, x in own.items()}
    plain = replace(model.within(), family=model.given_frailty().family, dropout=None)
    predictors = [given["rate"] + facts.get("log_frailty", 0.0), *(given[x.name] for x in plain.parameters)]
    unit, offset = stretches.unit[stretch][gaps.first], heads.columns["offset"][stretch]
    is_open, earlier = np.diff(unit, append=-1) != 0, sums_before(np.ones(len(unit)), unit)

    # The log-chance of a longer gap lies between these two, which differ only if times are rounded.
    longer = at_least = _log_survivals(plain, predictors, offset, gaps)
    if model.resolution is not None:
        shorter = gaps._replace(end=np.maximum(gaps.end - model.resolution * gaps.last, gaps.begin))
        at_least = _log_survivals(plain, predictors, offset, shorter)
    elif "r" in own:
        v = own["r"] ** 2
        longer = at_least = -(1 + earlier * v) * log1p_over(-longer / (1 - v * sums_before(longer, unit)), v)
    longer, at_least = np.where(is_open, -np.inf, longer), np.where(is_open, longer, at_least)
    if model.dropout:
        chances = earlier + (model.dropout == "mbg")
        gone = (chances > 0) * own["dropout:a"] / (own["dropout:a"] + own["dropout:b"] + np.maximum(chances - 1, 0))
        log_gone, longer, at_least = np.log(gone), longer + np.log1p(-gone), at_least + np.log1p(-gone)
        longer, at_least = np.where(is_open, -np.inf, np.logaddexp(log_gone, longer)), np.logaddexp(log_gone, at_least)
    above = np.minimum(at_least + np.log1p(rng.random(len(unit)) * np.expm1(longer - at_least)), -1e-300)
    return unit, earlier.astype(int) + 1, np.where(above < -0.7, -ndtri_exp(above), ndtri_exp(log1mexp(above)))


def mean_cumulative(stretches: Stretches, weight: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Nelson's estimate: each event adds its weight over that of the units then at risk. `weight` is each stretch's."""

    def begun(edges: np.ndarray) -> np.ndarray:
        order = np.argsort(edges)
        return np.append(0, np.cumsum(weight[order]))[edges[order].searchsorted(stretches.times, "left")]

    shares, order = (
        weight.repeat(stretches.sizes) / (begun(stretches.begin) - begun(stretches.end)),
        np.argsort(stretches.times),
    )
    return np.append(0, np.cumsum(shares[order]))[stretches.times[order].searchsorted(times, "right")]


def cumulative_counts(record: Record, rows: Rows, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Observed, and in logs that are simulated for the same units and the same times at risk."""
    (heads, stretches), rng = unpacked(rows), np.random.default_rng(0)
    observed, units = mean_cumulative(stretches, heads.columns["weight"], times), int(stretches.first.sum())
    copies = -(-_SIMULATED_UNITS // units)
    if record.recipe.model.effects:  # each copy must have new effects
        copies = max(copies, -(-_SIMULATED_UNITS // 10 // int(heads.columns["first"].sum())))
    many, blank = copied(heads, stretches, np.full(units, copies))
    if record.recipe.model.effects:
        many = many.with_columns(**{"effect:0": many.columns["effect:0"] * copies + blank.unit % copies})
    drawn = merged(draw_events(record, many, blank, rng))
    return observed, mean_cumulative(drawn, many.columns["weight"], times)
