"""The bootstrap: each replicate is the fit again, under new weights or new counts."""

from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jwc._estimation.optimiser import Status
from jwc._estimation.problem import Problem
from jwc._estimation.processes import mesh_of
from jwc._estimation.replicates import fit_replicates
from jwc._progress import progress_bar

from .common import in_float64, normal_quantile, require_choice, require_whole, warn
from .covariance import cluster_sums, influence_matrix
from .record import Record, Training
from .resampling import Resampler, cluster_codes, simulator
from .tables import Report, number


class Bootstrap:
    """The replicates of a fit. Errors and intervals use those that converged.

    Attributes:
        params: One row for each replicate. It is NaN if the replicate did not converge.
        llf: Each replicate's log-likelihood.
        status: How each replicate ended, by the names of `jwc.Status`.
        converged: Whether each one did.
        method: "rows", "cluster" or "parametric".
    """

    def __init__(
        self,
        record: Record,
        training: Training,
        replicates: int,
        seed: int,
        method: str | None,
        cluster: Any,
        chunk_size: int | None,
        devices: Any,
        progress: bool | None,
    ) -> None:
        replicates, seed = require_whole("replicates", replicates, 1), require_whole("seed", seed, 0)
        chunk_size = None if chunk_size is None else require_whole("chunk_size", chunk_size, 1)
        self.method = method or ("rows" if cluster is None and training.clusters is None else "cluster")
        require_choice("method", self.method, ("rows", "cluster", "parametric"))
        if cluster is not None and self.method != "cluster":
            raise ValueError(f'cluster= goes with method="cluster", not {self.method!r}')
        if record.status != Status.CONVERGED:
            raise ValueError(f"a bootstrap starts from a converged fit. {' '.join(record.notes)}")
        self._record, self._training, self._seed = record, training, seed
        self._clusters = cluster_codes(training, cluster) if self.method == "cluster" else None
        if self.method == "parametric":
            rows, columns_of = simulator(record, training, seed)
        else:
            columns_of = resampler = Resampler(training, self._clusters, seed)
            rows = resampler.rows
        coordinates, survey = training.coordinates, training.survey.of(rows)
        with progress_bar("Bootstrap", replicates, progress) as advance:
            found = fit_replicates(
                coordinates,
                survey,
                rows,
                training.optimum,
                columns_of,
                replicates,
                chunk_size,
                mesh_of(devices),
                advance,
            )
        index = pd.RangeIndex(replicates, name="replicate")
        self.converged = pd.Series(found.status == Status.CONVERGED, index, name="converged")
        self.status = pd.Series([Status(int(code)).name for code in found.status], index, name="status")
        self.llf = pd.Series(-found.loss, index, name="llf")
        lost = ~self.converged.to_numpy()[:, None] | record.mask(record.aliases)
        self.params = pd.DataFrame(np.where(lost, np.nan, coordinates.report(found.theta)), index, record.recipe.names)
        if not self.converged.all():
            causes = ", ".join(f"{count} {name}" for name, count in self.status[~self.converged].value_counts().items())
            warn(
                f"{(~self.converged).sum()} of {replicates} replicates did not converge ({causes}) and are left out of "
                "errors and intervals. A replicate is UNBOUNDED if it misses a rare level, or has only zeros in one."
            )

    def _good(self) -> pd.DataFrame:
        return self.params[self.converged]

    @property
    def bse(self) -> pd.Series:
        """The replicates' standard deviations. That of r is inf if any replicate has r = inf: use `conf_int`."""
        infinite = np.isinf(self._good()).any()
        return self._good().replace(np.inf, np.nan).std().mask(infinite, np.inf)

    def cov_params(self) -> pd.DataFrame:
        with np.errstate(invalid="ignore"):
            return (
                self._good()
                .loc[:, ~np.isinf(self._good()).any()]
                .cov()
                .reindex(index=self.params.columns, columns=self.params.columns)
            )

    def weights(self, replicate: int) -> pd.Series:
        """The weight that one replicate gave to each row of the fit."""
        if self.method == "parametric":
            raise ValueError("a parametric bootstrap draws counts, not weights")
        if require_whole("replicate", replicate, 0) >= len(self.params):
            raise ValueError(f"there are only {len(self.params)} replicates, numbered from 0")
        training = self._training
        weights = Resampler(training, self._clusters, self._seed).of_original_rows(replicate)
        return pd.Series(weights[training.order], training.index[training.order], name="weight")

    @cached_property
    def _acceleration(self) -> np.ndarray:
        """From the skewness of the rows' influence, which is the jackknife's to first order."""
        training = self._training
        problem, found = Problem(training.coordinates, training.survey, training.rows), training.optimum
        to_influence = influence_matrix(problem, found)
        if self._clusters is None:
            parts: Any = ((rows.columns["weight"], scores) for rows, scores in problem.scores(found.theta))
        else:
            parts = [(np.ones(self._clusters.max() + 1), cluster_sums(problem, found.theta, self._clusters))]
        second, third = np.sum([[w @ (scores @ to_influence) ** k for k in (2, 3)] for w, scores in parts], axis=0)
        return third / (6 * np.maximum(second, 1e-200) ** 1.5)

    @in_float64
    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Intervals by the "percentile", "basic" or "bca" method. "basic" takes positive parameters in logarithms."""
        method = method.lower() if isinstance(method, str) else method
        require_choice("method", method, ("percentile", "basic", "bca"))
        z, normal = normal_quantile(alpha), NormalDist()
        ends = np.full((len(self.params.columns), 2), np.nan)
        positive = self._record.positive()
        for j, (estimate, sample) in enumerate(
            zip(self._record.values, np.sort(self._good().to_numpy().T), strict=True)
        ):
            if not len(sample) or np.isnan(sample[0]):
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
        estimates = pd.Series(self._record.values, ends.index).mask(self._record.mask(self._record.aliases))
        columns = {
            "estimate": estimates,
            "std err": self.bse,
            f"[{alpha / 2:g}": ends[0],
            f"{1 - alpha / 2:g}]": ends[1],
        }
        title = f"Bootstrap ({self.method}): {self.converged.sum():,} of {len(self.params):,} replicates converged"
        return Report(f"{title}; {method} intervals", (pd.DataFrame(columns).map(number),))

    def __repr__(self) -> str:
        return f"<Bootstrap ({self.method}): {self.converged.sum():,} of {len(self.params):,} replicates converged>"
