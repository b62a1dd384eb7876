"""What the three Kalman filters share: learning, updating, smoothing and forecasting on labelled tables."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from gpgraph import _memory
from gpgraph._hyperparameters import Slot
from gpgraph.data import clock, tables
from gpgraph.errors import GPGraphWarning, InputError, check_count, check_range
from gpgraph.estimators.base import Estimator, fitting, hyperparameters, location_and_scale
from gpgraph.estimators.kernels import reach
from gpgraph.estimators.time.gains import add_gains, step_sizes
from gpgraph.filters.dynamics import StateSpaceModel
from gpgraph.filters.kalman import Estimate, smooth
from gpgraph.filters.tracker import Reading, Tracker
from gpgraph.graphs import Graph
from gpgraph.graphs.builders import aligned
from gpgraph.graphs.sources import as_labels
from gpgraph.inference.lbfgs import LBFGS
from gpgraph.inference.objective import Objective, set_default_priors
from gpgraph.inference.progress import progress_bar
from gpgraph.kernels import LaplacianSpectralKernel
from gpgraph.linalg.eigen import Eigenbasis

_FULL_RANK_NODES = 1000
_DEFAULT_RANK = 100
_LEARNING_FLOATS = 3e8  # the tape of one gradient
_LEARNING_STEPS = 1000


class KalmanFilter(Estimator):
    """Each row is one step. Where times are numbers or dates, skipped times count as steps with no readings.

    All the filters take these arguments:
        rank: keep the state in this many smooth eigenvectors, at O(nodes · rank²) a step. Above 1,000 nodes, 100.
        noise_std: the noise of a reading, if known.
        gains: where nodes differ in how much they vary, learn a factor for each. It applies to a full-rank state whose
            hyperparameters are learned. False gives all nodes one scale, as in the paper.
        adaptive: widen or narrow the error bars by how surprising recent readings were, overall and node by node. The
            means do not change. False gives the model's own variances.
        reject: leave out any reading whose surprise is above this, such as 10. By default all are used, and
            learning always uses all.
        optimize: False keeps the hyperparameters as given.
        normalize_y: standardise the readings. Kernel amplitudes then refer to the standardised ones.

    Attributes:
        surprise_: after `update` a Series, after `filter` a DataFrame: each reading's z-score against the past and the
            other readings of its step. A failing sensor stands out as a large one.
        time_: the label of the latest step.
    """

    rank: int | None
    noise_std: float | None
    gains: bool
    adaptive: bool
    reject: float | None
    optimize: bool
    normalize_y: bool
    progress: bool | None
    _memory: dict[str, Any]

    def _make_model(self, reach: float) -> StateSpaceModel:
        raise NotImplementedError

    def _nugget(self) -> Any:
        """The independent term that a kernel given by name has for the state, if any."""
        return None

    def _new_tracker(self) -> Tracker:
        return Tracker(self.model_, self._basis)

    @cached_property
    def _tracker(self) -> Tracker:
        self._check_fitted()
        return self._new_tracker()

    @fitting
    def fit(self, Y: Any, graphs: Sequence[Any] | None = None) -> None:
        """Learn the hyperparameters from the innovations' likelihood, and leave the state at `Y`'s last row.

        `Y` is times by nodes with NaN where missing. `graphs` gives each row's graph, or None where it is unchanged.
        """
        labels, table = tables.readings(self.graph_, Y)
        if np.isnan(table).all():
            raise InputError("Y has no readings: give at least one.")
        self._offset, self._scale = location_and_scale(table[~np.isnan(table)]) if self.normalize_y else (0.0, 1.0)
        observed = np.flatnonzero(~np.isnan(table).all(axis=0))
        self._unlearned = np.isnan(table).all(axis=0) & bool(self.optimize)
        self._clock = clock.learn_clock(labels)
        clock.warn_of_bursts(labels, table)
        self.model_ = self._make_model(reach(self.graph_, observed) if self.optimize else 1.0).double()
        if self.noise_std is not None:
            check_range("noise_std", self.noise_std, closed=True)
            Slot(self.model_, "noise").set(max((self.noise_std / self._scale) ** 2, 2e-8))
            self.model_.raw_noise.requires_grad_(False)
        if self.reject is not None:
            check_range("reject", self.reject)
        self._reduce_rank()
        self.time_, self._memory = None, {"graph": self.graph_}
        if self.optimize and np.nanmin(table) == np.nanmax(table):
            self.approximations_.append("the hyperparameters are not learned, because every reading is the same")
            if np.isfinite(table).sum() > 1:
                message = "Every reading is the same, so the filter learns nothing until fitted to some that vary."
                warnings.warn(message, GPGraphWarning, stacklevel=3)
        elif self.optimize:
            if self.gains and self._basis is None:
                add_gains(self.model_, table, self._nugget())
            self._learn(list(self._readings(clock.elapsed(self._clock, None, labels)[0], table, graphs, self.graph_)))
        self._latest = tuple(frame.iloc[-1:].copy() for frame in self._run(labels, table, graphs))

    def _reduce_rank(self) -> None:
        n = len(self.graph_)
        rank = _DEFAULT_RANK if self.rank is None and n > _FULL_RANK_NODES else self.rank
        if rank is not None:
            check_count("rank", rank)
        self._basis, self.solver_ = None, "kalman"
        if rank is None or rank >= n:
            _memory.require(100.0 * n * n, f"A state of {n:,} nodes", "give a smaller rank")
            return
        spectral = [part for part in self.model_.modules() if isinstance(part, LaplacianSpectralKernel)]
        for part in spectral:
            part.use("eigen", rank)
        normalized = bool(spectral) and spectral[0].laplacian == "normalized"
        self._basis, self.solver_ = Eigenbasis.of(self.graph_, normalized, rank).vectors, "kalman, reduced rank"
        self.approximations_.append(f"the state has {rank} smooth modes; finer detail is taken not to last")

    def _learn(self, readings: list[Reading]) -> None:
        with torch.no_grad():
            size = len(self.model_.dynamics(self.graph_, self._basis).first)
        most = int(np.clip(_LEARNING_FLOATS / (3 * size**2 + len(self.graph_) * size), 20, _LEARNING_STEPS))
        last = max(k for k, reading in enumerate(readings) if not reading.values.isnan().all()) + 1
        if last > most:
            self.approximations_.append(f"the hyperparameters are learned from the last {most} steps")
        window = readings[max(last - most, 0) : last]
        set_default_priors(self.model_)
        counts = torch.stack([~reading.values.isnan() for reading in window]).sum(0)
        count = int(counts.sum())

        def objective(steps: int) -> Objective:
            share = steps / len(window)
            return Objective(
                self.model_, lambda: Tracker(self.model_, self._basis).log_likelihood(window[-steps:]) / share
            )

        with progress_bar("Learning", self.progress) as tick:
            search, whole = LBFGS(tick=tick), objective(len(window))
            gained = self.model_.gains is not None
            tolerance = max(1e-3, 1e-5 * count) + gained * 5e-4 * len(whole.start())
            if count > 5000 and len(window) >= 50:  # a fifth of the steps finds the way and the curvature cheaply
                search.covariance = step_sizes(whole, counts, per_node=False) if gained else None
                search.run(objective(len(window) // 5), 3 * tolerance)
            search.covariance = step_sizes(whole, counts) if gained else None
            result = search.run(whole, tolerance, patience=2)
        result.warn_unless_converged()

    def _readings(self, elapsed: list[int], table: np.ndarray, graphs: Any, graph: Graph) -> Iterator[Reading]:
        if graphs is not None and (not isinstance(graphs, list | tuple) or len(graphs) != len(table)):
            raise InputError(
                f"graphs must be a list with an entry for each of the {len(table)} rows; None keeps a graph."
            )
        given = {id(each): aligned(each, self.graph_) for each in graphs or () if each is not None}
        values = torch.from_numpy((table - self._offset) / self._scale)
        for k, steps in enumerate(elapsed):
            new = graph if graphs is None or graphs[k] is None else given[id(graphs[k])]
            graph = graph if new is graph or not (new.weights != graph.weights).nnz else new
            yield Reading(values[k], graph, steps)

    def _frames(self, estimates: Iterable[tuple[Estimate, Any]], labels: pd.Index, latent: bool) -> list[pd.DataFrame]:
        """Means and stds in the readings' units, from each step's estimate and its volatility at each node."""
        noise, (means, stds) = 0.0 if latent else self.model_.noise.item(), np.empty((2, len(labels), len(self.graph_)))
        for k, (estimate, volatility) in enumerate(estimates):
            means[k] = estimate.mean.numpy() * self._scale + self._offset
            stds[k] = (
                np.sqrt((estimate.variance.numpy() + noise) * (volatility if self.adaptive else 1.0)) * self._scale
            )
        return [pd.DataFrame(values, labels, self.graph_.nodes) for values in (means, stds)]

    @torch.no_grad()
    def _run(self, labels: pd.Index, table: np.ndarray, graphs: Any, latent: bool = False) -> Any:
        """Advance through every row, or if one fails, through none."""
        tracker, surprises = self._tracker, np.full(table.shape, np.nan)
        tracker.memory = tracker.start | self._memory
        elapsed, reached = clock.elapsed(self._clock, self.time_, labels)

        def estimates() -> Iterator[tuple[Estimate, Any]]:
            for k, reading in enumerate(self._readings(elapsed, table, graphs, self._memory["graph"])):
                _, estimate, volatility, surprises[k] = tracker.observe(reading, self.reject, self._unlearned)
                yield estimate, volatility

        frames = self._frames(estimates(), labels, latent)
        self._memory, self.time_ = tracker.memory, reached
        self.surprise_ = pd.DataFrame(surprises, labels, self.graph_.nodes)
        return frames

    def filter(
        self, Y: Any, return_std: bool = False, latent: bool = False, graphs: Sequence[Any] | None = None
    ) -> Any:
        """`update` with each row of `Y` in turn. Returns times by nodes: means and, on request, stds."""
        self._check_fitted()
        mean, std = self._run(*tables.readings(self.graph_, Y), graphs, latent)
        return (mean, std) if return_std else mean

    def update(self, row: Any, graph: Any = None, latent: bool = False) -> tuple[pd.Series, pd.Series]:
        """Advance one step, and return every node's mean and the std of a new reading (or of the `latent` signal).

        `row` is a Series or dict of readings by node, which may be empty; a Series' name is its time. `graph` replaces
        the graph from this step on. If anything is wrong with either, the state stays as it was.
        """
        self._check_fitted()
        time = getattr(row, "name", None)
        time = clock.following(self.time_, self._clock, 1)[0] if time is None else time
        mean, std = self._run(as_labels([time]), tables.one_row(self.graph_, row, time)[None], [graph], latent)
        self.surprise_ = self.surprise_.iloc[0]
        return mean.iloc[0], std.iloc[0]

    @torch.no_grad()
    def smooth(
        self, Y: Any, return_std: bool = False, latent: bool = False, graphs: Sequence[Any] | None = None
    ) -> Any:
        """Estimates for each row of the history `Y` from all its rows.

        The filter's own state is not used or changed.
        """
        self._check_fitted()
        (labels, table), tracker = tables.readings(self.graph_, Y), self._new_tracker()
        size = len(self._memory["mean"])
        _memory.require(
            5.0 * len(table) * size**2, f"Smoothing {len(table):,} steps", "smooth a shorter stretch, or give a rank"
        )
        readings = self._readings(clock.elapsed(self._clock, None, labels)[0], table, graphs, self.graph_)
        seen = [tracker.observe(reading, self.reject, self._unlearned) for reading in readings]
        smoothed = smooth([step for step, *_ in seen]) if seen else []
        mean, std = self._frames(zip(smoothed, [each[2] for each in seen], strict=True), labels, latent)
        return (mean, std) if return_std else mean

    def forecast(self, steps: int = 1, return_std: bool = False, latent: bool = False) -> Any:
        """The next `steps` times by nodes, leaving the state as it is."""
        self._check_fitted()
        check_count("steps", steps)
        labels = clock.following(self.time_, self._clock, steps)
        return copy.copy(self).filter(pd.DataFrame(np.nan, labels, self.graph_.nodes), return_std, latent)

    @property
    def hyperparameters_(self) -> dict[str, Any]:
        values = hyperparameters(covar_module=self.model_)
        values["noise_std"] = values.pop("noise") ** 0.5 * self._scale
        return values
