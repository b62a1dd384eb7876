"""What an estimator needs of a model once it has seen the readings."""

from typing import Protocol

import torch
from torch import Tensor

from gpgraph.linalg.dense import randn


class Posterior(Protocol):
    """The signal given the readings. `x` is (points, d) kernel inputs, and `basis` their (points, p) trend rows."""

    @property
    def coefficients(self) -> Tensor:
        """The (p,) mean of the trend's coefficients."""

    @property
    def coefficient_covariance(self) -> Tensor:
        """Their (p, p) covariance."""

    def mean(self, x: Tensor, basis: Tensor) -> Tensor:
        """The (points,) mean."""

    def marginals(self, x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The (points,) mean and variance."""

    def covariance(self, x1: Tensor, basis1: Tensor, x2: Tensor, basis2: Tensor) -> Tensor:
        """The covariance between two sets of points."""

    def sample(self, x: Tensor, basis: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """(count, points) joint draws."""

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of each reading given all the others, noise included."""


class Recentred:
    """Error bars for a method whose own are not to be trusted, such as a smoother with a given penalty.

    The mean is the method's own. A second posterior, the companion, is taken as the truth about the signal. The
    expected squared error of that mean is then the companion's variance plus the squared gap between the two means.

    Args:
        own: supplies the mean.
        companion: a model that was fitted to the same readings.
        shares_trend: whether the companion has the same trend. If not, it has a constant.
    """

    def __init__(self, own: Posterior, companion: Posterior, shares_trend: bool) -> None:
        self._own = own
        self._companion = companion
        self._shares_trend = shares_trend

    @property
    def coefficients(self) -> Tensor:
        return self._own.coefficients

    @property
    def coefficient_covariance(self) -> Tensor:
        return self._companion.coefficient_covariance

    def _trend(self, basis: Tensor) -> Tensor:
        return basis if self._shares_trend else basis.new_ones(len(basis), 1)

    def _gap(self, x: Tensor, basis: Tensor) -> Tensor:
        return self.mean(x, basis) - self._companion.mean(x, self._trend(basis))

    def mean(self, x: Tensor, basis: Tensor) -> Tensor:
        return self._own.mean(x, basis)

    def marginals(self, x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        return self.recentre(self.mean(x, basis), *self._companion.marginals(x, self._trend(basis)))

    def covariance(self, x1: Tensor, basis1: Tensor, x2: Tensor, basis2: Tensor) -> Tensor:
        covariance = self._companion.covariance(x1, self._trend(basis1), x2, self._trend(basis2))
        return covariance.addr(self._gap(x1, basis1), self._gap(x2, basis2))

    def sample(self, x: Tensor, basis: Tensor, count: int, generator: torch.Generator) -> Tensor:
        draws = self._companion.sample(x, self._trend(basis), count, generator)
        # One gap moves the draws to the own mean, and a random multiple of it adds the gap's share of the covariance.
        return draws + (1 + randn(generator, count, 1)) * self._gap(x, basis)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        return self.recentre(self._own.leave_one_out()[0], *self._companion.leave_one_out())

    @staticmethod
    def recentre(mean: Tensor, companion_mean: Tensor, companion_variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean as it is, and its expected squared error."""
        return mean, companion_variance + (mean - companion_mean).square()
