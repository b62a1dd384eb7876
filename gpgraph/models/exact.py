"""Gaussian process regression that is exact at every size and under every GPyTorch setting."""

import copy
from collections.abc import Callable
from typing import Self

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from gpgraph import _memory
from gpgraph._typing import Numbers
from gpgraph.errors import InputError
from gpgraph.kernels.evaluation import evaluate, prior_samples
from gpgraph.likelihoods.gaussian import noise_at
from gpgraph.models.complement import ComplementSolver
from gpgraph.models.distributions import Evidence, ExactNormal, lazy_normal, train_through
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

    Example:
        >>> import gpgraph, gpytorch, networkx as nx, torch
        >>> graph = gpgraph.Graph(nx.path_graph(5))
        >>> kernel = gpgraph.kernels.GraphMaternKernel(graph)
        >>> noise = gpytorch.likelihoods.GaussianLikelihood()
        >>> model = gpgraph.models.ExactGraphGP(graph.index([0, 4]), torch.tensor([1.0, 3.0]), kernel, noise)
        >>> model.eval()(graph.index()).variance.shape
        torch.Size([5])
    """

    def __init__(
        self,
        train_x: Tensor,
        train_y: Tensor,
        kernel: Kernel,
        likelihood: GaussianLikelihood | None = None,
        trend: Tensor | str | None = "constant",
        known_noise: Tensor | None = None,
    ) -> None:
        super().__init__()
        if kernel.batch_shape:
            raise InputError("This model takes a kernel with no batch shape: fit one model per batch member.")
        is_fixed = isinstance(likelihood, FixedNoiseGaussianLikelihood)
        if is_fixed or not isinstance(likelihood, GaussianLikelihood | None):
            raise InputError("likelihood must be a GaussianLikelihood: pass fixed variances as known_noise=.")
        self.covar_module = kernel
        self.likelihood = likelihood
        self._trend = "matrix" if torch.is_tensor(trend) else trend
        if self._trend not in ("matrix", "constant", None):
            raise InputError(f"trend={trend!r} is not known: use 'constant', None or a matrix.")
        self._hold(train_x, train_y, trend if torch.is_tensor(trend) else None, known_noise)
        self.to(self.train_x.dtype)

    def _hold(self, x: Tensor, y: Tensor, trend: Tensor | None, known_noise: Tensor | None) -> None:
        """Check the training data, and keep them."""
        y = _as_tensor(y)
        y = y if y.is_floating_point() else y.double()
        y = y[:, 0] if y.shape[1:] == (1,) else y
        x = _as_points(_as_tensor(x))
        x = x if x.dtype == torch.float64 else x.to(y.dtype)
        if len(x) != len(y) or not len(y) or not y.isfinite().all():
            raise InputError(f"train_y must be {len(x)} finite numbers, one per row of train_x, and not none.")
        if self.likelihood is None and known_noise is None:
            raise InputError("The model needs noise: give a GaussianLikelihood, known_noise, or both.")
        known = torch.zeros(len(y)) if known_noise is None else known_noise
        if known.shape != (len(y),) or not ((known >= 0) & known.isfinite()).all():
            raise InputError("known_noise must hold one finite, non-negative variance per reading.")
        basis = self._basis_at(x, trend)
        for name, value in {"train_x": x, "train_y": y, "basis": basis, "known_noise": known}.items():
            self.register_buffer(name, value.to(x), persistent=False)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """`train_x`, as GPyTorch names it."""
        return (self.train_x,)

    @property
    def train_targets(self) -> Tensor:
        """`train_y`, as GPyTorch names it."""
        return self.train_y

    def set_train_data(
        self,
        inputs: Tensor | tuple[Tensor] | None = None,
        targets: Tensor | None = None,
        strict: bool = True,
        *,
        trend: Tensor | None = None,
        known_noise: Tensor | None = None,
    ) -> None:
        """Replace the training data, and keep the hyperparameters.

        Args:
            inputs: (observations, d), or None to keep the present ones.
            targets: (observations,), or None to keep the present ones.
            strict: refuse data of another shape, as GPyTorch does.
            trend: the new rows of H, if the model has such a matrix and the inputs change.
            known_noise: the new variances, if the model has them and the inputs change.
        """
        given = inputs[0] if isinstance(inputs, tuple) else inputs
        x = self.train_x if given is None else _as_points(_as_tensor(given)).to(self.train_x)
        y = self.train_y if targets is None else _as_tensor(targets).to(self.train_y)
        if strict and (x.shape != self.train_x.shape or y.shape != self.train_y.shape):
            raise InputError("The new training data have another shape: pass strict=False to allow that.")
        if torch.equal(x, self.train_x):
            trend = self.basis if trend is None and self._trend == "matrix" else trend
            known_noise = self.known_noise if known_noise is None else known_noise
        elif known_noise is None and self.known_noise.any():
            raise InputError("The model has known_noise, which new inputs need too: pass it.")
        self._hold(x, y, trend, known_noise)

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, *, trend: Tensor | None = None, known_noise: Tensor | None = None
    ) -> Self:
        """A copy of the model that has seen some more readings, with the same hyperparameters.

        Args:
            inputs: (new readings, d).
            targets: (new readings,).
            trend: their rows of H, if the model has such a matrix.
            known_noise: their own variances, if the model has them.

        Returns:
            The copy.
        """
        added = copy.deepcopy(self)
        added.set_train_data(inputs, targets, strict=False, trend=trend, known_noise=known_noise)
        for name in ("train_x", "train_y", "basis", "known_noise"):
            setattr(added, name, torch.cat([getattr(self, name), getattr(added, name)]))
        return added

    def with_readings(self, kept: Tensor) -> Self | None:
        """An independent copy with only some of the readings, to which a quick first fit can be made.

        Args:
            kept: a (readings,) mask. It is applied to each non-persistent buffer outside the kernel that has a
                row per reading.

        Returns:
            The copy, or None if its noise depends on the readings in some other way.
        """
        small = copy.deepcopy(self)
        in_kernel = set(small.covar_module.modules())
        for module in set(small.modules()) - in_kernel:
            for name, buffer in module.named_buffers(recurse=False, remove_duplicate=False):
                if buffer.shape[:1] == kept.shape and name in module._non_persistent_buffers_set:
                    setattr(module, name, buffer[kept])
        try:
            return small if len(small.noise) == len(small.train_y) else None
        except RuntimeError:  # its parts now differ in length
            return None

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
        """The algebra at the current hyperparameters. A subclass overrides this to use another solver.

        Returns:
            A solver for the covariance of the training readings.
        """
        has_one_noise = not (
            hasattr(self.likelihood, "noise_at") or self.known_noise.requires_grad or self.known_noise.any()
        )
        if has_one_noise and ComplementSolver.suits(self.covar_module, self.train_x):
            return ComplementSolver(self.covar_module, self.train_x, self.noise)
        return exact_solver(self.covar_module, self.train_x, self.noise)

    def log_marginal_likelihood(self, y: Tensor | None = None) -> Tensor:
        """The log density of the readings, with β integrated out. It has no prior terms, and is not divided by n.

        Args:
            y: (observations,) readings to use in place of `train_y`.

        Returns:
            A scalar, with gradients.
        """
        y = self.train_y if y is None else y.to(self.train_y)
        return log_marginal_likelihood(self.solver(), y.reshape(len(self.train_y), -1), self.basis)

    @torch.no_grad()
    def posterior(self) -> Kriging:
        """The posterior at the current hyperparameters. Ask again after changing them.

        Returns:
            An object with `mean`, `marginals`, `covariance`, `sample` and `leave_one_out`.
        """
        return Kriging(self.solver(), self.train_y, self.basis)

    def forward(self, x: Tensor, trend: Tensor | None = None) -> MultivariateNormal:
        """The posterior of Hβ + f, or under `gpytorch.settings.prior_mode` the prior of f. Call the model to get it.

        Args:
            x: (points, d) inputs.
            trend: their (points, p) rows of H, if the model was built with a matrix.

        Returns:
            A normal distribution over the points, whose covariance is computed only if it is asked for.
        """
        x = _as_points(x).to(self.train_x)
        if x.dim() != 2:
            raise InputError(f"This model predicts at (points, d) inputs, not at a batch of shape {tuple(x.shape)}.")
        if self.train_y.dim() > 1:
            raise InputError("With several columns of readings there is no one distribution: fit a model for each.")
        if gpytorch.settings.prior_mode.on():
            return self._prior(x)
        posterior = self.posterior()
        basis = self._basis_at(x, trend)
        fixed = unchanged_since(self)
        result = lazy_normal(
            fixed(posterior.mean)(x, basis),
            fixed(lambda: posterior.marginals(x, basis)[1]),
            fixed(lambda right: posterior.covariance(x, basis, x, basis) @ right),
            fixed(lambda count: posterior.sample(x, basis, count)),
        )
        if self.training and torch.equal(x, self.train_x):
            train_through(result, lambda: self._evidence(posterior))
        return result

    def _prior(self, x: Tensor) -> ExactNormal:
        """Of f alone, since the trend's flat prior is no distribution."""
        kernel = self.covar_module
        return lazy_normal(
            x.new_zeros(len(x)),
            lambda: evaluate(kernel, x, diag=True),
            lambda right: evaluate(kernel, x) @ right,
            lambda count: prior_samples(kernel, x, count, None).mT,
        )

    def _evidence(self, posterior: Kriging) -> Evidence:
        """Where a matrix is needed, the flat prior on β is a normal one that is far wider than β's posterior."""
        width = torch.finfo(self.basis.dtype).eps ** -0.5

        def covariance() -> Tensor:
            count = len(self.train_x)
            _memory.require(6.0 * count**2, f"The covariance of {count:,} readings", "use the marginal likelihood")
            trend = width * self.basis @ posterior.coefficient_covariance @ self.basis.mT
            return evaluate(self.covar_module, self.train_x) + torch.diag(self.noise) + trend

        return Evidence(self.basis @ posterior.coefficients, covariance, self.log_marginal_likelihood)


def _as_tensor(values: Numbers) -> Tensor:
    if isinstance(values, Tensor):
        return values
    return torch.tensor(np.asarray(values))  # torch alone would round a list to float32


def _as_points(x: Tensor) -> Tensor:
    return x.unsqueeze(-1) if x.dim() == 1 else x


def unchanged_since(model: torch.nn.Module) -> Callable[[Callable[..., Tensor]], Callable[..., Tensor]]:
    """A decorator for deferred results: no gradient, and an error if the hyperparameters have moved meanwhile."""
    before = [parameter.detach().clone() for parameter in model.parameters()]

    def decorate(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        @torch.no_grad()
        def checked(*args: object) -> Tensor:
            if not all(map(torch.equal, before, model.parameters())):
                raise InputError("The hyperparameters changed after this prediction was made: call the model again.")
            return function(*args)

        return checked

    return decorate
