"""`KernelGraphRegressor`: a history of readings in, every time and every node out."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel

from gpgraph.data import tables
from gpgraph.data.clock import warn_of_bursts
from gpgraph.errors import InputError, check_choice, check_count, check_range
from gpgraph.estimators.base import fitting, hyperparameters
from gpgraph.estimators.bayesian import INFERENCE, BayesianMixin
from gpgraph.estimators.kernels import make_kernel, reach, scaled, widen, with_amplitude, with_nugget
from gpgraph.estimators.time import time_kernels
from gpgraph.estimators.time.cycles import periods
from gpgraph.estimators.time.levels import in_units, level_variance, node_levels
from gpgraph.estimators.time.time_inputs import TimeInputs
from gpgraph.inference.flipflop import flip_flop
from gpgraph.inference.kronecker import blocked_error, fit_kronecker
from gpgraph.inference.objective import set_default_priors
from gpgraph.inference.progress import progress_bar
from gpgraph.kernels import GraphMultitaskKernel
from gpgraph.kernels.evaluation import evaluate
from gpgraph.likelihoods import MatrixNormalLikelihood
from gpgraph.likelihoods.predictive import normal_mixture
from gpgraph.linalg.dense import randn
from gpgraph.linalg.spectral import slices
from gpgraph.models import KroneckerGraphGP
from gpgraph.models.grids import Cells, GridPosterior, GridPrior


class KernelGraphRegressor(BayesianMixin, TimeInputs):
    """Kernel graph regression with correlated noise: covariance K ⊗ H + Σ_T ⊗ Σ_N, for any pattern of gaps.

    Args:
        graph, kernel, laplacian, n_draws, n_chains, random_state, progress: as for `GraphGPRegressor`. A kernel given
            by name also gets an independent term per node.
        noise: over time: "ar1" or "iid".
        time_kernel: "smooth" (linear plus RBF on the features; with none, linear plus Matérn over time and any cycles
            that the readings show), "nystrom" (the same on 200 landmarks, which is "auto" for long histories),
            "linear", "rbf", "compact", or a GPyTorch kernel. It sees the standardised features or, with none, the time
            in steps. A graph kernel sees the time labels as its nodes: the product-graph variant.
        node_noise: "graph" (a graph kernel plus a variance per node), "diagonal", "scalar" or "full". By default
            "graph", or "full" for the flip-flop, which knows no other.
        inference: "map", "flip-flop", "nuts" or "svi".
        standardize: give each node its own offset and scale. Nodes with no readings get theirs from their neighbours.

    Attributes:
        theta_, node_covariance_: the AR(1) coefficient, and Σ_N between the observed nodes in the readings' units.
        solver_, approximations_, hyperparameters_, kernel_, likelihood_, model_: as for `GraphGPRegressor`.
    """

    def __init__(
        self,
        graph: Any,
        noise: str = "ar1",
        *,
        kernel: Any = "matern",
        time_kernel: Any = "auto",
        node_noise: str | None = None,
        inference: str = "map",
        laplacian: str | None = None,
        standardize: bool = True,
        n_draws: int = 150,
        n_chains: int = 2,
        random_state: Any = 0,
        progress: bool | None = None,
    ) -> None:
        self.graph, self.noise, self.kernel, self.time_kernel = graph, noise, kernel, time_kernel
        self.node_noise, self.inference = node_noise, inference
        self.laplacian, self.standardize = laplacian, standardize
        self.n_draws, self.n_chains, self.random_state, self.progress = n_draws, n_chains, random_state, progress

    @fitting
    def fit(self, X: Any, Y: Any) -> None:
        """`X` is times by features, or None for time alone. `Y` is times by nodes, NaN where missing.

        `Y`'s columns are node labels, and its index gives the times, which may be uneven.
        """
        check_choice("noise", self.noise, ("ar1", "iid"))
        check_choice("inference", self.inference, (*INFERENCE, "flip-flop"))
        check_choice("node_noise", self.node_noise, (None, "graph", "diagonal", "scalar", "full"))
        self._learn_table(X, Y)
        self._make_modules()
        model = self.model_
        if self.inference == "flip-flop":
            flip_flop(model, seed=self._seed, progress=self.progress)
        else:
            set_default_priors(model)
            with progress_bar("Fitting", self.progress) as tick:
                result, sampled = fit_kronecker(model, self._seed, tick)
            result.warn_unless_converged()
            if sampled:
                self.approximations_.append("the hyperparameters are fitted by stochastic EM over the gaps")
            self._draw_hyperparameters()
        self._check_features()
        self.solver_ = "kronecker, low rank in time" if self._posterior.system.low_rank else "kronecker"
        if draws := self._posterior.gap_draws:
            self.approximations_.append(
                f"means are exact; the part of each variance that gaps add is estimated from {draws} draws, "
                f"to {(2 / draws) ** 0.5:.0%} of that part (one standard error)"
            )

    def _check_features(self) -> None:
        """Features that hold earlier readings are correlated with the noise, which biases a fit that whitens it.

        That does no harm next to a known residual, but far from one the fit with θ = 0 predicts better. Blocked
        cross-validation tells whether this is such a case.
        """
        self._lagged_features = False
        if self._encoding and abs(self.theta_) > 0.05 and self._modelled.sum() >= 100:
            errors = [blocked_error(model, 4, hide_nodes=False) for model in (self._unwhitened(), self.model_)]
            self._lagged_features = errors[0] < 0.99 * errors[1]
        if self._lagged_features:
            self.approximations_.append(
                "the features seem to carry earlier residuals, so away from the training times the mean of a reading "
                "comes from the fit with theta = 0, which predicted held-out blocks better"
            )

    def _unwhitened(self) -> KroneckerGraphGP:
        model, likelihood = self.model_, copy.deepcopy(self.likelihood_)
        likelihood.theta = 0.0
        return KroneckerGraphGP(model.train_x, model.train_y, self.kernel_, likelihood, model.times)

    @cached_property
    def _unwhitened_posterior(self) -> GridPosterior:
        return self._unwhitened().posterior()

    def _shift(self, cells: Cells, latent: bool) -> Any:
        """The correction of `_check_features`, which fades in as the last known residual fades out."""
        if latent or not self._lagged_features:
            return 0.0
        carried = self._posterior.system.time_noise.bridge(cells.times)[2] / self.theta_**2  # type: ignore[arg-type]
        difference = self._unwhitened_posterior.mean(cells, False) - self._posterior.mean(cells, False)
        return (1 - carried).clamp_min(0).unsqueeze(-1) * difference

    def _learn_table(self, X: Any, Y: Any) -> None:
        labels, table = tables.readings(self.graph_, Y)
        if (~np.isnan(table)).any(axis=1).sum() < 2:
            raise InputError("Y needs readings at two or more times: for a single time, use GraphGPRegressor.")
        table = table[self._learn_times(X, labels)]
        warn_of_bursts(self._labels, table)
        self._columns = np.flatnonzero(~np.isnan(table).all(axis=0))
        # An empty row is just a time to predict, unless the flip-flop needs it to keep the times even.
        self._modelled = ~np.isnan(table).all(axis=1) | (self.inference == "flip-flop")
        self._levels = node_levels(self.graph_, table, self.standardize)
        self._y = ((table - self._levels["offset"]) / self._levels["scale"])[:, self._columns]

    def _make_modules(self) -> None:
        if isinstance(self.time_kernel, Kernel):
            over_time = with_amplitude(copy.deepcopy(self.time_kernel).double(), 0.5)
        else:
            check_choice("time_kernel", self.time_kernel, time_kernels.NAMES)
            name = time_kernels.resolve(self.time_kernel, len(self._x), bool(self._encoding))
            if name == "nystrom":
                self.approximations_.append(
                    f"the time kernel has low rank, from up to {time_kernels.LANDMARKS} landmarks"
                )
            over_time = time_kernels.time_kernel(name, torch.tensor(self._x), bool(self._encoding), self._seed)
            if not self._encoding and name in ("smooth", "nystrom"):
                for period in periods(self._stamps, self._y):
                    over_time = over_time + time_kernels.cycle(period)
        spatial = make_kernel(self.kernel, self.graph_, self.laplacian)
        if isinstance(self.kernel, str):
            widen(spatial, reach(self.graph_, self._columns))
        node_noise = self.node_noise or ("full" if self.inference == "flip-flop" else "graph")
        shared = scaled(copy.deepcopy(spatial), 0.3) if node_noise == "graph" else None
        if not isinstance(self.kernel, Kernel):
            spatial = with_nugget(spatial, self.graph_, 0.1)
        self.kernel_ = GraphMultitaskKernel(over_time, spatial, torch.tensor(self._columns))
        own = "diagonal" if node_noise == "graph" else node_noise
        self.likelihood_ = MatrixNormalLikelihood(len(self._columns), self.noise, own, shared).double()

    @cached_property
    def model_(self) -> KroneckerGraphGP:
        self._check_fitted()
        x, y, times = (torch.tensor(values[self._modelled]) for values in (self._x, self._y, self._stamps))
        return KroneckerGraphGP(x, y, self.kernel_, self.likelihood_, times).eval()

    @cached_property
    def _posterior(self) -> GridPosterior:
        return self.model_.posterior(self._seed)

    @property
    def hyperparameters_(self) -> dict[str, Any]:
        return hyperparameters(signal=self.kernel_, noise=self.likelihood_)

    @property
    def theta_(self) -> float:
        return self.likelihood_.theta.item() if self.likelihood_.time_noise == "ar1" else 0.0

    @property
    def node_covariance_(self) -> pd.DataFrame:
        scale, nodes = self._levels["scale"][self._columns], self.graph_.nodes[self._columns]
        return pd.DataFrame(self._posterior.system.node_noise.numpy() * np.outer(scale, scale), nodes, nodes)

    def _all_nodes(self, x: torch.Tensor, stamps: np.ndarray) -> Cells:
        return Cells(x, self.graph_.index(), torch.tensor(stamps))

    def _missed(self, cells: Cells) -> list[tuple[Any, torch.Tensor]]:
        named, kernel = isinstance(self.time_kernel, str), self.kernel_.time_kernel
        return time_kernels.beyond_landmarks(kernel, cells.x, self.model_.train_x) if named else []

    @torch.no_grad()
    def _summarise(self, X: Any, latent: bool, spread: bool, summary: Any) -> tuple[pd.DataFrame, ...]:
        labels, x, stamps = self._times(X)
        offset, scale, results = self._levels["offset"], self._levels["scale"], []
        for part in slices(len(x), max(1, 20_000_000 // (self._components * len(offset)))):
            cells, means, variances = self._all_nodes(x[part], stamps[part]), [], []
            shift, by_node = self._shift(cells, latent), evaluate(self.kernel_.graph_kernel, cells.nodes, diag=True)
            missed = sum(torch.outer(by_time, by_node) for _, by_time in self._missed(cells))
            for posterior in self._posteriors():
                mean, variance = posterior.marginals(cells, not latent, spread)
                mean = (mean + shift).numpy()
                means.append((mean * scale + offset).ravel())
                variances.append(((variance + missed).numpy() * scale**2 + level_variance(self._levels, mean)).ravel())
            results.append(summary(normal_mixture(np.array(means), np.array(variances))))
        columns = (np.concatenate(column).reshape(len(x), -1) for column in zip(*results, strict=True))
        return tuple(pd.DataFrame(values, index=labels, columns=self.graph_.nodes) for values in columns)

    def predict(self, X: Any = None, return_std: bool = False, latent: bool = False) -> Any:
        """DataFrames of times by every node: the mean and, on request, the std of a new reading or the `latent` signal.

        `X` holds the new times' features, with the times as its index; rows with no index of their own follow the last
        training time, unless they begin with the training features. A model with no features takes a sequence of times,
        or a number of steps ahead.
        """
        mean, std = self._summarise(X, latent, return_std, lambda p: (p.mean, np.sqrt(p.variance)))
        return (mean, std) if return_std else mean

    def reconstruct(self, return_std: bool = False, latent: bool = False) -> Any:
        """`predict` at the training times: gaps and unobserved nodes filled from signal and correlated noise."""
        return self.predict(None, return_std, latent)

    def predict_interval(self, X: Any = None, level: float = 0.95, latent: bool = False) -> tuple[pd.DataFrame, ...]:
        """The lower and upper ends of central intervals, from the predictive quantiles."""
        check_range("level", level, 0.0, 1.0)
        return self._summarise(X, latent, True, lambda p: (p.quantile(0.5 - level / 2), p.quantile(0.5 + level / 2)))

    @torch.no_grad()
    def sample(self, X: Any = None, n_samples: int = 1, latent: bool = False, random_state: Any = None) -> np.ndarray:
        """(n_samples, times, nodes) joint draws. At observed cells, draws of readings equal the readings."""
        check_count("n_samples", n_samples)
        cells, generator = self._all_nodes(*self._times(X)[1:]), self._generator(random_state)
        component = torch.randint(self._components, (n_samples,), generator=generator)
        counts = torch.bincount(component, minlength=self._components).tolist()
        parts = [
            p.sample(cells, not latent, k, generator) for p, k in zip(self._posteriors(), counts, strict=True) if k
        ]
        draws = torch.cat(parts)[torch.randperm(n_samples, generator=generator)] + self._shift(cells, latent)
        for kernel, missed in self._missed(cells):
            prior, rows = GridPrior(GraphMultitaskKernel(kernel, self.kernel_.graph_kernel), None, cells), missed > 0
            extra = prior.signal_draws(cells.x[rows], cells.nodes, n_samples, generator)
            draws[:, rows] += extra.transpose(0, 1) * missed[rows].sqrt().unsqueeze(-1)
        white = randn(generator, 2, n_samples, 1, len(self.graph_)).numpy()
        doubtful = ~self._posterior.observed(cells).numpy() | latent  # a known reading needs no offset or scale
        return in_units(self._levels, draws.numpy(), white, doubtful)
