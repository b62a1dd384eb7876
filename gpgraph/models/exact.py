"""Gaussian process regression that is exact at every size and under every GPyTorch setting."""

from collections.abc import Callable
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from gpgraph.errors import InputError
from gpgraph.likelihoods.gaussian import noise_at
from gpgraph.models.distributions import lazy_normal, score_with
from gpgraph.models.kriging import Kriging, log_marginal_likelihood
from gpgraph.models.solvers import Solver, exact_solver


class ExactGraphGP(gpytorch.models.GP):
    """y = Hβ + f + noise, for any kernel. Train it with `gpgraph.inference.fit`; call it for the posterior of Hβ + f.

    It costs O(observations³), or O(observations · rank²) for a kernel of low rank. GPyTorch's own
    loop with `ExactMarginalLogLikelihood` works too, in training mode, and maximises the same likelihood.

    Args:
        train_x: (observations, d) inputs, node numbers among them.
        train_y: (observations,) readings.
        kernel: any GPyTorch kernel with no batch shape.
        likelihood: a `GaussianLikelihood`, or None if `known_noise` is all the noise there is.
        trend: "constant", None for a zero mean, or the (observations, p) matrix H. β has a flat prior, so its
            uncertainty reaches the variances. With a matrix, pass its rows for the new points as `trend=` too.
        known_noise: (observations,) variances, added to the likelihood's.
    """

    def __init__(
        self,
        train_x: Tensor,
        train_y: Tensor,
        kernel: Any,
        likelihood: Any = None,
        trend: Tensor | str | None = "constant",
        known_noise: Tensor | None = None,
    ) -> None:
        super().__init__()
        train_x, train_y = (each if torch.is_tensor(each) else _from_numbers(each) for each in (train_x, train_y))
        train_y = train_y if train_y.is_floating_point() else train_y.double()
        train_y = train_y[:, 0] if train_y.shape[1:] == (1,) else train_y
        train_x = _as_points(train_x).to(train_y.dtype if train_x.dtype != torch.float64 else torch.float64)
        if len(train_x) != len(train_y) or not len(train_y) or not train_y.isfinite().all():
            raise InputError(f"train_y must be {len(train_x)} finite numbers, one per row of train_x, and not none.")
        if kernel.batch_shape:
            raise InputError("This model takes a kernel with no batch shape: fit one model per batch member.")
        if isinstance(likelihood, FixedNoiseGaussianLikelihood) or not isinstance(
            likelihood, GaussianLikelihood | None
        ):
            raise InputError("likelihood must be a GaussianLikelihood: pass fixed variances as known_noise=.")
        if likelihood is None and known_noise is None:
            raise InputError("The model needs noise: give a GaussianLikelihood, known_noise, or both.")
        self.covar_module, self.likelihood = kernel, likelihood
        self._trend = "matrix" if torch.is_tensor(trend) else trend
        if self._trend not in ("matrix", "constant", None):
            raise InputError(f"trend={trend!r} is not known: use 'constant', None or a matrix.")
        known = torch.zeros(len(train_y)) if known_noise is None else known_noise
        if known.shape != (len(train_y),) or not ((known >= 0) & known.isfinite()).all():
            raise InputError("known_noise must hold one finite, non-negative variance per reading.")
        basis = self._basis_at(train_x, trend if torch.is_tensor(trend) else None)
        for name, value in {"train_x": train_x, "train_y": train_y, "basis": basis, "known_noise": known}.items():
            self.register_buffer(name, value.to(train_x), persistent=False)
        self.to(train_x.dtype)

    def _basis_at(self, x: Tensor, trend: Tensor | None) -> Tensor:
        if (trend is None) == (self._trend == "matrix") or (trend is not None and len(trend) != len(x)):
            raise InputError("Pass trend=, with a row per point, exactly when the model was built with a matrix.")
        return x.new_ones(len(x), int(self._trend == "constant")) if trend is None else _as_points(trend).to(x)

    @property
    def noise(self) -> Tensor:
        """The (observations,) noise variances."""
        if self.likelihood is None:
            return self.known_noise
        return self.known_noise + noise_at(self.likelihood, self.train_x)

    def solver(self) -> Solver:
        return exact_solver(self.covar_module, self.train_x, self.noise)

    def log_marginal_likelihood(self, y: Tensor | None = None) -> Tensor:
        """A log density, not divided by the number of points, with β integrated out and no prior terms."""
        y = self.train_y if y is None else y.to(self.train_y)
        return log_marginal_likelihood(self.solver(), y.reshape(len(self.train_y), -1), self.basis)

    @torch.no_grad()
    def posterior(self) -> Kriging:
        """The posterior at the current hyperparameters. Ask again after changing them."""
        return Kriging(self.solver(), self.train_y, self.basis)

    def forward(self, x: Tensor, trend: Tensor | None = None) -> Any:
        x = _as_points(x).to(self.train_x)
        if x.dim() != 2:
            raise InputError(f"This model predicts at (points, d) inputs, not at a batch of shape {tuple(x.shape)}.")
        if self.train_y.dim() > 1:
            raise InputError("With several columns of readings there is no one distribution: fit a model for each.")
        posterior, basis = self.posterior(), self._basis_at(x, trend)
        fixed = unchanged_since(self)
        result = lazy_normal(
            fixed(posterior.mean)(x, basis),
            fixed(lambda: posterior.marginals(x, basis)[1]),
            fixed(lambda right: posterior.covariance(x, basis, x, basis) @ right),
            fixed(lambda count: posterior.sample(x, basis, count)),
        )
        if self.training and torch.equal(x, self.train_x):
            score_with(result, self.log_marginal_likelihood)
        return result


def _from_numbers(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values))  # torch alone would round a list to float32


def _as_points(x: Tensor) -> Tensor:
    return x.unsqueeze(-1) if x.dim() == 1 else x


def unchanged_since(model: torch.nn.Module) -> Callable[[Callable[..., Tensor]], Callable[..., Tensor]]:
    """A decorator for deferred results: no gradient, and an error if the hyperparameters have moved meanwhile."""
    before = [parameter.detach().clone() for parameter in model.parameters()]

    def decorate(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        @torch.no_grad()
        def checked(*args: Any) -> Tensor:
            if not all(map(torch.equal, before, model.parameters())):
                raise InputError("The hyperparameters changed after this prediction was made: call the model again.")
            return function(*args)

        return checked

    return decorate
