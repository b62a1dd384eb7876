"""Noise that is correlated over time and across nodes."""

from typing import NoReturn

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.priors import Prior
from torch import Tensor

from gpgraph._hyperparameters import Hyperparameter, HyperparameterMixin, positive
from gpgraph.errors import InputError, check_choice, check_count, check_range
from gpgraph.linalg.autoregressive import AutoRegressive


class MatrixNormalLikelihood(HyperparameterMixin, _GaussianLikelihoodBase):
    """Noise with covariance Σ_T ⊗ Σ_N on a table of times by nodes, for `KroneckerGraphGP`.

    Args:
        num_nodes: the number of columns of the table.
        time_noise: "iid", or "ar1" for the correlation θ^|t - t′| with `theta` learned in (-1, 1).
        node_noise: "scalar" or "diagonal" for the variances `noise`; or "full" for S = F Fᵀ, with F the learned
            `factor`, shrunk to (1 - shrinkage) S + shrinkage · tr(S)/N · I.
        kernel: a graph kernel to add to Σ_N. It carries the noise over to nodes with no column.
        shrinkage: the weight, from 0 to 1, in that formula.
        extension: a covariance G between all the graph's nodes. With it, the part of the noise that is not from
            `kernel` also reaches nodes with no column, by kriging under G. `flip_flop` sets it.
        theta_prior: a GPyTorch prior on `theta`.
        noise_prior: a GPyTorch prior on `noise`.

    Example:
        >>> noise = MatrixNormalLikelihood(2, "ar1", "diagonal")
        >>> noise.theta = 0.5
        >>> tuple(noise.own_covariance().shape)
        (2, 2)
    """

    theta = Hyperparameter("theta")
    noise = Hyperparameter("noise")
    factor = Hyperparameter("factor")
    extension: Tensor | None = None  # also the value in a pickle that has none

    def __init__(
        self,
        num_nodes: int,
        time_noise: str = "ar1",
        node_noise: str = "diagonal",
        kernel: Kernel | None = None,
        *,
        shrinkage: float = 0.05,
        extension: Tensor | None = None,
        theta_prior: Prior | None = None,
        noise_prior: Prior | None = None,
    ) -> None:
        gpytorch.likelihoods.Likelihood.__init__(self)
        check_count("num_nodes", num_nodes)
        check_choice("time_noise", time_noise, ("iid", "ar1"))
        check_choice("node_noise", node_noise, ("scalar", "diagonal", "full"))
        check_range("shrinkage", shrinkage, 0.0, 1.0, closed=True)
        if (theta_prior is not None and time_noise == "iid") or (noise_prior is not None and node_noise == "full"):
            raise InputError("theta_prior needs time_noise='ar1', and noise_prior a scalar or diagonal node_noise.")
        self.num_nodes = num_nodes
        self.time_noise = time_noise
        self.node_noise = node_noise
        self.kernel = kernel
        self.shrinkage = shrinkage
        self.extension = extension
        if time_noise == "ar1":
            self.add_hyperparameter("theta", 0.0, (), Interval(-0.9995, 0.9995), theta_prior)
        if node_noise == "full":
            self.add_hyperparameter("factor", 0.5 * torch.eye(num_nodes), (num_nodes, num_nodes))
        else:
            self.add_hyperparameter(
                "noise", 0.25, (num_nodes if node_noise == "diagonal" else 1,), positive(1e-6), noise_prior
            )

    def over_time(self, times: Tensor) -> AutoRegressive:
        """The noise's correlation over time, Σ_T.

        Args:
            times: (T,) increasing stamps, in steps.

        Returns:
            The (T, T) correlation matrix, held in O(T).
        """
        return AutoRegressive(self.theta.to(times) if self.time_noise == "ar1" else times.new_zeros(()), times)

    def own_covariance(self) -> Tensor:
        """The noise's covariance across nodes, Σ_N, without the part that `kernel` adds.

        Returns:
            A (num_nodes, num_nodes) matrix.
        """
        if self.node_noise != "full":
            return torch.diag(self.noise.expand(self.num_nodes))
        full = self.factor.tril() @ self.factor.tril().mT
        target = torch.eye(self.num_nodes).to(full) * full.diagonal().mean()
        return (1 - self.shrinkage) * full + self.shrinkage * target

    def marginal(
        self, function_dist: MultitaskMultivariateNormal, *args: object, **kwargs: object
    ) -> MultitaskMultivariateNormal:
        """Add this noise to a signal.

        Args:
            function_dist: the output of the `KroneckerGraphGP` that was built with this likelihood.
            *args, **kwargs: ignored.

        Returns:
            The distribution of (times, nodes) readings.
        """
        if not hasattr(function_dist, "with_noise"):
            raise InputError("MatrixNormalLikelihood takes the output of a KroneckerGraphGP that was built with it.")
        return function_dist.with_noise(self)

    def forward(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse draws of the signal, to whose cells GPyTorch would add independent noise.

        Returns:
            Nothing: it always raises an `InputError`.
        """
        raise InputError(
            "This noise is correlated between cells: apply the likelihood to a distribution, not to samples."
        )
