"""The penalised losses of Ioannidis et al. (2018), each restated as kriging, and the search for their weight μ.

Throughout, `matrices` is the (kernels, S, S) stack of kernel matrices at the S readings, `basis` is the (S, columns)
trend, and `y` is standardised.
"""

from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.stats import median_abs_deviation
from torch import Tensor

from gpgraph.inference.reconstruction import insensitive_fit, kernel_weights
from gpgraph.inference.selection import select
from gpgraph.kernels.evaluation import evaluate
from gpgraph.kernels.matrix import MatrixKernel
from gpgraph.models.kriging import Kriging
from gpgraph.models.solvers import DenseSolver

_LONGER = 3.0  # each lengthscale that is tried, over the last
_MOST_LENGTHSCALES = 4
_CLEAR_GAIN = 0.9  # a longer lengthscale must cut the held-out loss to this share
_OUTLIER_SCALES = 5  # robust standard deviations from the median


class Solution(NamedTuple):
    """Kriging `targets` with this noise variance and this weighted sum of the kernels gives the minimiser."""

    weights: np.ndarray
    noise: float
    targets: np.ndarray


class Ridge:
    """|y - f|²/S + μ |f|². The other objectives override what differs from this one."""

    def grid(self, variance: float, count: int) -> np.ndarray:
        """Rising values of μ to try, given the kernels' mean prior variance and the number of readings."""
        return variance / count * np.logspace(-4, 2, 13)

    def loss(self, errors: np.ndarray) -> np.ndarray:
        """The loss by which each held-out error is judged."""
        return errors**2

    def solve(self, matrices: np.ndarray, basis: np.ndarray, y: np.ndarray, mu: float) -> Solution:
        """Minimise the objective for this μ."""
        return Solution(np.ones(1), mu * len(y), y)


class Superposition(Ridge):
    """|y - Σ f_m|²/S + μ Σ |f_m|, which is a group lasso over the kernels.

    |f| is the minimum over θ of (|f|²/θ + θ)/2. Eliminating the f_m then leaves (μ/2) (yᵀ(K + μS/2 · I)⁻¹y + Σθ).
    """

    def grid(self, variance: float, count: int) -> np.ndarray:
        return (variance / count) ** 0.5 * np.logspace(-2.5, 0.5, 7)

    def solve(self, matrices: np.ndarray, basis: np.ndarray, y: np.ndarray, mu: float) -> Solution:
        noise = mu * len(y) / 2
        return Solution(kernel_weights(matrices, y, noise, linear=1.0, quadratic=0.0), noise, y)


class Combination(Ridge):
    """|y - Kα|²/S + μ αᵀKα + penalty · |θ|², over K = Σ θ_m K_m.

    Eliminating α leaves μ yᵀ(K + μS · I)⁻¹y + penalty · |θ|².
    """

    def __init__(self, penalty: float) -> None:
        self._penalty = penalty

    def grid(self, variance: float, count: int) -> np.ndarray:
        return super().grid(variance, count)[::2]  # coarser, as each value takes an optimisation

    def solve(self, matrices: np.ndarray, basis: np.ndarray, y: np.ndarray, mu: float) -> Solution:
        noise = mu * len(y)
        return Solution(kernel_weights(matrices, y, noise, linear=0.0, quadratic=self._penalty / mu), noise, y)


class Insensitive(Ridge):
    """The loss max(0, |error| - ε). By default ε is a twentieth of the typical residual."""

    def __init__(self, basis: np.ndarray, y: np.ndarray, epsilon: float | None) -> None:
        self._residual = _typical_residual(basis, y)
        self._epsilon = self._residual / 20 if epsilon is None else epsilon

    def grid(self, variance: float, count: int) -> np.ndarray:
        return super().grid(variance, count)[4::2] / self._residual

    def loss(self, errors: np.ndarray) -> np.ndarray:
        return np.abs(errors)

    def solve(self, matrices: np.ndarray, basis: np.ndarray, y: np.ndarray, mu: float) -> Solution:
        alpha, beta = insensitive_fit(matrices[0], basis, y, mu, self._epsilon)
        noise = mu * len(y)
        # Because Bᵀα = 0, kriging these cleaned targets gives back exactly Kα + Bβ.
        return Solution(np.ones(1), noise, matrices[0] @ alpha + noise * alpha + basis @ beta)


def _typical_residual(basis: np.ndarray, y: np.ndarray) -> float:
    """A standard deviation of the readings about their trend that outliers hardly affect."""
    limit = _OUTLIER_SCALES * median_abs_deviation(y, scale="normal")
    if not limit:
        return 1.0
    clipped = y.clip(np.median(y) - limit, np.median(y) + limit)
    residuals = y - basis @ np.linalg.lstsq(basis, clipped, rcond=None)[0]
    return max(float(median_abs_deviation(residuals, scale="normal")), 1e-6)


class Search:
    """Cross-validation of one penalised loss. `folds` are masks of the held-out readings."""

    def __init__(self, penalty: Ridge, basis: np.ndarray, y: np.ndarray, folds: list[np.ndarray]) -> None:
        self._penalty = penalty
        self._basis = basis
        self._y = y
        self._folds = [held for held in folds if self._can_predict(held)]

    def _can_predict(self, held: np.ndarray) -> bool:
        """Whether the other readings can predict a fold: not if it holds them all, or all those of some category."""
        if held.all():
            return False
        return not self._basis.size or np.linalg.matrix_rank(self._basis[~held]) == self._basis.shape[1]

    def best_mu(self, matrices: np.ndarray) -> float:
        """The μ with the least held-out loss.

        Held-out nodes cannot tell a rough kernel from noise, so a near tie goes to the larger μ.
        """
        variance = float(np.diagonal(matrices, axis1=1, axis2=2).mean()) or 1.0
        grid = self._penalty.grid(variance, len(self._y)).tolist()
        if not self._folds:
            return grid[len(grid) // 2]
        return select(grid[::-1], lambda mu: self._losses(self._penalty, matrices, mu), standard_errors=1.0)

    def lengthen(self, kernel: Kernel, x: Tensor) -> None:
        """Triple the kernel's lengthscale for as long as that clearly helps a ridge fit on held-out nodes."""
        if not self._folds or kernel.method == "chebyshev":
            return
        least_loss = np.inf
        best = kernel.lengthscale
        training_size = len(self._y) - np.mean([held.sum() for held in self._folds])
        for _ in range(_MOST_LENGTHSCALES):
            matrices = evaluate(kernel, x).numpy()[None]
            grid = np.diag(matrices[0]).mean() / training_size * np.logspace(-4, 1, 6)
            loss = min(self._losses(Ridge(), matrices, mu).mean() for mu in grid)
            if loss > _CLEAR_GAIN * least_loss:
                break
            least_loss = loss
            best = kernel.lengthscale
            kernel.lengthscale = _LONGER * best
        kernel.lengthscale = best

    def _losses(self, fitted_by: Ridge, matrices: np.ndarray, mu: float) -> np.ndarray:
        """The loss of each held-out reading, when the others are fitted by the objective `fitted_by`."""
        x = torch.arange(len(self._y), dtype=torch.float64).unsqueeze(-1)
        trend = torch.from_numpy(self._basis)
        errors = []
        for held in self._folds:
            solution = fitted_by.solve(matrices[:, ~held][:, :, ~held], self._basis[~held], self._y[~held], mu)
            kernel = MatrixKernel(np.tensordot(solution.weights, matrices, 1))
            noise = torch.full((len(solution.targets),), solution.noise, dtype=torch.float64)
            posterior = Kriging(DenseSolver(kernel, x[~held], noise), torch.from_numpy(solution.targets), trend[~held])
            errors.append(self._y[held] - posterior.mean(x[held], trend[held]).numpy())
        return self._penalty.loss(np.hstack(errors))
