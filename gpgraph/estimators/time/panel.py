"""`KernelGraphRegressor`: a history of readings in, every time and every node out."""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel

from gpgraph._typing import GraphLike, Numbers, RandomState
from gpgraph.data import tables
from gpgraph.data.clock import warn_of_misread_times
from gpgraph.errors import InputError, check_choice, check_count, check_range
from gpgraph.estimators.estimator import Estimator, as_seed, hyperparameters, with_gradients
from gpgraph.estimators.hyperposterior import INFERENCE, HasDraws
from gpgraph.estimators.kernels import make_kernel, reach, scaled, widen, with_amplitude, with_nugget
from gpgraph.estimators.time import time_kernels
from gpgraph.estimators.time.axis import TimeAxis
from gpgraph.estimators.time.cycles import periods
from gpgraph.estimators.time.panel_fit import PanelFit
from gpgraph.estimators.time.panel_learning import learned
from gpgraph.estimators.time.scales import node_scales
from gpgraph.estimators.time.skew import table_transform
from gpgraph.estimators.time.summaries import panel_summary
from gpgraph.graphs.graph import Graph, as_graph
from gpgraph.inference.draws import Draws
from gpgraph.kernels import GraphMultitaskKernel
from gpgraph.likelihoods import MatrixNormalLikelihood
from gpgraph.linalg.spectral import slices
from gpgraph.models import KroneckerGraphGP
from gpgraph.predictive import Predictive

_CELLS_AT_ONCE = 20_000_000  # the most times × nodes × draws of the hyperparameters that are predicted together


class KernelGraphRegressor(HasDraws, Estimator[PanelFit]):
    """Kernel graph regression: one Gaussian process for a table of times by nodes, with any pattern of gaps.

    The table's covariance is K ⊗ H + Σ_T ⊗ Σ_N. The signal has the kernel K over times or their features, and H over
    the graph. The noise has the correlation Σ_T over time, and the covariance Σ_N across nodes.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        noise: Σ_T: "ar1", or "iid" for noise that is independent from step to step.
        kernel: H, by name or as a graph kernel. A kernel given by name also gets an independent term per node.
        time_kernel: K. "smooth" is linear plus RBF on the features; with no features, it is linear plus Matérn over
            time, plus any cycles that the readings show. "nystrom" is its low-rank form, from 200 of the times. "auto"
            takes that for long histories, and "smooth" otherwise. Also "linear", "rbf", "compact", or a GPyTorch
            kernel, which sees the standardised features or else the time in steps. A graph kernel takes the time labels
            as its nodes.
        node_noise: Σ_N: "graph" (a graph kernel plus a variance per node), "diagonal", "scalar" or "full". By default
            "graph", or "full" for the flip-flop, which allows no other.
        inference: how the hyperparameters are found. "map" takes their posterior mode, and "flip-flop" is the
            estimator of Antonian et al. (2021). "nuts" and "svi" average over their posterior.
        laplacian: "combinatorial" or "normalized", for a kernel given by name.
        standardize: give each node its own offset and scale. Nodes with no readings get theirs from their neighbours.
        transform: for skewed readings: "log", "sqrt", "box-cox", or "auto", which chooses by likelihood and may choose
            none. Results are always in the readings' own units.
        n_draws: draws per chain, under NUTS or SVI.
        n_chains: chains, under NUTS or SVI.
        random_state: the seed of all random choices and draws.
        progress: whether to show a bar; by default, only in a terminal or a notebook.

    Example:
        >>> import gpgraph
        >>> edges, table = gpgraph.datasets.simulated_sensors(n=6, hours=12)
        >>> model = gpgraph.KernelGraphRegressor(edges).fit(None, table.set_index("time"))
        >>> model.predict_distribution(3)
        Predictive(3 times by 6 nodes)
    """

    def __init__(
        self,
        graph: GraphLike,
        noise: str = "ar1",
        *,
        kernel: str | Kernel = "matern",
        time_kernel: str | Kernel = "auto",
        node_noise: str | None = None,
        inference: str = "map",
        laplacian: str | None = None,
        standardize: bool = True,
        transform: str | None = None,
        n_draws: int = 150,
        n_chains: int = 2,
        random_state: RandomState = 0,
        progress: bool | None = None,
    ) -> None:
        self.graph = graph
        self.noise = noise
        self.kernel = kernel
        self.time_kernel = time_kernel
        self.node_noise = node_noise
        self.inference = inference
        self.laplacian = laplacian
        self.standardize = standardize
        self.transform = transform
        self.n_draws = n_draws
        self.n_chains = n_chains
        self.random_state = random_state
        self.progress = progress

    @with_gradients()
    def fit(self, X: "Numbers | None", Y: Numbers) -> Self:
        """Learn from a history of readings.

        Args:
            X: times by features, or None for time alone.
            Y: times by nodes, with NaN where there is no reading. A DataFrame's columns are node labels, and its index
                gives the times, which may be uneven.

        Returns:
            The estimator.
        """
        check_choice("noise", self.noise, ("ar1", "iid"))
        check_choice("inference", self.inference, (*INFERENCE, "flip-flop"))
        check_choice("node_noise", self.node_noise, (None, "graph", "diagonal", "scalar", "full"))
        graph = as_graph(self.graph)
        seed = as_seed(self.random_state)
        labels, table = tables.readings(graph, Y)
        if (~np.isnan(table)).any(axis=1).sum() < 2:
            raise InputError("Y needs readings at two or more times: for a single time, use GraphGPRegressor.")
        axis, order = TimeAxis.learn(X, labels, self.time_kernel)
        table = table[order]
        warn_of_misread_times(axis.history.labels, table)

        transform = table_transform(self.transform, table, self.standardize)
        values = transform.forward(table)
        scales = node_scales(graph, values, self.standardize)
        columns = np.flatnonzero(~np.isnan(table).all(axis=0))
        y = scales.standardise.forward(values)[:, columns]

        over_time, notes = self._make_time_kernel(axis, y, seed)
        over_nodes, likelihood = self._make_node_parts(graph, columns)
        start = PanelFit(
            graph=graph,
            seed=seed,
            solver="kronecker",
            approximations=notes,
            axis=axis,
            transform=transform,
            scales=scales,
            columns=columns,
            y=y,
            # Empty rows are left out, except for the flip-flop, which needs evenly spaced times.
            modelled=~np.isnan(y).all(axis=1) | (self.inference == "flip-flop"),
            kernel=GraphMultitaskKernel(over_time, over_nodes, torch.tensor(columns)),
            likelihood=likelihood,
            named_time_kernel=isinstance(self.time_kernel, str),
        )
        is_long = len(y) > time_kernels.MOST_EXACT_WITH_FEATURES
        may_drop_curves = self.time_kernel == "auto" and bool(axis.features) and is_long
        self._fit = learned(start, self.inference, may_drop_curves, self.n_draws, self.n_chains, self.progress)
        return self

    def _make_time_kernel(self, axis: TimeAxis, y: np.ndarray, seed: int) -> tuple[Kernel, tuple[str, ...]]:
        """K at its starting values, and a sentence if it is approximate."""
        if isinstance(self.time_kernel, Kernel):
            return with_amplitude(copy.deepcopy(self.time_kernel).double(), 0.5), ()
        check_choice("time_kernel", self.time_kernel, time_kernels.NAMES)
        name = time_kernels.resolve(self.time_kernel, len(y), bool(axis.features))
        kernel = time_kernels.time_kernel(name, torch.tensor(axis.history.x), bool(axis.features), seed)
        if not axis.features and name in ("smooth", "nystrom"):
            for period in periods(axis.history.stamps, y):
                kernel = kernel + time_kernels.cycle(period)
        note = f"the time kernel has low rank, from up to {time_kernels.LANDMARKS} landmarks"
        return kernel, (note,) if name == "nystrom" else ()

    def _make_node_parts(self, graph: Graph, columns: np.ndarray) -> tuple[Kernel, MatrixNormalLikelihood]:
        """H and the noise, at their starting values."""
        kernel = make_kernel(self.kernel, graph, self.laplacian)
        if isinstance(self.kernel, str):
            widen(kernel, reach(graph, columns))
        node_noise = self.node_noise or ("full" if self.inference == "flip-flop" else "graph")
        if node_noise == "graph":
            noise = MatrixNormalLikelihood(len(columns), self.noise, "diagonal", scaled(copy.deepcopy(kernel), 0.3))
        else:
            noise = MatrixNormalLikelihood(len(columns), self.noise, node_noise)
        return with_nugget(kernel, graph, 0.1) if isinstance(self.kernel, str) else kernel, noise.double()

    def predict_distribution(self, X: "Numbers | None" = None, latent: bool = False) -> Predictive:
        """The predictive distribution at some times, for every node of the graph.

        Args:
            X: None for the training times. Otherwise the new times' features, with the times as the index; rows with
                no times of their own follow the last training time. A model with no features takes a sequence of
                times, or a number of steps ahead.
            latent: describe the signal K ⊗ H, not a new reading.

        Returns:
            A distribution whose results are times by nodes, in the readings' units.
        """
        return self._fitted.distribution(self._fitted.axis.requested(X), latent)

    def _in_stretches(
        self,
        X: "Numbers | None",
        latent: bool,
        view: Callable[[Predictive], Sequence[pd.DataFrame]],
        only_mean: bool = False,
    ) -> tuple[pd.DataFrame, ...]:
        """The tables that `view` takes from `predict_distribution`, computed in stretches of time to save memory."""
        fit = self._fitted
        times = fit.axis.requested(X)
        stretches = slices(len(times.labels), max(1, _CELLS_AT_ONCE // (fit.components * len(fit.graph))))
        results = [view(fit.distribution(times.part(rows), latent, only_mean)) for rows in stretches]
        return tuple(pd.concat(parts) for parts in zip(*results, strict=True))

    def predict(
        self, X: "Numbers | None" = None, return_std: bool = False, latent: bool = False
    ) -> pd.DataFrame | tuple[pd.DataFrame, ...]:
        """The means of `predict_distribution`.

        Args:
            X: the times to predict, as in `predict_distribution`.
            latent: describe the signal without its noise, and not a new reading.
            return_std: also return the standard deviations.

        Returns:
            The means as times by nodes; or the means and the standard deviations.
        """
        if return_std:
            return self._in_stretches(X, latent, lambda found: (found.mean, found.std))
        return self._in_stretches(X, latent, lambda found: (found.mean,), only_mean=True)[0]

    def reconstruct(self, return_std: bool = False, latent: bool = False) -> pd.DataFrame | tuple[pd.DataFrame, ...]:
        """`predict` at the training times: gaps and unobserved nodes filled from signal and correlated noise.

        Args:
            return_std: also return the standard deviations.
            latent: describe the signal without its noise, and not a new reading.

        Returns:
            The means as times by nodes; or the means and the standard deviations.
        """
        return self.predict(None, return_std, latent)

    def predict_interval(
        self, X: "Numbers | None" = None, level: float = 0.95, latent: bool = False
    ) -> tuple[pd.DataFrame, ...]:
        """Central intervals, from the quantiles of `predict_distribution`.

        Args:
            X: the times to predict, as in `predict_distribution`.
            latent: describe the signal without its noise, and not a new reading.
            level: the probability that an interval holds.

        Returns:
            The lower ends and the upper ends, each times by nodes.
        """
        check_range("level", level, 0.0, 1.0)
        return self._in_stretches(X, latent, lambda found: found.interval(level))

    def sample(
        self, X: "Numbers | None" = None, n_samples: int = 1, latent: bool = False, random_state: RandomState = None
    ) -> np.ndarray:
        """Joint draws. At observed cells, draws of readings equal the readings.

        Args:
            X: the times to predict, as in `predict_distribution`.
            latent: describe the signal without its noise, and not a new reading.
            n_samples: how many draws.
            random_state: a seed; by default, the estimator's.

        Returns:
            (n_samples, times, nodes), with the nodes in the order of `graph_.nodes`.
        """
        check_count("n_samples", n_samples)
        fit = self._fitted
        return fit.sample(fit.axis.requested(X), n_samples, latent, fit.generator(random_state))

    @property
    def model_(self) -> KroneckerGraphGP:
        """The GPyTorch model of the standardised readings."""
        return self._fitted.model

    @property
    def kernel_(self) -> GraphMultitaskKernel:
        """K ⊗ H, fitted."""
        return self._fitted.kernel

    @property
    def likelihood_(self) -> MatrixNormalLikelihood:
        """Σ_T ⊗ Σ_N, fitted."""
        return self._fitted.likelihood

    @property
    def transform_(self) -> str:
        """The transform that was used, in words, such as "log" or "none"."""
        return str(self._fitted.transform)

    @property
    def readings_(self) -> pd.DataFrame:
        """The training readings, as times by the nodes that have any."""
        fit = self._fitted
        table = np.full((len(fit.y), len(fit.graph)), np.nan)
        table[:, fit.columns] = fit.y
        table = fit.transform.then(fit.scales.standardise).inverse(table)
        return pd.DataFrame(table[:, fit.columns], fit.axis.history.labels, fit.graph.nodes[fit.columns])

    @property
    def feature_names_(self) -> list[object]:
        """The columns of the training features; empty for a model of time alone."""
        return list(self._fitted.axis.features.names)

    @property
    def hyperparameters_(self) -> dict[str, float | list[float]]:
        """Every hyperparameter, by its place in `kernel_` or `likelihood_`, for standardised readings."""
        return hyperparameters(signal=self.kernel_, noise=self.likelihood_)

    @property
    def summary_(self) -> dict[str, float]:
        """What was learned, in plain terms: each part's share of the variance, and how far in time it reaches."""
        return panel_summary(self._fitted)

    @property
    def theta_(self) -> float:
        """The noise's correlation from one step to the next."""
        return self._fitted.theta

    @property
    def node_covariance_(self) -> pd.DataFrame:
        """Σ_N between the nodes that have readings, in the units of the readings after any transform."""
        fit = self._fitted
        scale = np.asarray(fit.scales.standardise.scale)[fit.columns]
        nodes = fit.graph.nodes[fit.columns]
        return pd.DataFrame(fit.posterior.system.node_noise.numpy() * np.outer(scale, scale), nodes, nodes)

    @property
    def _draws(self) -> Draws | None:
        return self._fitted.draws
