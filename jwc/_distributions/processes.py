"""The public distributions of whole units."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jwc._checks import require_choice, require_whole
from jwc._families import find_family
from jwc._families.gap_laws import GapLaw
from jwc._laws.base import Job, Law
from jwc._laws.empty import PossiblyEmpty
from jwc._laws.poisson import PoissonLaw
from jwc._laws.process import Process
from jwc._programs.elementary import log
from jwc._units import sequence
from jwc._units.base import Data, Model, Unit
from jwc._units.counts import Counts
from jwc._units.history import Dropout, History
from jwc._units.latents import over_frailty
from jwc._units.layouts import Padded
from jwc._units.rounded import RoundedHistory
from jwc._units.rules import COARSE, FINE, rung_of
from jwc._units.waits import given_waits

from .base import Distribution
from .checks import AGE, FRAILTY, NOT_NEGATIVE, POSITIVE, Range, is_given
from .parameters import broadcast_shape
from .renewal import gap_parameters
from .units import Form, OfCounts, OfHistories, Ready, Seen, UnitDistribution, count_columns, gap_columns, up_to_last
from .wrappers import require_counts

_DEFAULT_SIZE = 46  # of a sequence's rule
_LEAST_POWER = 0.4  # as in `Sequence.power`, where units have their own gap laws, so that none depends on another


def _optional(**given: tuple[Range, Any]) -> dict[str, tuple[Range, Any]]:
    return {name: (rule, value) for name, (rule, value) in given.items() if value is not None}


def _nodes(nodes: int | None) -> dict[str, Any]:
    return {"nodes": None if nodes is None else require_whole("nodes", nodes, 1)}


class _WithFrailty(UnitDistribution):
    r: Array | None = None
    nodes: int | None
    _of_rows: tuple[str, ...] = ()  # the parameters that have an axis for a unit's rows

    def _shapes(self, rank: int) -> dict[str, tuple[int, ...]]:
        """Of the parameters, each with an axis for the rows. A column has one already."""
        shapes = {name: getattr(self, name).shape if rule else getattr(self, name)._shape for name, rule in self._rules}
        rank = max([rank, *(len(shapes[name]) for name in self._of_rows if name in shapes)])
        columns = {name for name, x in shapes.items() if len(x) >= rank and x[-1:] == (1,)}
        if not self._of_rows and any(x[-1:] > (1,) for x in shapes.values()):  # the last axis is one of the batch
            columns = set()
        has_axis = {name: name in self._of_rows or name in columns for name in shapes}
        return {name: shape if has_axis[name] and shape else (*shape, 1) for name, shape in shapes.items()}

    @property
    def _shape(self) -> tuple[int, ...]:
        return broadcast_shape(**self._shapes(2))[:-1]

    @property
    def _row_shape(self) -> tuple[int, ...]:
        return broadcast_shape(**self._shapes(2))[-1:] if self._of_rows else ()

    def _by_row(self, seen: Seen) -> tuple[Array, dict[str, Array]]:
        """Whether each row's parameters are valid; and those, with bad ones replaced. A frailty's is its spread."""
        shapes, valid, found = self._shapes(max(seen.values.ndim, 2)), jnp.ones(seen.values.shape, bool), {}
        for name, rule in ((name, rule) for name, rule in self._rules if rule):
            value = getattr(self, name)
            value = value.reshape(shapes[name]) if value.ndim else value
            broadcast_shape(data=valid.shape, **{name: value.shape})
            valid &= rule.holds(value)
            found[name] = jnp.where(rule.holds(value), value, 1) ** (-0.5 if rule == FRAILTY else 1)
        return valid, found

    def _over_frailty(self, model: Model, spread: Array | None, form: Form, is_exact: bool = True) -> Model:
        if spread is None:
            return model
        ladder = FINE if is_exact and spread.dtype == jnp.float64 else COARSE
        # Under the caller's `jit` there is no second try, so the default is one rung up.
        return over_frailty(model, spread, rung_of(ladder, self.nodes or ladder[1].size, form.further))


class Panel(_WithFrailty, OfCounts):
    """Rows of `counts` whose rates a unit's one Gamma(r, r) frailty multiplies. Given that, they are independent.

    Args:
        counts: Any distribution of counts, with a unit's rows along the last axis of its parameters.
        r: One for all, or one for each unit. With None there is no frailty.
        nodes: The least number over the frailty.

    >>> print(f"{Panel(Poisson(np.ones(2)), r=1.0).pmf([0, 0]):.4f}")
    0.3333
    """

    counts: Distribution
    _of_rows = ("counts",)

    def __init__(self, counts: Distribution, r: ArrayLike | None, *, nodes: int | None = None) -> None:
        settings = _nodes(nodes) | ({"r": None} if r is None else {})
        self._hold(require_counts(counts), settings, counts=(None, counts), **_optional(r=(FRAILTY, r)))

    def _loaded(self, jobs: set[Job], holes: bool, max_count: float | None, dtype: Any) -> Law:
        return self.counts._whole_law.loaded(jobs, max_count, dtype)

    def _ready(self, form: Form, seen: Seen, holes: bool) -> Ready:
        at, (valid, own) = self.counts._arguments(), self._by_row(seen)
        columns, has_answer, possible = count_columns(form.law, seen, jnp.asarray(at.location))
        valid, mask, *_ = jnp.broadcast_arrays(valid & has_answer & at.valid, seen.mask, at.location, *at.extras)
        columns["log_time"] = jnp.zeros((), columns["count"].dtype)
        log_rate = jnp.where(mask, at.location, 0)
        model = self._over_frailty(Counts(form.law, log_rate, at.extras), own.get("r"), form)
        return Ready(model, Data(columns, Padded(mask)), valid, possible)


def _process_of(
    gaps: str | GapLaw, parameters: dict[str, Any], stationary: bool = False, scalars: bool = True
) -> tuple[Law, dict]:
    family = find_family("poisson" if gaps == "exponential" else gaps) if isinstance(gaps, str | GapLaw) else None
    if family is None or family.conditional is not None:
        raise ValueError(
            f"gaps must be exponential, weibull, gamma, lognormal, gengamma, burr or a GapLaw, not {gaps!r}. "
            "For a frailty, give r="
        )
    return ((stationary and family.stationary) or family).law, gap_parameters(family, parameters, stationary, scalars)


class WindowSequence(_WithFrailty, OfCounts):
    """Counts in consecutive windows of one process, in which the gap in progress carries over from each to the next.

    A masked window is a hole: its time passes, and its count is not known.

    Args:
        rate: Of each window, along the last axis, as in the distribution of a lone window with these gaps.
        gaps: "weibull" or "gamma" (each with `shape`), "exponential", or any that `RenewalCount` takes.
        time: The length of each window.
        r: If given, a unit's rates are all multiplied by one Gamma(r, r) frailty.
        age: The time since a unit's last event, when its first window opens.
        stationary: Whether the first window opens at a random moment. A window's mean is then rate · time.
        hole: Unseen time before each window, which passes at that window's speed.
        nodes: The least number across a window.
    """

    rate: Array
    time: Array
    age: Array | float = 0.0
    hole: Array | float = 0.0
    stationary: bool
    _of_rows = "rate", "time", "hole"
    _refusal = sequence.Sequence.refusal

    def __init__(
        self,
        rate: ArrayLike,
        gaps: str | GapLaw = "weibull",
        time: ArrayLike = 1.0,
        r: ArrayLike | None = None,
        age: ArrayLike = 0.0,
        stationary: bool = False,
        *,
        hole: ArrayLike = 0.0,
        nodes: int | None = None,
        **parameters: ArrayLike,
    ) -> None:
        if stationary not in (True, False):
            raise ValueError(f"stationary must be True or False, not {stationary!r}")
        if stationary and is_given(age):
            raise ValueError("a window that opens at a random moment has no known age: use age= or stationary=True")
        law, own = _process_of(gaps, parameters, stationary)
        age, hole = (x if is_given(x) else None for x in (age, hole))  # type: ignore[assignment]
        own |= _optional(r=(FRAILTY, r), age=(AGE, age), hole=(NOT_NEGATIVE, hole))
        settings = {"gaps": gaps, "stationary": bool(stationary)} | _nodes(nodes)
        self._hold(law, settings, rate=(POSITIVE, rate), time=(NOT_NEGATIVE, time), **own)

    def _loaded(self, jobs: set[Job], holes: bool, max_count: float | None, dtype: Any) -> Law:
        if isinstance(self._law, PoissonLaw):
            return PossiblyEmpty(self._law)
        has_holes = holes or "hole" in dict(self._rules)
        needs: set[Job] = set() if "sample" in jobs else {"tails", "moments"} if has_holes else {"tails"}
        return Process.of(self._law).loaded(needs or {"sample"}, max_count, dtype)

    def _ready(self, form: Form, seen: Seen, holes: bool) -> Ready:
        valid, own = self._by_row(seen)
        rate, time = own.pop("rate"), own.pop("time")
        spread, age, hole = (own.pop(name, None) for name in ("r", "age", "hole"))
        columns, has_answer, possible = count_columns(form.law, seen, rate)
        valid, mask = jnp.broadcast_arrays(valid & has_answer, seen.mask)
        counted = up_to_last(mask)
        log_rate, extras = jnp.where(counted, log(rate), 0), tuple(own.values())
        possible &= (time > 0) | (columns["count"] == 0) | ~mask
        columns["time"] = time + 0 * log_rate
        if holes:
            columns["unseen"] = ~mask
        if hole is not None:
            columns["hole"] = hole
        if age is not None:
            columns["age"] = jnp.where(Padded(counted).first, age, 0)
        unit: Unit
        if isinstance(self._law, PoissonLaw):  # whose windows are independent
            unseen = ~mask | (time == 0)
            columns["log_time"] = jnp.log(jnp.where(unseen, 1, time))
            unit = Counts(form.law, log_rate, (unseen.astype(rate.dtype), jnp.zeros((), rate.dtype)))
        else:
            sizes = sequence.Sequence.sizes[1:]
            size = sizes[min(sum(x < (self.nodes or _DEFAULT_SIZE) for x in sizes) + form.further, len(sizes) - 1)]
            power = _LEAST_POWER if any(extra.size > 1 for extra in extras) else None
            unit = sequence.Sequence(form.law, log_rate, extras, size, power)  # type: ignore[arg-type]

        def over_latents(change: Any) -> Model:
            return self._over_frailty(change(unit), spread, form, isinstance(unit, Counts))

        model = over_latents(lambda unit: unit) if age is None or spread is None else given_waits(over_latents)
        return Ready(model, Data(columns, Padded(counted)), valid, possible)


class EventHistory(_WithFrailty, OfHistories):
    """The gaps between a unit's events, from its first event to the end of its record. Each parameter is the unit's.

    Args:
        rate: As in the distribution of counts with these gaps.
        gaps: "weibull" or "gamma" (each with `shape`), "exponential", or any that `RenewalCount` takes.
        r: If given, the rate is multiplied by a Gamma(r, r) frailty.
        dropout: A chance of leaving for good after each repeat event ("bg"), or after the first too ("mbg").
        a, b: That chance has the law Beta(a, b) among the units.
        nodes: The least number over the frailty. With exact times, Weibull and exponential gaps need none.
        trend: The process runs on t^trend, with t the time since the record began. Above 1, events come ever faster.
        resolution: The step to which times are rounded. Lengths are then whole numbers of steps, events in one step
            are merged, and `logpdf` gives the logarithm of a probability.

    >>> print(f"{EventHistory(2.0, 'exponential').logpdf([0.5, 1.0], 0.25):.4f}")
    -2.1137
    """

    rate: Array
    a: Array | None = None
    b: Array | None = None
    trend: Array | None = None
    resolution: Array | None = None
    dropout: Dropout | None

    def __init__(
        self,
        rate: ArrayLike,
        gaps: str | GapLaw = "weibull",
        r: ArrayLike | None = None,
        dropout: Dropout | None = None,
        a: ArrayLike | None = None,
        b: ArrayLike | None = None,
        *,
        nodes: int | None = None,
        trend: ArrayLike | None = None,
        resolution: ArrayLike | None = None,
        **parameters: ArrayLike,
    ) -> None:
        if dropout is not None:
            require_choice("dropout", dropout, ("bg", "mbg"))
        if not (dropout is None) == (a is None) == (b is None):
            raise ValueError(
                'dropout="bg" or "mbg" goes with both a= and b=, for the beta law of the chance of leaving'
            )
        law, own = _process_of(gaps, parameters, scalars=False)
        own |= _optional(r=(FRAILTY, r), a=(POSITIVE, a), b=(POSITIVE, b))
        own |= _optional(trend=(POSITIVE, trend), resolution=(POSITIVE, resolution))
        self._hold(law, {"gaps": gaps, "dropout": dropout} | _nodes(nodes), rate=(POSITIVE, rate), **own)

    def _ready(self, form: Form, seen: Seen, holes: bool) -> Ready:
        valid, own = self._by_row(seen._replace(values=jnp.zeros((*seen.values.shape[:-1], 1))))
        rate = own.pop("rate")
        spread, a, b, trend, step = (own.pop(name, None) for name in ("r", "a", "b", "trend", "resolution"))
        columns, has_answer, possible = gap_columns(seen, rate, step)
        valid &= has_answer
        given = form.law, jnp.broadcast_to(log(rate), valid.shape), tuple(own.values()), self.dropout, a, b
        unit = History(*given, trend=trend) if step is None else RoundedHistory(*given, trend=trend, resolution=step)
        return Ready(self._over_frailty(unit, spread, form), Data(columns, Padded(jnp.ones(1, bool))), valid, possible)
