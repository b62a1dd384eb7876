"""Kernel ridge, multi-kernel and semi-parametric regression (Ioannidis et al., 2018).

Each is a kriging mean for some kernel, noise and targets, so each predicts through the same model. Kernels keep the
hyperparameters they are given. `mu` is chosen by cross-validation unless given, and with it the lengthscale of a lone
kernel given by name.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel
from scipy.stats import median_abs_deviation
from threadpoolctl import threadpool_limits

from gpgraph import _memory
from gpgraph.errors import InputError, check_choice, check_count, check_range
from gpgraph.estimators import inputs
from gpgraph.estimators.base import fitting, location_and_scale
from gpgraph.estimators.kernels import diffusion_dictionary, make_kernels, reach, scaled, widen
from gpgraph.estimators.nodes.base import folds_by_node, gaussian_noise
from gpgraph.estimators.nodes.penalised import PenalisedEstimator
from gpgraph.inference.planning import Planner
from gpgraph.inference.reconstruction import insensitive_fit, kernel_weights
from gpgraph.kernels.evaluation import evaluate
from gpgraph.kernels.matrix import MatrixKernel
from gpgraph.models.kriging import Kriging
from gpgraph.models.solvers import DenseSolver

Solution = tuple[np.ndarray, float, np.ndarray]  # kernel weights, noise, and the targets to krige


class _KernelFit(PenalisedEstimator):
    mu: float | None
    cv: int

    def _dictionary(self) -> list[Any]:
        return [self.kernel]

    def _solve(self, kernels: np.ndarray, basis: np.ndarray, y: np.ndarray, mu: float) -> Solution:
        return np.ones(1), mu * len(y), y

    def _candidates(self, variance: float, count: int) -> np.ndarray:
        """Values of μ to try, given the kernels' mean prior variance."""
        return variance / count * np.logspace(-4, 2, 13)

    @fitting
    def fit(self, X: Any, y: Any) -> None:
        """Fit to one reading `y` per row of `X`."""
        self._y = inputs.vector("y", y, self._learn_inputs(X))
        if self._encoding and not self._has_trend:
            raise InputError(f"{type(self).__name__} takes no covariates: use SemiParametricRegressor.")
        check_count("cv", self.cv, 2)
        self._learn_trend(constant=self._has_trend)
        centre, self._scale = location_and_scale(self._y)
        self._offset = centre if getattr(self, "center", True) else 0.0
        parts = make_kernels(self._dictionary(), self.graph_)
        self.kernel_, count = AdditiveKernel(*parts), len(self._y)
        _memory.require((2.0 * len(parts) + 6) * count**2, f"{count:,} readings", "use GraphGPRegressor")
        planner = Planner(self.graph_, self.kernel_, count, markov=False)
        self.solver_, self.approximations_ = planner.prepare("auto", None)
        x, basis = self._points(self._rows, self._features)
        with torch.no_grad(), threadpool_limits(1, "blas"):  # SciPy's threads and torch's would take turns idling
            y = (self._y - self._offset) / self._scale
            if self.mu is None and isinstance(getattr(self, "kernel", None), str) and parts[0].has_lengthscale:
                self._stretch(parts[0], x, basis.numpy(), y)
            kernels = np.stack([evaluate(part, x).numpy() for part in parts])
            data = kernels, basis.numpy(), y
            mu = self._cross_validate(*data)
            weights, noise, self._targets = self._solve(*data, mu)
        self.weights_ = weights
        used = [scaled(part, weight) for part, weight in zip(parts, weights, strict=True) if weight > 0]
        self.kernel_ = AdditiveKernel(*(used or [scaled(parts[0], 1e-300)]))
        self.likelihood_, self.hyperparameters_ = gaussian_noise(noise, floor=0.0), {"mu": mu}
        if len(parts) > 1:
            self.hyperparameters_["weights"] = weights.tolist()
        variance = float(np.einsum("m,mii->", weights, kernels)) / count
        self._fit_companion(scaled(self.kernel_, 1 / variance) if variance else scaled(parts[0]))

    def _loss(self, errors: np.ndarray) -> np.ndarray:
        return errors**2

    def _folds(self, basis: np.ndarray) -> list[np.ndarray]:
        """A fold that holds the only reading of some covariate's level cannot be predicted, and is left out."""
        folds = [held for held in folds_by_node(self._rows, self.cv, self._seed) if not held.all()]
        return [held for held in folds if not basis.size or np.linalg.matrix_rank(basis[~held]) == basis.shape[1]]

    def _stretch(self, kernel: Any, x: torch.Tensor, basis: np.ndarray, y: np.ndarray) -> None:
        """Triple the lengthscale for as long as that clearly helps a ridge fit on held-out nodes."""
        widen(kernel, reach(self.graph_, self._rows))
        folds, best, start = self._folds(basis), np.inf, kernel.lengthscale
        for _ in range(4 if folds and kernel.method != "chebyshev" else 0):
            matrix = evaluate(kernel, x).numpy()
            loss = min(
                self._loss(
                    np.hstack([_kriging_errors(matrix, basis, y, y[~held], noise, held) for held in folds])
                ).mean()
                for noise in np.diag(matrix).mean() * np.logspace(-4, 1, 6)
            )
            if loss > 0.9 * best:
                break
            best, start, kernel.lengthscale = loss, kernel.lengthscale, 3 * kernel.lengthscale
        kernel.lengthscale = start

    def _cross_validate(self, kernels: np.ndarray, basis: np.ndarray, y: np.ndarray) -> float:
        if self.mu is not None:
            check_range("mu", self.mu)
            return float(self.mu)
        variance = float(np.einsum("mii->", kernels)) / len(kernels) / len(y) or 1.0
        grid = self._candidates(variance, len(y))
        if not (folds := self._folds(basis)):
            return float(grid[len(grid) // 2])
        errors = np.array([np.hstack([self._errors(kernels, basis, y, mu, held) for held in folds]) for mu in grid])
        # Held-out nodes cannot tell a rough kernel from noise, so near ties go to the μ that copies the least noise.
        losses = self._loss(errors)
        excess = losses - losses[losses.mean(axis=1).argmin()]
        return float(grid[excess.mean(axis=1) <= excess.std(axis=1) / excess.shape[1] ** 0.5].max())

    def _errors(self, kernels: np.ndarray, basis: np.ndarray, y: np.ndarray, mu: float, held: np.ndarray) -> np.ndarray:
        weights, noise, targets = self._solve(kernels[:, ~held][:, :, ~held], basis[~held], y[~held], mu)
        return _kriging_errors(np.tensordot(weights, kernels, 1), basis, y, targets, noise, held)


def _kriging_errors(
    matrix: np.ndarray, basis: np.ndarray, y: np.ndarray, targets: np.ndarray, noise: float, held: np.ndarray
) -> np.ndarray:
    """At the `held` readings, from `targets` at the others."""
    x, trend = torch.arange(len(y), dtype=torch.float64).unsqueeze(-1), torch.from_numpy(basis)
    solver = DenseSolver(MatrixKernel(matrix), x[~held], torch.full((len(targets),), noise, dtype=torch.float64))
    return y[held] - Kriging(solver, torch.from_numpy(targets), trend[~held]).mean(x[held], trend[held]).numpy()


class KernelRidgeRegressor(_KernelFit):
    """Minimises |y - f|²/S + μ |f|²_K over S readings: the GP mean with noise μS. `center` removes the mean first."""

    def __init__(
        self,
        graph: Any,
        kernel: Any = "matern",
        *,
        mu: float | None = None,
        center: bool = True,
        cv: int = 5,
        random_state: Any = 0,
    ) -> None:
        self.graph, self.kernel, self.mu = graph, kernel, mu
        self.center, self.cv, self.random_state = center, cv, random_state


class MultiKernelRegressor(_KernelFit):
    """Learns which of several kernels suit the readings. The objectives are in standardised targets.

    Args:
        kernels: a list of kernels or names. By default, six diffusion kernels from very local to very wide.
        method: "superposition" minimises |y - Σ f_m|²/S + μ Σ |f_m|, which switches kernels off. "combination"
            minimises |y - f|²/S + μ |f|²_K + `penalty` · |θ|² over K = Σ θ_m K_m with θ ≥ 0.

    Attributes:
        weights_: the weight θ of each kernel. For "superposition" it is the norm of that kernel's share of the fit.
    """

    def __init__(
        self,
        graph: Any,
        kernels: Any = None,
        method: str = "superposition",
        *,
        mu: float | None = None,
        penalty: float = 0.01,
        center: bool = True,
        cv: int = 5,
        random_state: Any = 0,
    ) -> None:
        self.graph, self.kernels, self.method, self.mu = graph, kernels, method, mu
        self.penalty, self.center, self.cv, self.random_state = penalty, center, cv, random_state

    def _dictionary(self) -> list[Any]:
        check_choice("method", self.method, ("superposition", "combination"))
        check_range("penalty", self.penalty)
        return (
            diffusion_dictionary(self.graph_, reach(self.graph_, self._rows)) if self.kernels is None else self.kernels
        )

    def _candidates(self, variance: float, count: int) -> np.ndarray:
        if self.method == "superposition":
            return (variance / count) ** 0.5 * np.logspace(-2.5, 0.5, 7)
        return super()._candidates(variance, count)[::2]

    def _solve(self, kernels: np.ndarray, basis: np.ndarray, y: np.ndarray, mu: float) -> Solution:
        return *kernel_weights(kernels, y, mu, self.penalty if self.method == "combination" else None), y


class SemiParametricRegressor(_KernelFit):
    """Minimises Σ loss(y - Bβ - f)/S + μ |f|²_K, where B holds a constant and the covariates of `X`.

    `loss` is "squared", or "epsilon-insensitive": max(0, |error| - `epsilon`), whose mean outliers hardly move,
    though they widen its error bars. `epsilon` and that objective are in standardised targets; by default ε is a
    twentieth of the typical residual about the trend. `coefficients_` holds β.
    """

    _has_trend = True

    def __init__(
        self,
        graph: Any,
        loss: str = "squared",
        *,
        kernel: Any = "matern",
        mu: float | None = None,
        epsilon: float | None = None,
        cv: int = 5,
        random_state: Any = 0,
    ) -> None:
        self.graph, self.loss, self.kernel, self.mu = graph, loss, kernel, mu
        self.epsilon, self.cv, self.random_state = epsilon, cv, random_state

    @property
    def _squared(self) -> bool:
        name = self.loss.replace("_", "-") if isinstance(self.loss, str) else self.loss
        check_choice("loss", name, ("squared", "epsilon-insensitive", "epsilon"))
        return name == "squared"

    def _candidates(self, variance: float, count: int) -> np.ndarray:
        grid = super()._candidates(variance, count)
        return grid if self._squared else grid[4::2] / self._typical

    @cached_property
    def _typical(self) -> float:
        """The standardised residuals' spread about the trend, whatever the outliers."""
        y, basis = self._y / self._scale, self._points(self._rows, self._features)[1].numpy()
        limit = 5 * median_abs_deviation(y, scale="normal")
        clipped = y.clip(np.median(y) - limit, np.median(y) + limit)
        residuals = y - basis @ np.linalg.lstsq(basis, clipped, rcond=None)[0]
        return max(float(median_abs_deviation(residuals, scale="normal")), 1e-6) if limit else 1.0

    def _loss(self, errors: np.ndarray) -> np.ndarray:
        return errors**2 if self._squared else np.abs(errors)

    def _solve(self, kernels: np.ndarray, basis: np.ndarray, y: np.ndarray, mu: float) -> Solution:
        if self._squared:
            return super()._solve(kernels, basis, y, mu)
        epsilon = 0.05 * self._typical if self.epsilon is None else self.epsilon
        check_range("epsilon", epsilon, closed=True)
        alpha, beta = insensitive_fit(kernels[0], basis, y, mu, epsilon)
        # Because Bᵀα = 0, kriging these cleaned targets gives back exactly Kα + Bβ.
        return np.ones(1), mu * len(y), kernels[0] @ alpha + mu * len(y) * alpha + basis @ beta
