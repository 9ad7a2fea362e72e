"""The result of a fit. Each method is a door to the module that does the work."""

import math
import os
from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from jax import Array

from jwc._checks import normal_quantile, require_choice, require_whole, warn
from jwc._estimation.data.processes import mesh_of
from jwc._families.gap_laws import GapLaw
from jwc._formulas import column_names
from jwc._formulas.messages import unknown
from jwc._inference import hypotheses
from jwc._inference.bootstrap import Bootstrap, choose_scheme, run_bootstrap
from jwc._inference.covariance import covariance_with_effects, doubts_of_predictions, influence_matrix
from jwc._inference.goodness import GoodnessOfFit, goodness_of_fit
from jwc._inference.profile import profile_intervals
from jwc._pickles import pickled
from jwc._prediction import predict as prediction
from jwc._prediction.as_distribution import as_distribution
from jwc._prediction.asked import in_process, with_units
from jwc._prediction.at_params import AtParams
from jwc._prediction.conditional import given_draw
from jwc._prediction.draws import simulate
from jwc._prediction.effects import marginal_effects
from jwc._prediction.margins import Margins
from jwc._prediction.means import adjusted_means, table_of_contrasts, table_of_means
from jwc._prediction.new_data import has_column, new_rows, observed_rows, role_source
from jwc._prediction.pairs import joint
from jwc._prediction.posterior import log_likelihoods
from jwc._prediction.residuals import frequencies, residuals
from jwc._prediction.sequences import ProcessMargins, with_delays
from jwc._programs.host import hosted
from jwc._results import saving
from jwc._results.record import boundary_text
from jwc._results.report import Report
from jwc._results.summary import ratios, summarise
from jwc._results.training import Fitted, Training

from . import forecasting, histories, in_jax, logs

P = ParamSpec("P")
T = TypeVar("T")


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """A public call that computes on the host."""

    @wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        if "exposure" in options:
            raise TypeError(
                "jwc has no exposure=: pass it as time=. To have it scale the mean count in every family, as it does "
                "in a Poisson regression, fit with stationary=True"
            )
        return function(*arguments, **options)

    return hosted(wrapped)


class Fit:
    """A fitted model, from `fit`, `fit_arrays` or `load`.

    Attributes:
        family: The family's name.
        params: The coefficients, then the other parameters on their natural scale. NaN for an aliased column.
        bse: Their standard errors. NaN for a parameter that is aliased, fixed, unbounded, or on a boundary.
        llf, aic, bic: The log-likelihood and the information criteria.
        nobs: The number of rows fitted, or the sum of their weights.
        n_dropped: The number of rows left out for missing values.
        converged: Whether this is a maximum, which may lie on a boundary.
        status: How the fit ended.
        boundary: Such as "r = inf", or "" if the maximum is inside.
        aliased: The columns that the others determine.
        effects: For each absorbed factor, a Series of its levels' effects on log(rate).
        random_effects: For each grouping factor, each level's mode in each term, and its deviation as "sd:term".
        shares: Of the latent classes, from the largest down.
        diagnostics: What ran: `.engine`, `.device`, `.steps` and `.gradient`. None for a model from a file.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._record = fitted, (record := fitted.record)
        self.family, self.cov_type, self.weight_type = (
            record.recipe.model.base.name,
            record.cov_type,
            record.weight_type,
        )
        self.llf, self.n_dropped, self.status, self.converged = (
            record.llf,
            record.n_dropped,
            record.status,
            record.converged,
        )
        self.nobs = int(record.nobs) if float(record.nobs).is_integer() else record.nobs
        self.boundary = boundary_text(record.boundary)
        self.aliased, self.n_params = list(record.aliases), record.n_params
        self.aic, self.bic = record.criterion(2), record.criterion(math.log(record.nobs))
        self.params, self.bse, self.diagnostics = record.params, record.bse, fitted.diagnostics
        self.effects = (
            {name: table["effect"].copy() for name, table in record.absorbed.levels.items()} if record.absorbed else {}
        )
        self.random_effects = {name: table.copy() for name, table in record.random_effects.items()}
        shares = record.shares or [1.0]
        self.shares = pd.Series(shares, [f"class{number + 1}" for number in range(len(shares))], name="share")

    def __reduce__(self) -> tuple:
        return pickled("Fit", self._fitted.state())

    @classmethod
    def _restored(cls, **state: Any) -> "Fit":
        return cls(Fitted.from_state(state))

    def __setstate__(self, state: dict[str, Any]) -> None:
        from jwc._regression import fitted_of

        self.__init__(fitted_of(state))  # type: ignore[misc]

    def __repr__(self) -> str:
        return f"<Fit: {self.family}, nobs={self.nobs:,}, llf={self.llf:.3f}, converged={self.converged}>"

    @cached_property
    def _covariance(self) -> tuple[np.ndarray, bool]:
        """As `Margins` takes it, and whether an absorbed factor is nested in the clusters."""
        if not self._record.absorbed:
            return self._record.raw_covariance(), False
        solved = self._fitted.solved("the error of a prediction with absorbed effects")
        return covariance_with_effects(self._record, solved.problem(), solved.point)

    def _margins(self, data: Any, time: Any, offset: Any, age: Any = None) -> tuple[Margins, pd.Index]:
        """For new rows, or for the fit's own in their original order."""
        record, recipe, covariance = self._record, self._record.recipe, lambda: self._covariance[0]
        self._require_counts()
        # Rows that name their units and their starts are windows of those units' processes.
        placed = recipe.model.remembers_start and age is None
        if placed and (data is None or (has_column(recipe, data, "unit") and has_column(recipe, data, "window_start"))):
            asked = in_process(self._fitted, data, time, offset)
            margins = ProcessMargins if recipe.model.kind.sizes or recipe.model.classes > 1 else Margins
            return margins.of(record, with_delays(record, asked.rows), covariance), asked.index
        if data is None:
            rows, frame = self._fitted.rows("a call without data").in_order(time, offset, age)
        else:
            rows, frame = new_rows(record, data, time, offset, age=role_source(recipe, "age", age))
        return Margins.of(record, rows, covariance), frame.index

    def _require_counts(self) -> None:
        if self._record.recipe.model.events:
            raise ValueError(
                "this needs counts in windows, and the model is of a log of events: use posterior, forecast, or "
                "predict with time= for new units"
            )

    def _own(self, purpose: str) -> tuple[Margins, pd.Index]:
        self._fitted.rows(purpose)
        return self._margins(None, None, None)

    def _for_averages(self, purpose: str) -> tuple[Training, np.ndarray]:
        """The fitted rows, and the covariance. That is empty if it cannot be had."""
        self._require_counts()
        if self._record.recipe.model.remembers_start:
            raise ValueError(
                "in a sequence that starts fresh, a covariate acts on later windows too: use stationary=True"
            )
        training = self._fitted.rows(purpose)
        try:
            return training, self._covariance[0]
        except ValueError as error:
            warn(f"the {purpose.removeprefix('marginal_')} have no standard errors: {error}")
            return training, np.zeros((0, 0))

    def _with_doubts(self, table: pd.DataFrame) -> pd.DataFrame:
        nested = bool(table["se"].notna().any()) and self._covariance[1]
        for doubt in doubts_of_predictions(self._record, nested, table):
            warn(doubt)
        return table

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        shown = self._record.shown
        return pd.DataFrame(self._record.known_covariance()[shown][:, shown], self.params.index, self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Wald statistics against 0. NaN for a positive parameter, for which 0 is no hypothesis."""
        return self._record.tvalues

    @property
    def pvalues(self) -> pd.Series:
        return self.tvalues.map(self._record.pvalue)

    @entry_point
    def conf_int(
        self, alpha: float = 0.05, method: str = "wald", params: Sequence[str] | str | None = None
    ) -> pd.DataFrame:
        """By the "wald" method, which takes positive parameters in logarithms, or the "profile" likelihood."""
        require_choice("method", method, ("wald", "profile"))
        z, names = normal_quantile(alpha), list(self.params.index if params is None else np.atleast_1d(params))
        for name in set(names) - set(self.params.index):
            raise unknown(str(name), self.params.index, "parameter")
        if method == "profile":
            return profile_intervals(self._record, self._fitted.solved("a profile"), names, z)
        return self._record.wald_intervals(alpha).loc[names]

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(coefficient) with its Wald interval. The first column's name says what it is a ratio of."""
        return ratios(self._record, alpha)

    def summary(self, alpha: float = 0.05) -> Report:
        """The fit as text for a terminal, and as HTML for a notebook."""
        return summarise(self._record, alpha)

    def wald_test(self, hypothesis: Any) -> hypotheses.Test:
        """A chi-square test by the fit's covariance: (statistic, df, pvalue).

        The hypothesis is text such as "a = 0, b = 2 * c"; a term's name, for all of its columns; a list of those; a
        matrix R, for R · params = 0; or a pair (R, q).
        """
        return hypotheses.wald_test(self._record, hypothesis)

    def lr_test(self, smaller: "Fit") -> hypotheses.Test:
        """A likelihood-ratio test of a model that this one nests. It allows for a boundary, such as r = inf."""
        return hypotheses.lr_test(self._fitted, smaller._fitted)

    @entry_point
    def loglikeobs(self, data: Any = None, *, until: Any = None) -> pd.Series:
        """The unweighted log-likelihood of each row of `data`, or of the fit. A unit's stands on its first row.

        A log of events has a value for each unit. `until` ends one that is given as `data`, in place of the fit's.
        """
        if self._record.recipe.model.events:
            rows, labels, *_ = histories.history_of(self._fitted, data, "loglikeobs", until)
            return pd.Series(log_likelihoods(self._record, rows)[rows.member_starts()], labels, name="loglike")
        if until is not None:
            raise ValueError("until= is for a log of events, and this model is of counts")
        if data is None:
            own = self._fitted.rows("loglikeobs without data")
            return pd.Series(log_likelihoods(self._record, own.rows)[own.order], own.index[own.order], name="loglike")
        rows, selection = observed_rows(self._record, data, "new data")
        values = np.full(len(selection.whole_index), np.nan)
        values[selection.positions] = log_likelihoods(self._record, rows)
        return pd.Series(values, selection.whole_index, name="loglike")

    @cached_property
    def _at_params(self) -> AtParams:
        return AtParams(self._record, in_jax.seen_rows(self._fitted, None, None))

    def log_likelihood(self, params: Any, data: Any = None, *, until: Any = None, nodes: int | None = None) -> Array:
        """One weighted value for each unit of `data`, or of the fit, as a pure JAX function of `params`.

        At `fit.params` they add up to `fit.llf`. Absorbed effects are held at their estimates.

        Args:
            params: An array in the order and on the scales of `fit.params`, which may be traced.
            data: Other rows with their counts, or another log.
            until: The end of that log, in place of the fit's.
            nodes: For traced `params`, the least number in each sum. A unit that needs more is NaN.
        """
        nodes = None if nodes is None else require_whole("nodes", nodes, 1)
        if data is None and until is None:
            return self._at_params.log_likelihood(params, nodes)
        return AtParams(self._record, in_jax.seen_rows(self._fitted, data, until)).log_likelihood(params, nodes)

    def distribution(self, data: Any = None, params: Any = None, *, until: Any = None) -> Any:
        """The model of the rows of `data`, or of the fit, as a JAX distribution. `params` may be traced.

        Units are in the order in which they first appear, and shorter ones are padded at their ends. For a fit of
        events, `data` is a log, which `until` ends in place of the fit's; or has no times, and a row for each unit.
        """
        recipe = self._record.recipe
        if data is None or until is not None or (recipe.model.events and recipe.response in column_names(data)):
            rows = in_jax.seen_rows(self._fitted, data, until)
        else:
            rows = in_jax.unseen_rows(self._fitted, data)
        return as_distribution(AtParams(self._record, rows), self.params if params is None else params)

    @entry_point
    def bootstrap(
        self,
        replicates: int = 1000,
        seed: int = 0,
        *,
        method: str | None = None,
        cluster: Any = None,
        chunk_size: int | None = None,
        devices: Any = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Fit again under resampling weights, many replicates at a time.

        Args:
            replicates: How many.
            seed: The same seed gives the same replicates, whatever the chunk size and the devices.
            method: "rows" (whole groups or pairs, if the fit has them), "cluster", "poisson" (independent weights for
                the rows or the clusters), or "parametric". The default is "poisson" for rows on disk or in several
                processes, "cluster" if there are clusters, "parametric" with `debias`, and "rows" otherwise.
            cluster: Labels, if the fit had none.
            chunk_size: Replicates in one vmap. The default suits the device.
            devices: "all", or a list of JAX devices, to share the replicates among.
            progress: Whether to show a bar. By default it is shown on a terminal.
        """
        self._fitted.solved("the bootstrap")
        replicates, scheme = (
            require_whole("replicates", replicates, 1),
            choose_scheme(self._fitted, method, seed, cluster),
        )
        batch = None if chunk_size is None else require_whole("chunk_size", chunk_size, 1)
        return run_bootstrap(self._fitted, scheme, replicates, batch, mesh_of(devices), progress)

    @entry_point
    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        time: Any = None,
        offset: Any = None,
        counts: Any = None,
        q: Any = None,
        age: Any = None,
    ) -> Any:
        """A Series for each row of `data`, or of the fit. A row with a missing value gives NaN.

        Args:
            data: New rows, which need no response.
            which: "mean", "var" or "rate"; "prob", "cdf" or "sf", which give a column for each of `counts`;
                "quantile", at the level or levels `q`; or "zero", the zero part's probability.
            time: The windows, in place of the fit's `time` column.
            offset: In place of the fit's `offset` column.
            counts: By default, 0 to the largest count fitted.
            q: By default 0.5.
            age: The time since the last event when each window opens, in place of the fit's `age` column.
        """
        if self._record.recipe.model.events:  # for units that have just started
            asked = forecasting.Question(which, counts, q)
            return forecasting.forecast(self._fitted, None, data, asked, time=time, offset=offset, age=age)
        return prediction.predict(*self._margins(data, time, offset, age), which, counts, q)

    @entry_point
    def predict_interval(
        self,
        data: Any = None,
        which: str = "mean",
        alpha: float = 0.05,
        *,
        time: Any = None,
        offset: Any = None,
        counts: Any = None,
        q: Any = None,
        age: Any = None,
    ) -> pd.DataFrame:
        """`predict` with a standard error and a confidence interval, or the range of a new count.

        `which="count"` gives a new count's mean and standard deviation, and two counts that hold it between them with a
        chance of at least 1 − alpha. For "quantile" the interval is that of the quantile itself, and is far narrower.
        """
        table = prediction.predict_interval(*self._margins(data, time, offset, age), which, counts, q, alpha)
        for doubt in doubts_of_predictions(self._record, self._covariance[1], table):
            warn(doubt)
        return table

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each row fitted."""
        return self.predict()

    @entry_point
    def marginal_effects(self, dummy: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Each variable's average effect on the mean count: a slope, or a level's difference from the reference.

        With `dummy`, a 0/1 variable also gives a difference.
        """
        training, covariance = self._for_averages("marginal_effects")
        return marginal_effects(self._record, training, covariance, dummy, alpha)

    @entry_point
    def means(self, variable: str, by: Any = None, values: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The mean count of the fitted rows, were `variable` at each of its levels, or of `values`, in all of them.

        The rows keep their other covariates, weights and windows. `by` names one or more variables of the model, and
        gives a mean within each of their groups. The columns are estimate, se, lower and upper.
        """
        training, covariance = self._for_averages("means")
        found = adjusted_means(self._record, training, variable, by, values)
        return self._with_doubts(table_of_means(self._record, found, covariance, alpha))

    @entry_point
    def contrasts(
        self,
        variable: str,
        by: Any = None,
        against: Any = None,
        scale: str = "ratio",
        adjust: str = "holm",
        values: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Compare the `means` within each group: each level with every earlier one, or with the level `against`.

        `scale` is "ratio" or "difference". The p-values are adjusted for all the rows of the table, by "holm",
        "bonferroni" or "none". The intervals are not adjusted.
        """
        training, covariance = self._for_averages("contrasts")
        found = adjusted_means(self._record, training, variable, by, values)
        return self._with_doubts(table_of_contrasts(self._record, found, covariance, against, scale, adjust, alpha))

    @entry_point
    def simulate(
        self,
        data: Any = None,
        draws: int | None = None,
        seed: int = 0,
        *,
        time: Any = None,
        offset: Any = None,
        units: Any = None,
        age: Any = None,
        until: Any = None,
    ) -> Any:
        """New counts at the estimates: a Series, or a column for each of `draws`.

        Units get new frailties, classes and effects. `units` takes the place of the fit's `groups` or `pairs` column.

        A fit of events gives a new log, in the layout that was fitted. Its units, covariates and times at risk are the
        fit's, or those of the log `data`, which `until` ends. With `draws`, the index is the number of the draw.
        """
        if self._record.recipe.model.events:
            if any(own is not None for own in (time, offset, units, age)):
                raise ValueError("a log is simulated for the units and the times of a log: it takes data= and until=")
            return logs.simulate(self._fitted, histories.history_of(self._fitted, data, "simulate", until), draws, seed)
        if until is not None:
            raise ValueError("until= is for a log of events, and this model is of counts")
        asked = in_process(self._fitted, data, time, offset, units, age)
        return simulate(self._record, asked.rows, asked.index, draws, seed)

    @entry_point
    def residuals(self, kind: str = "pearson", seed: int = 0, conditional: bool = False) -> pd.Series:
        """Of the kind "pearson", "response", or "quantile": randomised, and standard normal if the model is right.

        With `conditional`, they are given one draw of the random effects, frailties or classes from their posterior,
        so that the rows of a level do not move together.

        A log has only the last kind, with one for each gap, by unit and number. A unit's last is its open gap's. They
        are always conditional.
        """
        if self._record.recipe.model.events:
            return logs.residuals(self._record, histories.history_of(self._fitted, None, "residuals"), kind, seed)
        margins, index = self._own("residuals")
        if conditional:
            margins = given_draw(margins, self._fitted.rows("residuals"), np.arange(len(margins)), seed)
        return pd.Series(residuals(margins, kind, seed), index, name=kind)

    @entry_point
    def frequencies(self, max_count: int | None = None) -> pd.DataFrame:
        """The observed and expected number of rows with each count. The last row is for that count or more."""
        return frequencies(self._own("frequencies")[0], max_count)

    @entry_point
    def goodness_of_fit(self, max_count: int | None = None) -> GoodnessOfFit:
        """A chi-square test of the frequencies that allows for estimation: (statistic, df, pvalue, cells)."""
        return goodness_of_fit(self._own("goodness_of_fit")[0], max_count)

    @entry_point
    def influence(self) -> pd.DataFrame:
        """The derivative of each estimate in each row's weight. Leaving a row out moves them by about minus that."""
        own, solved = self._fitted.rows("influence"), self._fitted.solved("influence")
        if len(self._record.recipe.model.factors) > 1:
            raise ValueError("with several grouping factors no set of rows has an influence of its own")
        problem, values = solved.problem(), np.empty((len(own.rows), len(self._record.values)))
        for chunk, scores in problem.scores(solved.point):
            values[chunk.place] = scores @ influence_matrix(problem, solved.point)
        values = np.where(self.bse.isna(), np.nan, values[own.order][:, self._record.shown])
        table = pd.DataFrame(values, own.index[own.order], self.params.index)
        return table[own.rows.columns["first"][own.order] > 0] if self._record.recipe.model.events else table

    @entry_point
    def posterior(self, history: Any = None, *, until: Any = None) -> pd.DataFrame:
        """What each unit's rows or events say of it, in `history` or in the fit.

        That is its "frailty" with its standard deviation, and its "rate" averaged over its rows; and the chance of each
        class, as "class1" and so on. A log of events also gives the chance that the unit is still "alive", and its
        "events_per_time" while it is. The "rate" is the parameter of the gaps' law, which is events for each unit of
        time only if the gaps are exponential. `until` ends a `history` of events, in place of the fit's.
        """
        return histories.posterior(self._record, histories.history_of(self._fitted, history, "posterior", until))

    @entry_point
    def forecast(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        history: Any = None,
        time: Any = None,
        offset: Any = None,
        counts: Any = None,
        units: Any = None,
        alpha: float = 0.05,
        q: Any = None,
        age: Any = None,
        until: Any = None,
        horizons: Sequence[float] | None = None,
        discount: float | None = None,
        total: bool = False,
    ) -> Any:
        """`predict` for new windows, given their units' rows or events in `history` or in the fit.

        With no `data` there is a window for every unit, which opens where its record ends and has its last covariates.
        `which="count"` gives the range of a new count as `predict_interval` does, but at the estimates. A unit with no
        history gets the population's prediction.

        `horizons` takes the place of `time`, and gives a column for each. The other two are for a log of events.
        `discount` is a continuous rate for each unit of time, at which the mean is discounted; `time` may then be inf.
        `total` gives one row, for all the units together.
        """
        past = histories.history_of(self._fitted, history, "forecast", until)
        asked = forecasting.Question(which, counts, q, alpha, horizons, discount, total)
        return forecasting.forecast(self._fitted, past, data, asked, time=time, offset=offset, age=age, units=units)

    @entry_point
    def holdout(self, log: Any, until: Any = None) -> pd.DataFrame:
        """For each unit of a log: its "events" so far, its "forecast" from there to `until`, and the "actual" number.

        `log` goes on after the fit's ended. It may hold the earlier events too. With `event=`, it needs no `until`.
        """
        return logs.holdout(self._fitted, log, until)

    @entry_point
    def predict_joint(
        self, data: Any = None, max_count: int | None = None, *, time: Any = None, offset: Any = None, units: Any = None
    ) -> pd.DataFrame:
        """Each pair's grid of probabilities: rows are (pair, first row's count), and columns the second's count."""
        if self._record.recipe.model.units != "pairs":
            raise ValueError("predict_joint needs a fit with pairs=")
        top = self._record.max_count if max_count is None else require_whole("max_count", max_count, 0)
        asked = with_units(self._fitted, data, time, offset, units)
        return joint(self._record, asked.rows, pd.Index(asked.units), top)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its rows, as JSON. The file is replaced whole or not at all."""
        saving.save(self._record, path)


def load(path: str | os.PathLike[str], family: GapLaw | None = None) -> Fit:
    """Read a saved model. No code in the file is run, so a model with your own gap law needs it again as `family`."""
    return Fit(Fitted(saving.read(path, family)))
