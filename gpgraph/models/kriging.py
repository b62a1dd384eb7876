"""Universal kriging, y = Hβ + f + noise with a flat prior on β, on top of any solver."""

import torch
from torch import Tensor

from gpgraph.kernels.evaluation import prior_samples
from gpgraph.linalg.dense import cholesky, log_determinant, randn, whiten
from gpgraph.models.distributions import LOG_2PI
from gpgraph.models.solvers import Solver


def log_marginal_likelihood(solver: Solver, y: Tensor, basis: Tensor) -> Tensor:
    """log ∫ p(y | β) dβ (the restricted likelihood), summed over the columns of (observations, k) `y`."""
    count, outputs = y.shape
    width = basis.shape[1]
    gram, logdet = solver.gram(torch.cat([basis, y], dim=1))
    factor = cholesky(gram[:width, :width])
    misfit = gram.diagonal()[width:].sum() - whiten(factor, gram[:width, width:]).square().sum()
    return -(misfit + outputs * (logdet + log_determinant(factor) + (count - width) * LOG_2PI)) / 2


class Kriging:
    """The posterior of Hβ + f. `y` is (observations,) or (observations, k); `basis` holds the rows of H.

    Attributes:
        coefficients: the posterior mean of β.
    """

    def __init__(self, solver: Solver, y: Tensor, basis: Tensor) -> None:
        self.solver = solver
        self._y = y.reshape(len(y), -1)
        self._basis = basis
        self._shape = y.shape[1:]
        self._solved = solver.solve(basis)
        self._factor = cholesky(basis.mT @ self._solved)
        self.coefficients = self._regress(self._y).view(basis.shape[1], *self._shape)

    @property
    def coefficient_covariance(self) -> Tensor:
        """The posterior covariance of β."""
        return torch.cholesky_inverse(self._factor)

    def _regress(self, y: Tensor) -> Tensor:
        """β by generalised least squares."""
        return torch.cholesky_solve(self._solved.mT @ y, self._factor)

    def _krige(self, x: Tensor, basis: Tensor, y: Tensor, variance: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        """The prediction from `y`, a root of the covariance that β adds, and the variance given β."""
        carried, variances = self.solver.predict(x, torch.cat([self._basis, y], dim=1), variance)
        unexplained = basis - carried[:, : basis.shape[1]]
        mean = carried[:, basis.shape[1] :] + unexplained @ self._regress(y)
        return mean, whiten(self._factor, unexplained.mT), variances

    def mean(self, x: Tensor, basis: Tensor) -> Tensor:
        """The posterior mean at the points `x`, whose rows of H are `basis`."""
        return self._krige(x, basis, self._y, False)[0].reshape(len(x), *self._shape)

    def marginals(self, x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and the (points,) variance, which all columns of y share."""
        mean, root, variance = self._krige(x, basis, self._y, True)
        assert variance is not None
        return mean.reshape(len(x), *self._shape), root.square().sum(0) + variance

    def covariance(self, x1: Tensor, basis1: Tensor, x2: Tensor, basis2: Tensor) -> Tensor:
        """The (points, points) posterior covariance between two sets of points."""
        no_readings = self._y[:, :0]
        first = self._krige(x1, basis1, no_readings, False)[1]
        second = self._krige(x2, basis2, no_readings, False)[1]
        return self.solver.covariance(x1, x2).addmm(first.mT, second)

    def sample(self, x: Tensor, basis: Tensor, count: int, generator: torch.Generator | None = None) -> Tensor:
        """(count, points) pathwise draws: a prior draw, corrected by kriging its misfit to the data."""
        solver = self.solver
        observed = len(self._y)
        prior = prior_samples(solver.kernel, torch.cat([solver.x, x]), count, generator)
        noise = solver.noise.sqrt().unsqueeze(-1) * randn(generator, observed, count, like=prior)
        misfit = self._y - prior[:observed] - noise
        correction = self._krige(x, basis, misfit, False)[0]
        return (prior[observed:] + correction).mT

    def weights(self) -> Tensor:
        """α = C⁻¹ (y - Hβ), such that the mean is Hβ + Kα."""
        return self.solver.solve(self._y - self._basis @ self._regress(self._y)).reshape(-1, *self._shape)

    def precisions(self) -> Tensor:
        """1 / variance of each reading given all the others; zero where the trend needs that very reading."""
        diagonal = self.solver.inverse_diagonal()
        precisions = diagonal - whiten(self._factor, self._solved.mT).square().sum(0)
        return precisions.where(precisions > 1e-9 * diagonal, 0.0)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of each reading given all the others, noise included (Dubrule, 1983)."""
        precisions = self.precisions()
        return self._y[:, 0] - self.weights() / precisions.where(precisions > 0, torch.nan), 1 / precisions

    def leave_one_out_score(self) -> float:
        """The log density of each reading given all the others, summed."""
        precisions = self.precisions().unsqueeze(-1)
        terms = precisions.log() - LOG_2PI - self.weights().reshape(self._y.shape).square() / precisions
        return terms[precisions[:, 0] > 0].sum().item() / 2
