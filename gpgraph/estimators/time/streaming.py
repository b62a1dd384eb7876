"""What the three Kalman filters share: learning, updating, smoothing and forecasting on labelled tables."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from gpgraph import _memory
from gpgraph._hyperparameters import Slot
from gpgraph._typing import GraphLike, Numbers
from gpgraph.data import clock, tables
from gpgraph.errors import GPGraphWarning, InputError, check_count, check_range
from gpgraph.estimators.estimator import Estimator, hyperparameters, with_gradients
from gpgraph.estimators.kernels import reach
from gpgraph.estimators.time.gains import add_gains
from gpgraph.estimators.time.skew import table_transform
from gpgraph.estimators.time.stream_fit import FilterFit, Graphs, Moments
from gpgraph.estimators.time.summaries import filter_summary
from gpgraph.filters.dynamics import StateSpaceModel
from gpgraph.filters.tracker import Tracker
from gpgraph.graphs.graph import Graph, as_graph
from gpgraph.graphs.sources import as_labels
from gpgraph.inference.progress import progress_bar
from gpgraph.inference.streams import learn
from gpgraph.kernels import LaplacianSpectralKernel
from gpgraph.linalg.eigen import Eigenbasis
from gpgraph.predictive import Predictive
from gpgraph.transforms import Affine, standardisation

Frames: TypeAlias = pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]

_FULL_RANK_NODES = 1000  # beyond this, a full-rank step takes a good part of a second
_DEFAULT_RANK = 100
_LEAST_NOISE = 2e-8  # just inside the noise's constraint


class KalmanFilter(Estimator[FilterFit]):
    """The base class of the three filters. `KrigedKalmanFilter` describes the arguments that they all take.

    Each row of readings is one step. Where times are numbers or dates, skipped times count as steps with no readings.
    """

    random_state = 0  # the filters draw nothing
    rank: int | None
    noise_std: float | None
    gains: bool
    adaptive: bool
    reject: float | None
    optimize: bool
    normalize_y: bool
    transform: str | None
    progress: bool | None

    def _make_model(self, graph: Graph, reach: float) -> StateSpaceModel:
        """The model at its starting values. Kernels given by name start with a range of about `reach` edges."""
        raise NotImplementedError

    def _nugget(self, model: StateSpaceModel) -> ScaleKernel | None:
        """The independent term that a kernel given by name has for the state, if any."""
        return None

    def _make_tracker(self, model: StateSpaceModel, basis: Tensor | None) -> Tracker:
        return Tracker(model, basis)

    @with_gradients()
    def fit(self, Y: Numbers, graphs: Graphs = None) -> Self:
        """Learn the hyperparameters from the innovations' likelihood, and leave the state at `Y`'s last row.

        Args:
            Y: times by nodes, with NaN where there is no reading. A DataFrame's columns are node labels, and its index
                gives the times.
            graphs: for a graph that changes, a list with each row's graph, or None where it is unchanged.

        Returns:
            The filter.
        """
        graph = as_graph(self.graph)
        labels, table = tables.readings(graph, Y)
        unread = np.isnan(table).all(axis=0)
        if unread.all():
            raise InputError("Y has no readings: give at least one.")
        if self.reject is not None:
            check_range("reject", self.reject)
        times = clock.learn_clock(labels)
        clock.warn_of_misread_times(labels, table)
        transform = table_transform(self.transform, table, per_node=self.gains)
        values = transform.forward(table)
        scaling = standardisation(values) if self.normalize_y else Affine()

        model = self._make_model(graph, reach(graph, np.flatnonzero(~unread)) if self.optimize else 1.0).double()
        self._fix_noise(model, scaling)
        basis = self._reduce_rank(model, graph)
        notes = []
        if basis is not None:
            notes.append(f"the state has {basis.shape[1]} smooth modes; finer detail is taken not to last")
        tracker = self._make_tracker(model, basis)
        fit = FilterFit(
            graph=graph,
            seed=self.random_state,
            solver="kalman" if basis is None else "kalman, reduced rank",
            tracker=tracker,
            transform=transform,
            scaling=scaling,
            clock=times,
            late=unread & bool(self.optimize),
            state=tracker.start(graph),
        )
        if self.optimize and np.nanmin(table) == np.nanmax(table):
            notes.append("the hyperparameters are not learned, because every reading is the same")
            if np.isfinite(table).sum() > 1:
                message = "Every reading is the same, so the filter learns nothing until fitted to some that vary."
                warnings.warn(message, GPGraphWarning, stacklevel=3)
        elif self.optimize:
            if self.gains and basis is None:
                fit = replace(fit, log_gain_variance=add_gains(model, values, self._nugget(model)))
            readings = list(fit.readings(clock.elapsed(times, None, labels)[0], table, graphs, graph))
            with progress_bar("Learning", self.progress) as tick:
                learned = learn(model, basis, readings, tick)
            learned.result.warn_unless_converged()
            notes += learned.approximations

        tracker = self._make_tracker(model, basis)  # from the learned hyperparameters
        fit = replace(fit, tracker=tracker, state=tracker.start(graph), approximations=tuple(notes))
        self._fit = fit.advanced(labels, table, graphs, self.reject)
        return self

    def _fix_noise(self, model: StateSpaceModel, scaling: Affine) -> None:
        if self.noise_std is None:
            return
        check_range("noise_std", self.noise_std, closed=True)
        if self.transform is not None:
            raise InputError("Under a transform the noise grows with the reading: leave out noise_std, or transform.")
        Slot(model, "noise").set(max((self.noise_std / float(scaling.scale)) ** 2, _LEAST_NOISE))
        model.raw_noise.requires_grad_(False)

    def _reduce_rank(self, model: StateSpaceModel, graph: Graph) -> Tensor | None:
        """The (nodes, rank) basis of the state, to which the model's kernels are cut down; None at full rank."""
        nodes = len(graph)
        rank = _DEFAULT_RANK if self.rank is None and nodes > _FULL_RANK_NODES else self.rank
        if rank is not None:
            check_count("rank", rank)
        if rank is None or rank >= nodes:
            _memory.require(100.0 * nodes**2, f"A state of {nodes:,} nodes", "give a smaller rank")
            return None
        spectral = [part for part in model.modules() if isinstance(part, LaplacianSpectralKernel)]
        for part in spectral:
            part.use("eigen", rank)
        normalized = bool(spectral) and spectral[0].laplacian == "normalized"
        return Eigenbasis.of(graph, normalized, rank).vectors

    def _run(self, labels: pd.Index, table: np.ndarray, graphs: Graphs, latent: bool) -> tuple[FilterFit, Predictive]:
        """The fit after the rows of a table, and the distribution at each. The filter itself is not changed."""
        moments = Moments(*table.shape)
        fit = self._fitted.admitting(labels, table).advanced(labels, table, graphs, self.reject, moments)
        return fit, fit.distribution(moments, labels, latent, self.adaptive)

    def filter_distribution(self, Y: Numbers, latent: bool = False, graphs: Graphs = None) -> Predictive:
        """Advance through the rows of `Y`. If anything is wrong with one, the state stays as it was.

        Args:
            Y: times by nodes, as in `fit`.
            graphs: for a graph that changes, a list with each row's graph, or None where it is unchanged.
            latent: describe the signal without its noise, and not a new reading.

        Returns:
            The distribution at each time and node, given the readings up to that time.
        """
        self._fit, result = self._run(*tables.readings(self.graph_, Y), graphs, latent)
        return result

    def filter(self, Y: Numbers, return_std: bool = False, latent: bool = False, graphs: Graphs = None) -> Frames:
        """`update` with each row of `Y` in turn.

        Args:
            Y: times by nodes, as in `fit`.
            latent: describe the signal without its noise, and not a new reading.
            graphs: for a graph that changes, a list with each row's graph, or None where it is unchanged.
            return_std: also return the standard deviations.

        Returns:
            The means as times by nodes; or the means and the standard deviations.
        """
        return _frames(self.filter_distribution(Y, latent, graphs), return_std)

    def update(
        self, row: "Mapping[Hashable, float] | Numbers", graph: "GraphLike | None" = None, latent: bool = False
    ) -> tuple[pd.Series, pd.Series]:
        """Advance one step. If anything is wrong with the arguments, the state stays as it was.

        Args:
            row: a Series or dict of readings by node, which may be empty. A Series' name is its time.
            graph: replaces the graph from this step on.
            latent: describe the signal without its noise, and not a new reading.

        Returns:
            The means and the standard deviations, each a Series with every node of the graph.
        """
        time = getattr(row, "name", None)
        if time is None:
            time = clock.following(self.time_, self._fitted.clock, 1)[0]
        table = tables.one_row(self.graph_, row, time)[None]
        fit, result = self._run(as_labels([time]), table, [graph], latent)
        assert fit.surprise is not None
        self._fit = replace(fit, surprise=fit.surprise.iloc[0])
        return result.mean.iloc[0], result.std.iloc[0]

    def smooth_distribution(self, Y: Numbers, latent: bool = False, graphs: Graphs = None) -> Predictive:
        """Estimate each row of the history `Y` from all its rows. The filter's own state is not used or changed.

        Args:
            Y: times by nodes, as in `fit`.
            graphs: for a graph that changes, a list with each row's graph, or None where it is unchanged.
            latent: describe the signal without its noise, and not a new reading.

        Returns:
            The distribution at each time and node.
        """
        labels, table = tables.readings(self.graph_, Y)
        fit = self._fitted.admitting(labels, table)
        return fit.distribution(fit.smoothed(labels, table, graphs, self.reject), labels, latent, self.adaptive)

    def smooth(self, Y: Numbers, return_std: bool = False, latent: bool = False, graphs: Graphs = None) -> Frames:
        """The means of `smooth_distribution`.

        Args:
            Y: times by nodes, as in `fit`.
            latent: describe the signal without its noise, and not a new reading.
            graphs: for a graph that changes, a list with each row's graph, or None where it is unchanged.
            return_std: also return the standard deviations.

        Returns:
            The means as times by nodes; or the means and the standard deviations.
        """
        return _frames(self.smooth_distribution(Y, latent, graphs), return_std)

    def forecast_distribution(self, steps: int = 1, latent: bool = False) -> Predictive:
        """Predict the times to come, leaving the state as it is.

        Args:
            steps: how many steps ahead to go. Each gets a row.
            latent: describe the signal without its noise, and not a new reading.

        Returns:
            The distribution at each of those times and every node.
        """
        fit = self._fitted
        check_count("steps", steps)
        labels = clock.following(fit.time, fit.clock, steps)
        return self._run(labels, np.full((steps, len(fit.graph)), np.nan), None, latent)[1]

    def forecast(self, steps: int = 1, return_std: bool = False, latent: bool = False) -> Frames:
        """The means of `forecast_distribution`.

        Args:
            steps: how many steps ahead to go. Each gets a row.
            latent: describe the signal without its noise, and not a new reading.
            return_std: also return the standard deviations.

        Returns:
            The means as times by nodes; or the means and the standard deviations.
        """
        return _frames(self.forecast_distribution(steps, latent), return_std)

    @property
    def model_(self) -> StateSpaceModel:
        """The GPyTorch module that holds the kernels and hyperparameters."""
        return self._fitted.tracker.model

    @property
    def time_(self) -> Hashable:
        """The label of the latest step."""
        return self._fitted.time

    @property
    def surprise_(self) -> pd.Series | pd.DataFrame:
        """Each latest reading's z-score against the past and the other readings of its step.

        A failing sensor stands out as a large one. It is a Series by node after `update`, and otherwise times by nodes.
        """
        return self._fitted.surprise

    @property
    def transform_(self) -> str:
        """The transform that was used, in words, such as "log" or "none"."""
        return str(self._fitted.transform)

    @property
    def hyperparameters_(self) -> dict[str, float | list[float]]:
        """Every hyperparameter, by its place in `model_`. Only `noise_std` is in the readings' units."""
        values = hyperparameters(covar_module=self.model_)
        del values["noise"]
        return values | {"noise_std": self.model_.noise.item() ** 0.5 * float(self._fitted.scaling.scale)}

    @property
    def summary_(self) -> dict[str, float]:
        """What was learned, in plain terms: how long a change lasts, and how large each part of a reading is."""
        return filter_summary(self._fitted)


def _frames(distribution: Predictive, return_std: bool) -> Frames:
    """The means of a distribution over times by nodes; or the means and the standard deviations."""
    return (distribution.mean, distribution.std) if return_std else distribution.mean
