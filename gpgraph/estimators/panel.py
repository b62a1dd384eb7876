"""`KernelGraphRegressor`: a history of readings in, every time and every node out."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel

from gpgraph.errors import InputError, check_choice, check_count, check_range
from gpgraph.estimators import inputs, tables, time_kernels
from gpgraph.estimators.base import Estimator, fitting, hyperparameters
from gpgraph.estimators.bayesian import INFERENCE, BayesianMixin
from gpgraph.estimators.defaults import make_kernel, scaled, with_amplitude, with_nugget
from gpgraph.estimators.levels import node_levels
from gpgraph.graphs.sources import as_labels, to_numpy
from gpgraph.inference.flipflop import flip_flop
from gpgraph.inference.kronecker import blocked_error, fit_kronecker
from gpgraph.inference.objective import set_default_priors
from gpgraph.inference.progress import progress_bar
from gpgraph.kernels import GraphMultitaskKernel
from gpgraph.likelihoods import MatrixNormalLikelihood
from gpgraph.likelihoods.predictive import normal_mixture
from gpgraph.linalg.dense import randn
from gpgraph.linalg.spectral import slices
from gpgraph.models import KroneckerGraphGP
from gpgraph.models.grids import Cells, GridPosterior


class KernelGraphRegressor(BayesianMixin, Estimator):
    """Kernel graph regression with correlated noise: covariance K ⊗ H + Σ_T ⊗ Σ_N, for any pattern of gaps.

    Args:
        graph, kernel, laplacian, n_draws, n_chains, random_state, progress: as for `GraphGPRegressor`. A kernel given
            by name also gets an independent term per node.
        noise: over time: "ar1" or "iid".
        time_kernel: "smooth" (linear plus RBF on the features; with none, Matérn over time), "nystrom" (the same on 200
            landmarks, which is "auto" for long histories), "linear", "rbf", "compact", or a GPyTorch kernel. It sees
            the standardised features or, with none, the time in steps. A graph kernel sees the time labels as its
            nodes: the product-graph variant.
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
        n_draws: int = 300,
        n_chains: int = 2,
        random_state: Any = 0,
        progress: bool | None = None,
    ) -> None:
        self.graph, self.noise, self.kernel, self.time_kernel = graph, noise, kernel, time_kernel
        self.node_noise, self.inference, self.laplacian, self.standardize = (
            node_noise,
            inference,
            laplacian,
            standardize,
        )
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
        if self._encoding and abs(self.theta_) > 0.05 and len(self._y) >= 100:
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
        features = self._features(X, len(labels))
        if isinstance(X, pd.DataFrame) and not isinstance(Y, pd.DataFrame):
            labels = as_labels(X.index)
        elif isinstance(X, pd.DataFrame) and not (_is_unlabelled(X) or X.index.equals(labels)):
            if X.index.has_duplicates or not labels.isin(X.index).all():
                raise InputError("X and Y must have the same times in their indices, each once.")
            features = features.loc[labels]
        self._clock = tables.learn_clock(labels)
        stamps = np.arange(len(labels), dtype=float) if self._clock is None else tables.stamps(self._clock, labels)
        order = np.argsort(stamps)
        self._labels, self._stamps, table = labels[order], stamps[order], table[order]
        self._encoding = inputs.learn_encoding(features, labels)
        self._x = self._time_inputs(features.iloc[order], self._labels, self._stamps).numpy()
        self._columns = np.flatnonzero(~np.isnan(table).all(axis=0))
        # An empty row is just a time to predict, unless the flip-flop needs it to keep the times even.
        self._modelled = ~np.isnan(table).all(axis=1) | (self.inference == "flip-flop")
        self._levels = node_levels(self.graph_, table, self.standardize)
        self._y = ((table - self._levels["offset"]) / self._levels["scale"])[:, self._columns]

    @staticmethod
    def _features(X: Any, length: int | None = None) -> pd.DataFrame:
        if X is None:
            return pd.DataFrame(index=range(length or 0))
        frame = (
            X
            if isinstance(X, pd.DataFrame)
            else X.to_frame()
            if isinstance(X, pd.Series)
            else pd.DataFrame(to_numpy(X))
        )
        if length not in (None, len(frame)) or not len(frame):
            raise InputError(f"X has {len(frame)} rows{f' and Y has {length}' if length else ''}: give one per time.")
        return frame

    @property
    def _time_graph(self) -> Any:
        kernel = self.kernel_.time_kernel if hasattr(self, "kernel_") else self.time_kernel
        parts = kernel.modules() if isinstance(kernel, Kernel) else ()
        return next((part.graph for part in parts if hasattr(part, "graph")), None)

    def _time_inputs(self, features: pd.DataFrame, labels: pd.Index, stamps: np.ndarray) -> torch.Tensor:
        encoded = torch.from_numpy(inputs.encode(self._encoding, features, labels))
        if self._time_graph is not None:
            if self._encoding:
                raise InputError("A graph over times replaces the features: pass X=None.")
            return self._time_graph.index(labels)
        return encoded if encoded.shape[1] else torch.tensor(stamps).unsqueeze(-1)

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
        spatial = make_kernel(self.kernel, self.graph_, self.laplacian)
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

    def _cells(self, X: Any) -> tuple[pd.Index, torch.Tensor, np.ndarray]:
        """Labels, kernel inputs and stamps of the times that `X` asks for."""
        self._check_fitted()
        if X is None:
            return self._labels, torch.tensor(self._x), self._stamps
        if self._encoding:
            features = self._features(X)
            if not isinstance(X, pd.DataFrame | pd.Series) and features.shape[1] == len(self._encoding):
                features.columns = list(self._encoding)
            labels, unlabelled = as_labels(features.index), _is_unlabelled(features)
        elif isinstance(X, int | np.integer):
            check_count("The number of steps", X)
            labels, unlabelled = tables.following(self._labels[-1], self._clock, int(X)), True
            features = self._features(None, len(labels))
        else:
            labels, unlabelled = as_labels(X.index if isinstance(X, pd.DataFrame) else X), False
            features = X if isinstance(X, pd.DataFrame) else self._features(None, len(labels))
        if unlabelled:
            stamps = self._stamps[-1] + np.arange(1.0, len(labels) + 1)
        elif self._clock is None:
            found = self._labels.get_indexer(labels)
            stamps = np.where(found >= 0, found, self._stamps[-1] + np.cumsum(found < 0))
        else:
            stamps = tables.stamps(self._clock, labels)
        x = self._time_inputs(features, labels, stamps)
        if unlabelled and self._encoding and np.array_equal(x, self._x[: len(x)]):
            stamps = self._stamps[: len(x)]  # the training features themselves
        return labels, x, stamps

    def _all_nodes(self, x: torch.Tensor, stamps: np.ndarray) -> Cells:
        return Cells(x, self.graph_.index(), torch.tensor(stamps))

    @torch.no_grad()
    def _summarise(self, X: Any, latent: bool, spread: bool, summary: Any) -> list[pd.DataFrame]:
        labels, x, stamps = self._cells(X)
        offset, scale, doubt = (self._levels[key] for key in ("offset", "scale", "offset_variance"))
        results = []
        for part in slices(len(x), max(1, 20_000_000 // (self._components * len(offset)))):
            cells, means, variances = self._all_nodes(x[part], stamps[part]), [], []
            shift = self._shift(cells, latent)
            for posterior in self._posteriors():
                mean, variance = posterior.marginals(cells, not latent, spread)
                means.append(((mean + shift).numpy() * scale + offset).ravel())
                variances.append((variance.numpy() * scale**2 + doubt).ravel())
            results.append(summary(normal_mixture(np.array(means), np.array(variances))))
        columns = (np.concatenate(column).reshape(len(x), -1) for column in zip(*results, strict=True))
        return [pd.DataFrame(values, index=labels, columns=self.graph_.nodes) for values in columns]

    def predict(self, X: Any = None, return_std: bool = False, latent: bool = False) -> Any:
        """DataFrames of times by every node: the mean and, on request, the std of a new reading or the `latent` signal.

        `X` holds the new times' features, with the times as its index; rows with no index of their own follow the last
        training time. A model with no features takes a sequence of times, or a number of steps ahead.
        """
        mean, std = self._summarise(X, latent, return_std, lambda p: (p.mean, np.sqrt(p.variance)))
        return (mean, std) if return_std else mean

    def reconstruct(self, return_std: bool = False, latent: bool = False) -> Any:
        """`predict` at the training times: gaps and unobserved nodes filled from signal and correlated noise."""
        return self.predict(None, return_std, latent)

    def predict_interval(self, X: Any = None, level: float = 0.95, latent: bool = False) -> list[pd.DataFrame]:
        """The lower and upper ends of central intervals, from the predictive quantiles."""
        check_range("level", level, 0.0, 1.0)
        return self._summarise(X, latent, True, lambda p: (p.quantile(0.5 - level / 2), p.quantile(0.5 + level / 2)))

    @torch.no_grad()
    def sample(self, X: Any = None, n_samples: int = 1, latent: bool = False, random_state: Any = None) -> np.ndarray:
        """(n_samples, times, nodes) joint draws. At observed cells, draws of readings equal the readings."""
        check_count("n_samples", n_samples)
        cells, generator = self._all_nodes(*self._cells(X)[1:]), self._generator(random_state)
        shares = torch.bincount(
            torch.randint(self._components, (n_samples,), generator=generator), minlength=self._components
        )
        parts = [
            p.sample(cells, not latent, int(k), generator) for p, k in zip(self._posteriors(), shares, strict=True) if k
        ]
        draws = (torch.cat(parts)[torch.randperm(n_samples, generator=generator)] + self._shift(cells, latent)).numpy()
        shifts = randn(generator, n_samples, 1, len(self.graph_)).numpy() * np.sqrt(self._levels["offset_variance"])
        return draws * self._levels["scale"] + self._levels["offset"] + shifts


def _is_unlabelled(frame: pd.DataFrame) -> bool:
    return frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
