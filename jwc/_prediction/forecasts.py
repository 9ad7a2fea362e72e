"""A new window of a unit that has a past: what it brings at each of the unit's nodes, averaged over the posterior."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jwc._checks import warn
from jwc._data.inputs import first_change
from jwc._estimation.data.rows import Rows, concatenate
from jwc._programs.arrays import log_sum, runs
from jwc._results.heterogeneity import UNSETTLED
from jwc._results.record import Record
from jwc._units.base import Posterior

from .events import at_nodes_of_history
from .filters import at_nodes_of_sequence, require_few_events
from .margins import Margins, predictors_of
from .posterior import Facts, as_fitted, given_nodes, parts_of

_BLOCK = 2**18  # rows times nodes
_DROPPED, _NEGLIGIBLE = -120.0, -30.0  # a node's log-share: below the second, it need not have a value
_UNLIKELY = 1e-11  # a node's share of the chance that a unit is alive, over the greatest
_QUICK_TURNS = 4  # of a search for quantiles
_NOTHING = 1e-9  # a probability whose own digits are not worth a warning


def _with_new_units(past: Rows, unit: np.ndarray, rows: Rows) -> tuple[Rows, np.ndarray]:
    """The past that the rows need, in which each row whose `unit` is −1 gets one that has seen nothing."""
    known = past.members()
    is_new, nested = unit < 0, "opens" in past.columns
    unit = np.where(is_new, len(past) + np.arange(len(unit)), unit)
    past = past.with_columns(seen=np.ones(len(past)), member=known)
    new = rows[is_new].with_columns(member=unit[is_new])
    blank = {name: np.full(len(new), name in ("first", "opens"), x.dtype) for name, x in past.columns.items()}
    blank |= {
        name: x for name, x in new.columns.items() if name in blank and name.startswith(("member", "offset", "level:"))
    }
    if nested:
        blank["effect:0"] = new.columns["effect:0"]
    both = concatenate([past if nested else past[np.isin(known, unit)], Rows(blank, new.designs)])
    if nested:
        both = both[np.argsort(both.columns["effect:0"], kind="stable")]
        both = both.with_columns(first=1.0 * (np.diff(both.columns["effect:0"], prepend=-1) != 0))
    members = both.columns.pop("member")[both.member_starts()]
    order = np.argsort(members)
    return both, order[members[order].searchsorted(unit)]


def _require_same_covariates(record: Record, past: Rows, unit: np.ndarray, rows: Rows) -> None:
    """Where a design belongs to the whole unit."""
    heads = past.member_starts()[unit]
    ones = np.ones(len(rows))
    old = Rows({"first": ones, "weight": ones}, past[heads].designs)
    new = Rows({"first": 0 * ones, "weight": ones}, rows.designs)
    in_pairs = np.arange(2 * len(rows)).reshape(2, -1).T.ravel()
    if change := first_change(record.recipe.model, concatenate([old, new])[in_pairs]):
        raise ValueError(f"{change[0]}, but a new row's differ from its history's")


def _without_frailty(posterior: Posterior, nodes: int) -> Posterior:
    """A sequence's frailty is summed with its new window, by a rule of its own. Its mean is kept, as a fact."""
    log_shares = np.asarray(posterior.log_shares).reshape(len(posterior.log_shares), -1, nodes)
    facts = {name: x.reshape(log_shares.shape) for name, x in posterior.facts.items()}
    outer = log_sum(np.moveaxis(log_shares, -1, 0))
    mean = np.nan_to_num(np.exp(log_shares - outer[..., None] + facts.pop("log_frailty"))).sum(axis=-1)
    probes = posterior.probes[:-3, ::nodes]
    return Posterior(outer, {name: x[..., 0] for name, x in facts.items()} | {"frailty": mean}, probes)


class Forecast:
    """For some rows, each with the number of its unit in the past, or −1. A row with a missing value gives NaN."""

    def __init__(self, record: Record, past: Rows, rows: Rows, unit: np.ndarray) -> None:
        self.record, self.model, columns = record, record.recipe.model, rows.columns
        rate, *others = predictors = list(predictors_of(record, rows).values())
        window = np.maximum(columns["log_time"], 0) + columns.get("age", 0) + columns.get("hole", 0)
        # A unit in a log keeps its own covariates, where the new ones are missing.
        has_rate = np.isfinite(sum(others) + np.maximum(rate, 0) + columns["offset"])
        has_rate |= self.model.events & (unit >= 0)
        self.usable, self.never = has_rate & np.isfinite(window), rate == -np.inf
        self.empty, self.rows, self.predictors = self.never | (columns["log_time"] == -np.inf), rows, predictors
        self.unit, self._parts = np.full(len(rows), -1), dict[int, list]()
        wanted = self.usable & ~self.never
        self.past, self.unit[wanted] = _with_new_units(past, unit[wanted], rows[wanted])
        _require_same_covariates(record, self.past, self.unit[wanted], rows[wanted])
        self.likelihood, self.past, self.past_predictors = as_fitted(record, self.past)
        self.heads = self.past.member_starts()
        # A new window narrows the integrand, which seldom suits the shortest rule.
        if not self.model.kind.sizes and self.likelihood.loadings < 2:
            self.likelihood = replace(self.likelihood, further=1)

    @classmethod
    def with_no_past(cls, record: Record, rows: Rows) -> "Forecast":
        """Each row has a unit and a level of its own."""
        names = ["count", "weight", "first", "offset", "log_time"]
        names += ["open", "since", "stop", "gap:0"] if record.recipe.model.events else []
        past = Rows(dict.fromkeys(names, np.zeros(0)), rows[:0].designs)
        return cls(record, past, rows, np.full(len(rows), -1))

    def _posteriors(self, form: Any) -> list[tuple[np.ndarray, Posterior]]:
        """Of the units in the past, with their numbers. Each is computed once."""
        if form.further not in self._parts:
            found = self._parts[form.further] = []
            for part in parts_of(form, self.past, self.past_predictors):
                hides = self.model.kind.sizes and self.model.shares_frailty
                posterior = _without_frailty(part.posterior, part.form.frailty_rung.size) if hides else part.posterior
                found.append((self.heads.searchsorted(part.places), posterior))
        return self._parts[form.further]

    def _blocks(self, form: Any, places: np.ndarray) -> Iterator[tuple[np.ndarray, Posterior]]:
        """Some of the places among the rows, with the posterior of each one's unit."""
        for units, (log_shares, facts, probes) in self._posteriors(form):
            own = np.flatnonzero(np.isin(self.unit[places], units))
            repeated = len(self.past) // len(self.heads) if self.model.kind.sizes else 1  # a sequence's past, at a node
            size = max(_BLOCK // (log_shares.shape[1] * repeated), 1)
            for block in np.split(own, np.arange(size, len(own), size)) if len(own) else ():
                unit = units.searchsorted(self.unit[places[block]])
                yield block, Posterior(log_shares[unit], {name: x[unit] for name, x in facts.items()}, probes)

    def _given(self, predictors: list[np.ndarray], places: np.ndarray, number: int, facts: Facts) -> dict[str, Any]:
        return given_nodes(self.model, [x[places] if x.ndim else x for x in predictors], number, facts)

    def _at_nodes(self, kind: str, at: np.ndarray, places: np.ndarray, number: int, facts: Facts) -> tuple[Any, Any]:
        """For rows that each have one node of one class: the quantity, and the log-chance of the wait so far."""
        rows, given = Rows(self.rows.columns, ())[places], self._given(self.predictors, places, number, facts)
        if f"delay:{number}" in rows.columns:  # see `with_delays`
            hole, age = (rows.columns.get(f"{name}:{number}", 0 * at) for name in ("delay", "age"))
            rows = rows.with_columns(hole=hole, age=age)
        model, columns, heads = self.model.within(), rows.columns, self.heads[self.unit[places]]
        if model.events:
            last = (np.append(self.heads[1:], len(self.past)) - 1)[self.unit[places]]
            before, past = self._given(self.past_predictors, last, number, facts), Rows(self.past.columns, ())[last]
            return at_nodes_of_history(model, past, before, facts, rows, given["rate"], kind, at), 0.0
        given["rate"] = given["rate"] + facts.get("log_frailty", 0.0)
        alone = model if model.kind.sizes else self.model.given_frailty()
        margins = Margins(self.record, rows, {}, self.record.raw_covariance, alone, False).under(alone, given)
        waited: Any = 0.0
        if np.any(columns.get("age", 0)):
            likelihood = margins.model.likelihood()
            log_rate, extras, _ = likelihood.parameters(columns, list(margins.predictors.values()))
            waited = likelihood.law.log_waited(log_rate, columns["age"], *extras)
        if kind == "rate":
            return margins.rate()[0] * facts.get("frailty", 1.0), waited
        if model.kind.sizes:
            sizes = self.past.member_sizes()[self.unit[places]] * (self.past.columns["seen"][heads] > 0)
            copied = runs(heads, sizes)
            before = self._given(self.past_predictors, copied, number, {k: x.repeat(sizes) for k, x in facts.items()})
            past = Rows(self.past.columns, ())[copied]
            return at_nodes_of_sequence(model, past, before, sizes, rows, given, kind, at), waited
        if kind == "square":
            return margins.at("var")[0] + margins.at("mean")[0] ** 2, waited
        return margins.at(kind, at)[0], waited

    def _by_node(self, kind: str, at: np.ndarray, places: np.ndarray, posterior: Posterior) -> tuple[Any, Any]:
        """[row, node]: the quantity, and the shares."""
        log_shares, facts = np.array(posterior.log_shares), posterior.facts
        values = np.zeros(log_shares.shape)
        if "alive" in facts and kind != "rate":  # a node at which the unit is gone costs nothing
            living = np.exp(log_shares) * facts["alive"]
            facts = facts | {"alive": facts["alive"] * (living > _UNLIKELY * living.max(axis=1, keepdims=True))}
        for number in range(self.model.classes):
            row, node = np.nonzero((log_shares > _DROPPED) & (facts.get("number", 0) == number))
            if len(row):
                own = {name: x[row, node] for name, x in facts.items()}
                values[row, node], waited = self._at_nodes(kind, at[row], places[row], number, own)
                log_shares[row, node] += waited
        log_shares = np.where(posterior.log_shares > _DROPPED, log_shares, -np.inf)
        log_shares -= log_sum(log_shares.T)[:, None]
        return np.where(np.isnan(values) & (log_shares < _NEGLIGIBLE), 0, values), np.exp(log_shares)

    def _averaged(self, kind: str, at: np.ndarray, places: np.ndarray, posterior: Posterior) -> tuple[Any, Any]:
        """The posterior mean for each row, and a doubt that is below 1 if the nodes are enough."""
        terms = np.multiply(*self._by_node(kind, at, places, posterior))
        return terms.sum(axis=1), abs(terms @ posterior.probes.T).sum(axis=1) / terms.sum(axis=1)

    def level_of(self, places: np.ndarray) -> np.ndarray:
        """A number for each row, which is the same in rows that share a latent variable."""
        return np.cumsum(self.past.columns["first"])[self.heads[self.unit[places]]]

    def at_effects(self, kind: str, at: Any, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[row, node]: `expected`, at the nodes of the row's normal effects; and their shares. Spare nodes have 0."""
        at, form = (
            np.broadcast_to(at, places.shape),
            replace(self.likelihood, further=int(self.likelihood.loadings < 2)),
        )
        if any("log_frailty" in own.facts for _, own in self._posteriors(form)):
            raise ValueError("with resolution=, a frailty and random effects together, a total has only its mean")
        found = np.zeros((2, len(places), max(own.log_shares.shape[1] for _, own in self._posteriors(form))))
        for block, posterior in self._blocks(form, places):
            found[:, block, : posterior.log_shares.shape[1]] = self._by_node(kind, at[block], places[block], posterior)
        return found[0], found[1]

    def expected(self, kind: str, at: Any = 0.0, places: np.ndarray | None = None) -> np.ndarray:
        """The "mean", the mean "square" or the "rate"; or the "prob" or the "reach" of the counts `at`.

        A log also has the mean "cube", and the "mean by" the times `at`. It is for all the rows, or for some places.
        """
        places = np.arange(len(self.rows)) if places is None else places
        at, empty = np.broadcast_to(at, places.shape), (self.never if kind == "rate" else self.empty)[places]
        found = np.where(self.usable[places], (at == 0) * (kind in ("prob", "reach")), np.nan)
        pending = np.flatnonzero(self.usable[places] & ~empty & ((at > 0) | (kind != "reach")))
        if self.model.kind.sizes and kind != "rate":
            require_few_events(self.model, self.rows.columns, self.predictors)
        for form in self.likelihood.forms():
            if not len(pending):
                break
            doubts = np.zeros(len(pending))
            for block, posterior in self._blocks(replace(form, lenient=self.likelihood.lenient), places[pending]):
                own = pending[block]
                found[own], doubts[block] = self._averaged(kind, at[own], places[own], posterior)
            pending = pending[doubts > 1]
        if (found[pending] > _NOTHING).any():
            warn(UNSETTLED)
        return np.minimum(found, 1) if kind in ("prob", "reach") else found

    @cached_property
    def _mean(self) -> np.ndarray:
        return self.expected("mean")

    @cached_property
    def _variance(self) -> np.ndarray:
        return self.expected("square") - self._mean**2

    def __call__(self, which: str, points: np.ndarray) -> np.ndarray:
        """[row] for a mean, a variance or a rate, and [row, point] for the others."""
        if which in ("mean", "var", "rate"):
            return self._mean if which == "mean" else self._variance if which == "var" else self.expected(which)
        if which == "quantile":
            levels, limit = np.broadcast_to(points, (len(self.rows), len(points))), self.model.base.law.max_count
            guide = (self._mean[:, None], np.sqrt(self._variance)[:, None]) if self.model.events else (0.0, 0.0)
            return quantiles(lambda places, count: self.expected("reach", count, places), levels, limit, guide)
        if which == "prob":
            return np.column_stack([self.expected("prob", count) for count in points])
        above = np.column_stack([self.expected("reach", count + 1) for count in points])
        return above if which == "sf" else 1 - above


def quantiles(
    reach: Callable[[np.ndarray, np.ndarray], np.ndarray], levels: np.ndarray, limit: float, guide: tuple = (0.0, 0.0)
) -> np.ndarray:
    """At [row, level], from the chance that some rows reach some counts. A mean and a deviation may `guide` the search.

    It keeps a count that is reached and one that is not, each with its normal score, and interpolates between those.
    """
    from scipy.special import ndtri

    mean, deviation = (np.nan_to_num(x, posinf=0) for x in guide)
    counts, scores = np.zeros((2, 2, *levels.shape))
    counts[1], scores[0], scores[1] = np.inf, -np.inf, np.inf
    wanted, turn = ndtri(levels), 0
    guess = np.minimum(mean + wanted * deviation, 3 * mean)
    while (is_open := counts[1] - counts[0] > 1).any():
        (below, above), turn = counts[:, is_open], turn + 1
        count = np.minimum(np.clip(np.ceil(guess[is_open]), below + 1, above - 1), limit)
        (rows, asked), place = np.unique([np.nonzero(is_open)[0], count], axis=1, return_inverse=True)
        chance = np.where(count > below, reach(rows.astype(int), asked)[place.ravel()], np.nan)
        side = np.where(chance > 1 - levels[is_open] + 1e-10, 0, 1), *np.nonzero(is_open)
        counts[side], scores[side] = count, -ndtri(chance)
        counts[0][is_open] += 0 * chance  # which is NaN where there is no answer

        (below, above), (low, high), stride = counts, scores, deviation * 1.5 ** (turn - 1)
        between = below + (wanted - low) / (high - low) * (above - below)
        upward = np.where(stride > 0, np.minimum(below + (wanted - low) * stride, 3 * below), 2 * below + 1)
        downward = np.where(stride > 0, above + (wanted - high) * stride - 1, np.nan)
        guess = np.select([np.isinf(above), below == 0], [upward, downward], between)
        # A search that is slow to close halves its range at every other turn.
        is_slow = turn > _QUICK_TURNS and turn % 2 == 1
        guess = np.where(np.isfinite(guess) & (not is_slow), guess, (below + above) / 2)
        guess = np.where(np.isinf(guess), 2 * below + 1, guess)
    return counts[0]
