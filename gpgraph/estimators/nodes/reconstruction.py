"""Kernel ridge, multi-kernel and semi-parametric regression (Ioannidis et al., 2018).

Each is a kriging mean for some kernel, noise and targets, so each predicts through the same model. Kernels keep the
hyperparameters they are given. `mu` is chosen by cross-validation unless given, and with it the lengthscale of a lone
kernel given by name.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel
from threadpoolctl import threadpool_limits

from gpgraph import _memory
from gpgraph._typing import GraphLike, Nodes, Numbers, RandomState
from gpgraph.data.readings import Readings
from gpgraph.errors import InputError, check_choice, check_count, check_range
from gpgraph.estimators.estimator import as_seed, with_gradients
from gpgraph.estimators.kernels import diffusion_dictionary, kernel_inputs, make_kernels, reach, scaled, span_gaps
from gpgraph.estimators.nodes.base import warn_if_y_is_a_covariate
from gpgraph.estimators.nodes.kriging import KrigingEstimator
from gpgraph.estimators.nodes.kriging_fit import NO_TREND, trend_basis, trend_columns
from gpgraph.estimators.nodes.penalised import Companion, PenalisedFit
from gpgraph.graphs.graph import as_graph
from gpgraph.inference import penalties
from gpgraph.inference.planning import Planner
from gpgraph.inference.selection import node_folds
from gpgraph.inference.training import fit_to_mode
from gpgraph.kernels.evaluation import evaluate
from gpgraph.likelihoods.gaussian import gaussian_noise
from gpgraph.transforms import Affine, standardisation


@dataclass(frozen=True, kw_only=True, eq=False)
class ReconstructionFit(PenalisedFit):
    """A penalised fit, with the weight `mu` of its penalty and the weight of each of its kernels."""

    mu: float
    kernel_weights: np.ndarray


class _Reconstruction(KrigingEstimator[ReconstructionFit]):
    """A subclass says which kernels to use and which penalised loss to minimise."""

    mu: float | None
    cv: int
    kernel: str | Kernel
    center: bool
    _has_trend = False

    def _kernels(self, readings: Readings) -> Sequence[str | Kernel]:
        return [self.kernel]

    @property
    def _chooses_lengthscale(self) -> bool:
        return self.mu is None and isinstance(self.kernel, str)

    def _penalty(self, basis: np.ndarray, y: np.ndarray) -> penalties.Ridge:
        return penalties.Ridge()

    @with_gradients()
    def fit(self, X: Nodes, y: Numbers) -> Self:
        """Minimise the penalised loss, and fit the error bars.

        Args:
            X: node labels. `SemiParametricRegressor` also takes a DataFrame with a `node` column and covariates.
            y: one reading for each row of `X`.

        Returns:
            The estimator.
        """
        check_count("cv", self.cv, 2)
        if self.mu is not None:
            check_range("mu", self.mu)
        graph = as_graph(self.graph)
        seed = as_seed(self.random_state)
        readings = Readings.read(graph, X, y)
        if readings.encoder and not self._has_trend:
            raise InputError(f"{type(self).__name__} takes no covariates: use SemiParametricRegressor.")
        warn_if_y_is_a_covariate(readings.y, readings.points, readings.encoder)
        points = readings.points
        columns = trend_columns(readings) if self._has_trend else NO_TREND
        basis = trend_basis(points)[:, columns]
        scaling = standardisation(readings.y)
        if not (self._has_trend or self.center):
            scaling = Affine(0.0, scaling.scale)
        targets = scaling.forward(readings.y)
        penalty = self._penalty(basis, targets)

        kernels = make_kernels(self._kernels(readings), graph)
        matrices_held = 2.0 * len(kernels) + 6  # each kernel's and its copy in a fold, and those of one solve
        _memory.require(matrices_held * len(points) ** 2, f"{len(points):,} readings", "use GraphGPRegressor")
        whole = AdditiveKernel(*kernels)
        solver, notes = Planner(graph, whole, len(points), markov=False).prepare("auto", None)
        x = kernel_inputs(whole, points.coordinates, points.covariates)
        search = penalties.Search(penalty, basis, targets, node_folds(points.labels, self.cv, seed, readings.y))
        with torch.no_grad(), threadpool_limits(1, "blas"):  # SciPy's threads and torch's would take turns idling
            if self._chooses_lengthscale and kernels[0].has_lengthscale:
                span_gaps(kernels[0], points)
                search.lengthen(kernels[0], x)
            matrices = np.stack([evaluate(kernel, x).numpy() for kernel in kernels])
            mu = search.best_mu(matrices) if self.mu is None else float(self.mu)
            solution = penalty.solve(matrices, basis, targets, mu)

        used = [scaled(kernel, weight) for kernel, weight in zip(kernels, solution.weights, strict=True) if weight > 0]
        # If the penalty has switched every kernel off, the mean is constant, but the error bars still need a kernel.
        combined = AdditiveKernel(*(used or [scaled(kernels[0], 1e-300)]))
        variance = float(solution.weights @ np.diagonal(matrices, axis1=1, axis2=2).mean(axis=1))
        fit = ReconstructionFit(
            graph=graph,
            seed=seed,
            solver=solver,
            approximations=tuple(notes),
            observed=points,
            encoder=readings.encoder,
            y=readings.y,
            scaling=scaling,
            trend_columns=columns,
            targets=solution.targets,
            kernel=combined,
            likelihood=gaussian_noise(solution.noise, floor=0.0),
            companion=Companion.start(scaled(combined, 1 / variance) if variance else scaled(kernels[0])),
            mu=mu,
            kernel_weights=solution.weights,
        )
        fit_to_mode(fit.companion_model)
        return self._keep(fit)

    @property
    def weights_(self) -> np.ndarray:
        """The weight of each kernel. For "superposition" it is the norm of that kernel's share of the fit."""
        return self._fitted.kernel_weights

    @property
    def hyperparameters_(self) -> dict[str, float | list[float]]:
        """The penalty's weight `mu` and, if there are several kernels, their `weights`."""
        if len(self.weights_) == 1:
            return {"mu": self._fitted.mu}
        return {"mu": self._fitted.mu, "weights": self.weights_.tolist()}


class KernelRidgeRegressor(_Reconstruction):
    """Minimises |y - f|²/S + μ |f|²_K over S readings. The result is the Gaussian process mean with noise μS.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        kernel: a name or a GPyTorch kernel.
        mu: the weight μ of the penalty. By default it is chosen by cross-validation.
        center: remove the readings' mean first.
        cv: the number of folds.
        random_state: the seed of the folds and of all draws.

    Example:
        >>> import gpgraph, networkx as nx
        >>> model = gpgraph.KernelRidgeRegressor(nx.path_graph(5), mu=0.01).fit([0, 1, 4], [1.0, 2.0, 5.0])
        >>> model.predict().shape
        (5,)
    """

    def __init__(
        self,
        graph: GraphLike,
        kernel: str | Kernel = "matern",
        *,
        mu: float | None = None,
        center: bool = True,
        cv: int = 5,
        random_state: RandomState = 0,
    ) -> None:
        self.graph = graph
        self.kernel = kernel
        self.mu = mu
        self.center = center
        self.cv = cv
        self.random_state = random_state


class MultiKernelRegressor(_Reconstruction):
    """Learns which of several kernels suit the readings. The objectives are in standardised readings.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        kernels: a list of kernels or names. By default, six diffusion kernels from very local to very wide.
        method: for S readings, "superposition" minimises |y - Σ f_m|²/S + μ Σ |f_m|, which switches kernels off.
            "combination" minimises |y - f|²/S + μ |f|²_K + `penalty` · |θ|² over K = Σ θ_m K_m with θ ≥ 0.
        mu: the weight μ. By default it is chosen by cross-validation.
        penalty: keeps the weights θ of "combination" bounded.
        center: remove the readings' mean first.
        cv: the number of folds.
        random_state: the seed of the folds and of all draws.

    Example:
        >>> import gpgraph, networkx as nx
        >>> model = gpgraph.MultiKernelRegressor(nx.path_graph(5), ["matern", "diffusion"], mu=0.1)
        >>> model.fit([0, 1, 4], [1.0, 2.0, 5.0]).weights_.shape
        (2,)
    """

    def __init__(
        self,
        graph: GraphLike,
        kernels: Sequence[str | Kernel] | None = None,
        method: str = "superposition",
        *,
        mu: float | None = None,
        penalty: float = 0.01,
        center: bool = True,
        cv: int = 5,
        random_state: RandomState = 0,
    ) -> None:
        self.graph = graph
        self.kernels = kernels
        self.method = method
        self.mu = mu
        self.penalty = penalty
        self.center = center
        self.cv = cv
        self.random_state = random_state

    @property
    def _chooses_lengthscale(self) -> bool:
        return False

    def _kernels(self, readings: Readings) -> Sequence[str | Kernel]:
        if self.kernels is not None:
            return self.kernels
        graph = as_graph(readings.points.graph)
        return diffusion_dictionary(graph, reach(graph, readings.points.rows))

    def _penalty(self, basis: np.ndarray, y: np.ndarray) -> penalties.Ridge:
        check_choice("method", self.method, ("superposition", "combination"))
        check_range("penalty", self.penalty)
        return penalties.Superposition() if self.method == "superposition" else penalties.Combination(self.penalty)


class SemiParametricRegressor(_Reconstruction):
    """Minimises Σ loss(y - Bβ - f)/S + μ |f|²_K over S readings, where B holds a constant and the covariates of `X`.

    Args:
        graph: a `Graph`, or anything that `Graph` accepts.
        loss: "squared", or "epsilon-insensitive", which is max(0, |error| - `epsilon`). Outliers hardly move the mean
            of the second, though they widen its error bars.
        kernel: a name or a GPyTorch kernel.
        mu: the weight μ of the penalty. By default it is chosen by cross-validation.
        epsilon: in standardised readings. By default, a twentieth of the typical residual about the trend.
        cv: the number of folds.
        random_state: the seed of the folds and of all draws.

    Example:
        >>> import gpgraph, networkx as nx, pandas as pd
        >>> X = pd.DataFrame({"node": range(5), "height": [3.0, 1.0, 4.0, 1.0, 5.0]})
        >>> model = gpgraph.SemiParametricRegressor(nx.path_graph(5), mu=0.1).fit(X, 2 * X.height)
        >>> model.coefficients_.estimate.round(3).tolist()
        [2.0]
    """

    _has_trend = True

    def __init__(
        self,
        graph: GraphLike,
        loss: str = "squared",
        *,
        kernel: str | Kernel = "matern",
        mu: float | None = None,
        epsilon: float | None = None,
        cv: int = 5,
        random_state: RandomState = 0,
    ) -> None:
        self.graph = graph
        self.loss = loss
        self.kernel = kernel
        self.mu = mu
        self.epsilon = epsilon
        self.cv = cv
        self.random_state = random_state

    def _penalty(self, basis: np.ndarray, y: np.ndarray) -> penalties.Ridge:
        name = self.loss.replace("_", "-") if isinstance(self.loss, str) else self.loss
        check_choice("loss", name, ("squared", "epsilon-insensitive", "epsilon"))
        if name == "squared":
            return penalties.Ridge()
        if self.epsilon is not None:
            check_range("epsilon", self.epsilon, closed=True)
        return penalties.Insensitive(basis, y, self.epsilon)
