"""The bootstrap: each replicate is the fit again, under new weights or new counts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import normal_quantile, require_choice, require_whole, warn
from jwc._estimation.data.processes import alone, rows_before, summed
from jwc._estimation.data.rows import Rows
from jwc._estimation.optimiser import Status
from jwc._estimation.passes.chunks import Chunk
from jwc._estimation.passes.routes import MANY_ROWS
from jwc._estimation.passes.variations import Drawn, PoissonWeights, Variation
from jwc._estimation.problem import Problem
from jwc._estimation.replicates import fit_each, fit_replicates
from jwc._pickles import pickled
from jwc._plan import current_plan
from jwc._programs.host import hosted
from jwc._progress import progress_bar
from jwc._results.advice import bootstrap_bias, few_clusters, listed
from jwc._results.diagnostics import Diagnostics
from jwc._results.record import Record
from jwc._results.report import Report, number
from jwc._results.training import Fitted

from .clustering import clustering_of
from .covariance import cluster_sums, influence_matrix
from .resampling import Resampler, cluster_numbers, log_simulator, simulator

METHODS = ("rows", "cluster", "poisson", "parametric")


@dataclass(frozen=True)
class Scheme:
    method: str
    seed: int
    clustered: bool
    clusters: np.ndarray | None = None  # of each row, if they are not the fit's own


def choose_scheme(fitted: Fitted, method: str | None, seed: int, cluster: Any) -> Scheme:
    record, here = fitted.record, fitted.training is not None
    clustered = cluster is not None or bool(record.n_clusters) or record.cov_type == "cluster"
    if len(record.recipe.model.factors) > 1:
        if method not in (None, "parametric") or cluster is not None:
            raise ValueError('with several grouping factors no sets of rows are independent: use method="parametric"')
        method = "parametric"
    method = method or (
        "poisson" if not here else "cluster" if clustered else "parametric" if record.debiased else "rows"
    )
    require_choice("method", method, METHODS)
    if cluster is not None and method not in ("cluster", "poisson"):
        raise ValueError(f'cluster= goes with method="cluster" or "poisson", not {method!r}')
    if method == "cluster" and not clustered:
        raise ValueError('method="cluster" needs labels: pass cluster= here or to the fit')
    if not record.converged:
        raise ValueError(f"a bootstrap starts from a converged fit. {' '.join(record.notes)}")
    clustered &= method in ("cluster", "poisson")
    if clustered and cluster is None and len(record.n_clusters) > 1:
        raise ValueError("a bootstrap resamples one way of clustering: choose it with cluster=")
    if not here and (cluster is not None or method in ("rows", "parametric")):
        raise ValueError(
            "a fit from disk or across processes has Poisson weights only, for its rows or its own clusters: "
            'use method="poisson"'
        )
    labels = None if cluster is None else cluster_numbers(fitted.rows("cluster="), cluster)
    return Scheme(method if here else "poisson", require_whole("seed", seed, 0), clustered, labels)


def _problem(fitted: Fitted, scheme: Scheme) -> Problem:
    problem = fitted.solved("the bootstrap").problem()
    if scheme.clusters is None:
        return problem
    assert isinstance(problem.rows, Rows)
    return replace(problem, rows=problem.rows.unclustered().with_columns(**{"cluster:0": scheme.clusters}))


def _variation(fitted: Fitted, scheme: Scheme) -> tuple[Problem, Variation, Callable[[int], np.ndarray] | None]:
    """The rows that replicates see, how they differ, and the weights that a replicate gives to the fit's own rows."""
    record, problem = fitted.record, _problem(fitted, scheme)
    rows: Any = problem.rows
    sampling = record.weight_type == "sampling"
    if scheme.method == "poisson":
        own = 0 if problem.gather is alone else sum(chunk.size for chunk in problem.objective.chunks())
        by = "cluster:0" if scheme.clustered else None
        weights = PoissonWeights(scheme.seed, not (sampling or by), by, rows_before(problem.gather, own))

        def of_rows(replicate: int) -> np.ndarray:
            whole = Chunk(slice(0, len(rows)), rows.columns, (), len(rows))
            return weights.for_chunks(np.array([replicate]))(np.zeros(1, int), whole)["weight"][0]

        return problem, weights, of_rows
    if scheme.method == "parametric":
        rows, columns_of = simulator(record, rows, scheme.seed)
        return replace(problem, rows=rows, survey=problem.survey.of(rows)), Drawn(columns_of), None
    resampler = Resampler(rows, scheme.clustered, sampling, scheme.seed)
    return (
        replace(problem, rows=resampler.rows, survey=problem.survey.of(resampler.rows)),
        Drawn(resampler, current_plan().cores if len(rows) > MANY_ROWS else 1),
        resampler.of_original_rows,
    )


def _splits_levels(problem: Problem, fitted: Fitted, scheme: Scheme) -> bool:
    """Whether the replicates resample rows within the absorbed levels."""
    absorbed = fitted.record.absorbed
    if absorbed is None or scheme.method == "parametric":
        return False
    factors = list(map(len, absorbed.levels.values()))
    clustering = clustering_of(problem, factors, None) if scheme.clustered else None
    return clustering is None or 2 * sum(map(len, clustering.nested)) < sum(factors)


def run_bootstrap(
    fitted: Fitted, scheme: Scheme, replicates: int, batch: int | None, mesh: Any, progress: bool | None
) -> "Bootstrap":
    record, point = fitted.record, fitted.solved("the bootstrap").point
    if scheme.method == "parametric" and record.recipe.model.events:
        problem, logs = _problem(fitted, scheme), log_simulator(record, fitted.rows("the bootstrap").rows, scheme.seed)
        fit_all = partial(fit_each, rows_of=logs)
    else:
        problem, variation, _ = _variation(fitted, scheme)
        fit_all = partial(fit_replicates, variation=variation)
    fitted.require_unchanged()
    with progress_bar("Bootstrap", replicates, progress) as advance:
        problem = replace(problem, mesh=mesh, replicates=replicates, batch=batch)
        found, route = fit_all(problem, point, advance=advance)
    values = np.where(record.mask(record.fixed), record.values, problem.coordinates.report(found.theta))
    values = np.where(found.missing | record.mask(record.aliases), np.nan, values)[:, record.shown]
    scale = record.nobs / problem.survey.weight if record.weight_type == "sampling" else 1
    diagnostics = Diagnostics.of(route, found.steps, found.slope[found.status == Status.CONVERGED], route.batch)
    status = [Status(int(code)).name for code in found.status]
    boot = Bootstrap(fitted, scheme, values, -found.loss * scale, status, diagnostics)
    for note in (
        few_clusters(boot._n_clusters if scheme.clusters is not None else [])
        + boot._failures()
        + bootstrap_bias(record, _splits_levels(problem, fitted, scheme))
    ):
        warn(note)
    return boot


class Bootstrap:
    """The replicates of a fit. A parameter's error and interval use the replicates that could estimate it.

    Attributes:
        params: One row for each replicate, with NaN for what it could not estimate.
        llf: Each replicate's log-likelihood.
        status: How each replicate ended, by the names of `jwc.Status`.
        converged: Whether each one found every parameter.
        method: "rows", "cluster", "poisson" or "parametric".
        diagnostics: What ran: `.engine`, `.device`, `.steps`, `.gradient` and `.batch`.
    """

    def __init__(
        self,
        fitted: Fitted,
        scheme: Scheme,
        params: np.ndarray,
        llf: np.ndarray,
        status: list[str],
        diagnostics: Diagnostics | None = None,
    ) -> None:
        self.diagnostics = diagnostics
        self._fitted, self._scheme, self.method = fitted, scheme, scheme.method
        index = pd.RangeIndex(len(params), name="replicate")
        self.params = pd.DataFrame(params, index, fitted.record.index)
        self.llf, self.status = pd.Series(llf, index, name="llf"), pd.Series(status, index, name="status")
        self.converged = (self.status == "CONVERGED").rename("converged")

    def __reduce__(self) -> tuple:
        found = {"params": self.params.to_numpy(), "llf": self.llf.to_numpy(), "status": self.status.tolist()}
        found |= {"diagnostics": self.diagnostics}
        return pickled("Bootstrap", {"fitted": self._fitted.state(), "scheme": vars(self._scheme)} | found)

    @classmethod
    def _restored(cls, fitted: dict[str, Any], scheme: dict[str, Any], **found: Any) -> "Bootstrap":
        return cls(Fitted.from_state(fitted), Scheme(**scheme), **found)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from jwc._regression import bootstrap_arguments

        self.__init__(*bootstrap_arguments(state, Scheme))  # type: ignore[misc]

    @property
    def _record(self) -> Record:
        return self._fitted.record

    @property
    def _n_clusters(self) -> list[int]:
        given = self._scheme.clusters
        return (
            [] if not self._scheme.clustered else self._record.n_clusters if given is None else [int(given.max()) + 1]
        )

    def _failures(self) -> list[str]:
        failed, estimated = ~self.converged, self.params.loc[:, self._record.bse.notna() | self._record.positive()]
        if not failed.any():
            return []
        causes = ", ".join(f"{count} {name}" for name, count in self.status[failed].value_counts().items())
        note = f"{failed.sum()} of {len(failed)} replicates did not converge ({causes})."
        partly = failed & estimated.notna().any(axis=1)
        if partly.any():
            note += (
                f" Of those, {partly.sum()} miss a level or have only zeros in one, and so lack only some of "
                f"{listed(list(estimated.columns[estimated[partly].isna().any()]))}; their other estimates are used."
            )
        if (failed & ~partly).any():
            note += f" {(failed & ~partly).sum()} are left out of errors and intervals."
            note += f" In some, {self._record.recipe.model.base.law.refusal}." * (
                self._record.recipe.model.method == "series"
            )
        return [note]

    def _free(self) -> pd.DataFrame:
        return self.params.mask(np.broadcast_to(self.params.columns.isin(self._record.fixed), self.params.shape))

    @property
    def bse(self) -> pd.Series:
        """The replicates' standard deviations. That of r is inf if any replicate has r = inf: use `conf_int`."""
        return self._free().replace(np.inf, np.nan).std().mask(np.isinf(self._free()).any(), np.inf)

    def cov_params(self) -> pd.DataFrame:
        with np.errstate(invalid="ignore"):
            finite = self._free().loc[:, ~np.isinf(self.params).any()]
            return finite.cov().reindex(index=self.params.columns, columns=self.params.columns)

    @hosted
    def weights(self, replicate: int) -> pd.Series:
        """The weight that one replicate gave to each row of the fit, or to each unit of a log of events."""
        if self.method == "parametric":
            raise ValueError("a parametric bootstrap draws counts, not weights")
        if require_whole("replicate", replicate, 0) >= len(self.params):
            raise ValueError(f"there are only {len(self.params)} replicates, numbered from 0")
        training, of_rows = self._fitted.rows("weights"), _variation(self._fitted, self._scheme)[2]
        assert of_rows is not None
        order = training.rows.member_starts() if self._record.recipe.model.events else training.order
        return pd.Series(of_rows(replicate)[order], training.index[order], name="weight")

    @cached_property
    def _acceleration(self) -> np.ndarray:
        """From the skewness of the rows' influence, which is the jackknife's to first order."""
        if len(self._record.recipe.model.factors) > 1:
            raise ValueError("a BCa interval needs independent units, which several grouping factors do not leave")
        problem, point = _problem(self._fitted, self._scheme), self._fitted.solved("a BCa interval").point
        to_influence, sampling = influence_matrix(problem, point), self._record.weight_type == "sampling"
        scores = ((chunk, values @ to_influence) for chunk, values in problem.scores(point))
        if self._scheme.clustered:
            sums = cluster_sums(problem, scores)[0]
            second, third = (sums**2).sum(axis=0), (sums**3).sum(axis=0)
        else:
            moments = ([c.columns["weight"] ** (k if sampling else 1) @ x**k for k in (2, 3)] for c, x in scores)
            second, third = summed(problem.gather, lambda: [sum(map(np.array, moments))])[0]
        return (third / (6 * np.maximum(second, 1e-200) ** 1.5))[self._record.shown]

    @hosted
    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Intervals by the "percentile", "basic" or "bca" method. "basic" takes positive parameters in logarithms."""
        method = method.lower() if isinstance(method, str) else method
        require_choice("method", method, ("percentile", "basic", "bca"))
        z, normal = normal_quantile(alpha), NormalDist()
        ends = np.full((len(self.params.columns), 2), np.nan)
        positive = self._record.positive()
        for j, (estimate, (_, column)) in enumerate(zip(self._record.params, self._free().items(), strict=True)):
            if not len(sample := column.dropna().to_numpy()):
                continue
            levels = [alpha / 2, 1 - alpha / 2]
            if method == "bca":
                below = np.mean(sample < estimate) + np.mean(sample == estimate) / 2
                bias = normal.inv_cdf(float(np.clip(below, 0.5 / len(sample), 1 - 0.5 / len(sample))))
                levels = [normal.cdf(bias + x / max(1 - self._acceleration[j] * x, 1e-9)) for x in (bias - z, bias + z)]
            # A huge stand-in for r = inf interpolates without NaN.
            ends[j] = np.quantile(np.minimum(sample, 1e300), levels)
            ends[j, ends[j] > 1e250] = np.inf
            if method == "basic":
                with np.errstate(all="ignore"):
                    ends[j] = estimate**2 / ends[j, ::-1] if positive[j] else 2 * estimate - ends[j, ::-1]
        return pd.DataFrame(ends, self.params.columns)

    def summary(self, alpha: float = 0.05, method: str = "percentile") -> Report:
        ends = self.conf_int(alpha, method)
        estimates = self._record.params
        columns = {
            "estimate": estimates,
            "std err": self.bse,
            f"[{alpha / 2:g}": ends[0],
            f"{1 - alpha / 2:g}]": ends[1],
        }
        title = f"Bootstrap ({self.method}): {self.converged.sum():,} of {len(self.params):,} replicates converged"
        table, used = pd.DataFrame(columns).map(number), self.params.notna().sum()
        if (used[used > 0] != self.converged.sum()).any():
            table["replicates"] = used
        clusters = "".join(f"; {size:,} clusters" for size in self._n_clusters)
        return Report(f"{title}{clusters}; {method} intervals", (table,))

    def __repr__(self) -> str:
        return f"<Bootstrap ({self.method}): {self.converged.sum():,} of {len(self.params):,} replicates converged>"
