"""`SpaceTimeRegressor`: fills the gaps of long sensor histories, and forecasts them."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from gpgraph import _memory
from gpgraph._typing import GraphLike, RandomState
from gpgraph.data import clock, tables
from gpgraph.data.history_covariates import Covariates, HistoryCovariates
from gpgraph.data.timeline import Timeline
from gpgraph.errors import InputError, check_choice, check_count
from gpgraph.estimators.estimator import Estimator, as_seed
from gpgraph.estimators.time.space_time_fit import (
    SpaceTimeFit,
    approximations,
    check_size,
    make_design,
    modelled_steps,
)
from gpgraph.estimators.time.space_time_seasons import Seasons
from gpgraph.estimators.time.summaries import history_summary
from gpgraph.graphs.graph import as_graph
from gpgraph.graphs.sources import as_labels
from gpgraph.inference.progress import progress_bar
from gpgraph.models.histories import fitting, screening
from gpgraph.models.histories.forecasting import forecast_scores
from gpgraph.models.histories.marginals import TableDistribution
from gpgraph.predictive.labelled import Predictive
from gpgraph.transforms import TRANSFORMS, Transform

# None for the fitted times, a number of steps to forecast, or time labels.
When: TypeAlias = int | Hashable | Iterable[Hashable] | pd.DataFrame | None


class SpaceTimeRegressor(Estimator[SpaceTimeFit]):
    """One Gaussian process for a long table of times by sensors, at a cost that is linear in the number of times.

    Transformed readings are a level per node, seasons, the effects of covariates, and a vector autoregression. The
    graph is the prior of the autoregression, and the data teach each pair of sensors its own covariance and lags. A
    non-linear term, learned by hiding known readings, then moves each prediction's quantiles.

    A reading is taken as exact, so its own cell is predicted as itself, with no error, unless it is flagged.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        transform: "auto", "log", "sqrt", "box-cox" or None. With any but None, readings that are never negative get no
            negative prediction.
        seasons: the cycles to try; only those that help to predict are kept. "auto" tries daily, weekly and yearly
            ones on the local clock of the index, and any other clear period. A list names them, by "daily", "weekly",
            "yearly" or a period in steps. None tries none.
        lags: the order of the autoregression.
        nonlinear: False leaves out the non-linear term. The fit is then quicker, and the transformed readings are
            exactly Gaussian.
        screen: whether to flag wild readings and stuck sensors, and to treat them as gaps.
        n_jobs: the number of joblib workers for blocks of time and patches of nodes. It does not change the answer.
        random_state: the seed of the fit and of draws.
        progress: whether to show a progress bar. By default, on a terminal.

    Example:
        >>> import networkx as nx, numpy as np, pandas as pd
        >>> times = pd.date_range("2025-03-01", periods=60, freq="h")
        >>> level = 20 + np.random.default_rng(0).normal(size=(60, 1)).cumsum(axis=0)
        >>> Y = pd.DataFrame(level + np.random.default_rng(1).normal(size=(60, 3)), times)
        >>> Y.iloc[10:20, 1] = np.nan
        >>> model = SpaceTimeRegressor(nx.path_graph(4)).fit(Y)
        >>> mean, std = model.predict(return_std=True)
        >>> mean.shape, model.predict(6).shape
        ((60, 4), (6, 4))
    """

    def __init__(
        self,
        graph: GraphLike,
        *,
        transform: str | None = "auto",
        seasons: str | Sequence[str | float] | None = "auto",
        lags: int = 3,
        nonlinear: bool = True,
        screen: bool = True,
        n_jobs: int | None = None,
        random_state: RandomState = 0,
        progress: bool | None = None,
    ) -> None:
        self.graph = graph
        self.transform = transform
        self.seasons = seasons
        self.lags = lags
        self.nonlinear = nonlinear
        self.screen = screen
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, Y: pd.DataFrame | np.ndarray, covariates: Covariates = None) -> Self:
        """Learn from a history.

        Args:
            Y: times by nodes, with NaN in the gaps. A DataFrame's index gives the times and its columns the nodes; it
                may leave out some of either. An array needs a column for every node, in the graph's order.
            covariates: a DataFrame indexed by time, by node, or by (time, node); a dict from names to tables of times
                by nodes; or a list of those. Rows for later times are kept for forecasts.

        Returns:
            The estimator.
        """
        check_choice("transform", self.transform, TRANSFORMS)
        check_count("lags", self.lags)
        seed = as_seed(self.random_state)
        graph = as_graph(self.graph)
        check_size(np.shape(Y)[0] if np.ndim(Y) else 0, len(graph), 0)
        labels, table = tables.readings(graph, Y)
        read = ~np.isnan(table).all(axis=0)
        if len(table) < 2 or not read.any():
            raise InputError("A history needs two or more times, and a reading: for one time, use GraphGPRegressor.")
        clock.warn_of_misread_times(labels, table)
        known = HistoryCovariates.learn(covariates, graph, labels)
        timeline, order = Timeline.learn(labels)
        steps = modelled_steps(timeline.steps, int(read.sum()), self.lags)
        check_size(len(steps), len(graph), len(steps) * len(graph) - int(np.sum(~np.isnan(table))))
        rows = np.searchsorted(steps, timeline.steps)
        readings = np.full((len(steps), len(graph)), np.nan)
        readings[rows] = table[order]
        del table
        seasons = Seasons.choose(self.seasons, timeline, readings[rows])
        design = make_design(graph, timeline, seasons, known, steps, timeline.labels, rows, required=False)
        with progress_bar("Fitting", self.progress) as tick:
            settings = fitting.Settings(self.transform, self.lags, self.nonlinear, self.screen, seed, self.n_jobs, tick)
            model, history, flags, neighbours = fitting.fit_history(
                readings, design, known.per_node(graph), graph, settings
            )
        self._fit = SpaceTimeFit(
            graph=graph,
            seed=seed,
            solver="banded",
            approximations=approximations(model, history, timeline),
            timeline=timeline,
            seasons=seasons,
            covariates=known,
            model=model,
            history=history,
            readings=readings,
            flags=flags,
            neighbours=neighbours if self.screen else None,
            per_cell=design.per_cell,
        )
        return self

    def update(self, Y: pd.DataFrame | np.ndarray, covariates: Covariates = None) -> Self:
        """Add later rows to the history, and keep the parameters as they are.

        The new readings are screened. So are each node's last three earlier ones, since only what follows a jump tells
        a spike from a lasting change.

        Args:
            Y: new times by nodes, all after the history. The rows of an array are the next steps.
            covariates: their values at the new times, unless those were given to `fit`.

        Returns:
            The estimator.
        """
        fit = self._fitted
        labels, table = tables.readings(fit.graph, Y)
        if not len(table):
            return self
        if not isinstance(Y, pd.DataFrame):
            labels = fit.timeline.following(len(table))
            last = fit.timeline.labels[-1]
            if fit.timeline.clock is None and isinstance(last, int | np.integer):
                labels += last  # among named rows, those of arrays are numbered on from the last array's
        self._fit = fit.extended(labels, table, covariates)
        return self

    def predict(
        self, X: When = None, return_std: bool = False, *, covariates: Covariates = None
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
        """The expected readings at every node of the graph.

        Args:
            X: None for the times of the history; a number of steps to forecast; or a list of time labels, in the
                history or after it. A DataFrame gives its index as the times, and its columns as covariates.
            return_std: whether to return standard deviations too.
            covariates: their values at the times to forecast, unless those were given to `fit`.

        Returns:
            The means as times by nodes; or the means and the standard deviations.
        """
        found = self.predict_distribution(X, covariates=covariates)
        return (found.mean, found.std) if return_std else found.mean

    def predict_distribution(self, X: When = None, *, covariates: Covariates = None) -> Predictive:
        """The whole distribution of each reading. Its `median` has the least absolute error.

        Args:
            X: as in `predict`.
            covariates: as in `predict`.

        Returns:
            A distribution whose results are times by nodes, in the readings' units.
        """
        labels, rows, past, future = self._tables(X, covariates)
        parts = [part for part in (past, future) if part is not None]
        whole = parts[0] if len(parts) == 1 else parts[0].followed_by(parts[1])
        return Predictive(whole.rows(rows), labels, self.graph_.nodes)

    def sample(
        self, X: When = None, n_samples: int = 1, random_state: RandomState = None, *, covariates: Covariates = None
    ) -> np.ndarray:
        """Joint draws of the readings, for totals, maxima and other functions of many cells.

        Args:
            X: as in `predict`, but all in the history or all after it.
            n_samples: how many tables to draw.
            random_state: a seed; by default the estimator's.
            covariates: as in `predict`.

        Returns:
            (n_samples, times, nodes), with the nodes in the order of `graph_.nodes`.
        """
        check_count("n_samples", n_samples)
        fit = self._fitted
        random = np.random.default_rng(fit.seed if random_state is None else as_seed(random_state))
        _, rows, past, future = self._tables(X, covariates)
        if past is not None and future is not None:
            raise InputError(
                "One call of sample cannot cover both the history and later times: call it once for each, or first "
                "add the later times to the history as empty rows, with update."
            )
        table = past or future
        assert table is not None
        _memory.require(5.0 * n_samples * table.known.size, f"Drawing {n_samples:,} tables", "ask for fewer at a time")
        if past is None:
            scores = forecast_scores(fit.history, fit.model.patches, len(table.known), n_samples, random)
        else:
            scores = fit.model.gap_scores(fit.history, n_samples, random, self.n_jobs)
        return fit.model.draws(table, scores, fit.graph, random)[:, rows]

    @property
    def outliers_(self) -> pd.DataFrame:
        """The flagged readings, a row each: `time`, `node`, `reading`, and the `reason`, "wild" or "stuck"."""
        fit = self._fitted
        rows = fit.table_rows
        row, column = np.nonzero(fit.flags[rows])
        node = fit.model.read[column]
        reason = np.where(fit.flags[rows[row], column] == screening.STUCK, "stuck", "wild")
        found = {"time": fit.timeline.labels[row], "node": fit.graph.nodes[node].to_numpy()}
        return pd.DataFrame({**found, "reading": fit.readings[rows[row], node], "reason": reason})

    @property
    def readings_(self) -> pd.DataFrame:
        """Times by nodes: the readings as given, flagged or not, with NaN in the gaps."""
        fit = self._fitted
        return pd.DataFrame(fit.readings[fit.table_rows], fit.timeline.labels, fit.graph.nodes)

    @property
    def summary_(self) -> dict[str, float]:
        """How much of the readings the model explains, and how large a one-step error is in the readings' units."""
        return history_summary(self._fitted)

    @property
    def observed_(self) -> pd.DataFrame:
        """Times by nodes: True where there is a reading that is not flagged."""
        fit = self._fitted
        observed = ~np.isnan(fit.readings)
        observed[:, fit.model.read] &= fit.flags == 0
        return pd.DataFrame(observed[fit.table_rows], fit.timeline.labels, fit.graph.nodes)

    @property
    def transform_(self) -> Transform:
        """The transform that was chosen. `str` gives its name, such as "log" or "none"."""
        return self._fitted.model.transform

    @property
    def seasons_(self) -> list[str]:
        """The names of the seasons that were kept."""
        return list(dict.fromkeys(profile.name for profile in self._fitted.model.baseline.seasons))

    def _tables(
        self, X: When, covariates: Covariates
    ) -> tuple[pd.Index, np.ndarray, TableDistribution | None, TableDistribution | None]:
        """What is needed to answer for the times `X`.

        Returns:
            The labels of those times; their rows in the next two tables, stacked; the distribution of the history; and
            that of the forecast. A table in which none of the times falls is None.
        """
        fit = self._fitted
        timeline = fit.timeline
        if isinstance(X, pd.DataFrame):
            covariates = [covariates, X] if len(X.columns) else covariates
            X = X.index
        if isinstance(X, int | np.integer | float):
            check_count("The number of steps", X)
            check_size(int(X), len(fit.graph), int(X) * len(fit.graph))
            labels = timeline.following(int(X))
            return labels, np.arange(len(labels)), None, fit.forecast(labels, covariates)
        labels = timeline.labels if X is None else as_labels(X if pd.api.types.is_list_like(X) else [X])
        if not len(labels):
            raise InputError("X has no times: ask for at least one.")
        steps = timeline.steps if X is None else timeline.locate(labels)
        ahead = steps - timeline.steps[-1]
        rows = fit.history.row_at(steps)
        skipped = (rows < 0) & (ahead < 0)
        if skipped.any():
            raise InputError(
                f"The time {labels[skipped][0]} is in a long run of rows that the table lacks: "
                "add them to Y as empty rows, and fit again."
            )
        past = None
        future = None
        if (ahead > 0).any():
            check_size(int(ahead.max()), len(fit.graph), int(ahead.max()) * len(fit.graph))
            future = fit.forecast(timeline.following(int(ahead.max())), covariates, np.unique(ahead[ahead > 0]) - 1)
        elif covariates is not None:
            raise InputError("The history's covariates are those given to fit: pass covariates only for later times.")
        if (ahead <= 0).any():
            with progress_bar("Filling", self.progress) as tick:
                past = fit.filled(self.n_jobs, tick)
        first_ahead = 0 if past is None else len(past.known)
        return labels, np.where(ahead > 0, first_ahead + ahead - 1, rows), past, future
