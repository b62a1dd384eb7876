"""Normal noise whose size depends on a node's features."""

import torch
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.priors import NormalPrior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpgraph._hyperparameters import Hyperparameter, HyperparameterMixin, positive
from gpgraph.errors import InputError
from gpgraph.graphs.features import NodeFeatures

# A slope is this times the sinh of a standard normal variable. Most are then tiny, but the tails are heavy: a slope of
# 1, which changes the variance 55-fold over the central scores, lowers the log prior by only 8.
_TYPICAL_SLOPE = 0.035
# The log variance levels off this far from its typical value, so that unusual features cannot make it absurd.
_LARGEST_CHANGE = 5.0
_STARTING_NOISE = 0.15  # as a share of the variance of standardised readings


class _VaryingNoise(HyperparameterMixin, HomoskedasticNoise):
    """GPyTorch keeps a likelihood's parameters in its `noise_covar`, which turns inputs into a covariance."""

    noise_effects = Hyperparameter("noise_effects")

    def __init__(self, features: NodeFeatures, floor: float) -> None:
        super().__init__(noise_constraint=positive(floor))
        self.features = features
        self.add_hyperparameter("noise_effects", 0.0, (len(features),), None, NormalPrior(0.0, 1.0))

    @property
    def slopes(self) -> Tensor:
        return _TYPICAL_SLOPE * self.noise_effects.sinh()

    def at(self, x: Tensor) -> Tensor:
        scores = torch.from_numpy(self.features.at(x.detach().cpu().numpy())).to(self.noise)
        change = _LARGEST_CHANGE * torch.tanh(scores @ self.slopes / _LARGEST_CHANGE)
        floor = self.raw_noise_constraint.lower_bound
        return floor + (self.noise - floor) * change.exp()

    def forward(self, *inputs: Tensor, **_: object) -> DiagLinearOperator:
        if not inputs:
            raise InputError("This noise depends on the inputs: pass them too, as in likelihood(model(x), x).")
        return DiagLinearOperator(self.at(inputs[0] if torch.is_tensor(inputs[0]) else inputs[0][0]))


class VaryingNoiseLikelihood(GaussianLikelihood):
    """Normal noise whose log variance is linear in the features, under a prior that keeps most slopes near zero.

    gpgraph's models ask it for `noise_at` their inputs. In GPyTorch's own loops, pass the inputs after the
    distribution: `likelihood(model(x), x)`.

    Args:
        features: from `gpgraph.kernels.node_features`.
        floor: the least variance.

    Attributes:
        noise: the variance at a node whose scores are all zero.
        slopes: (features,) slopes of the log variance.

    Example:
        >>> import networkx as nx
        >>> from gpgraph.kernels import node_features
        >>> likelihood = VaryingNoiseLikelihood(node_features(nx.path_graph(4)))
        >>> likelihood.noise_at(torch.tensor([[0.0], [1.0]])).shape
        torch.Size([2])
    """

    def __init__(self, features: NodeFeatures, floor: float = 1e-6) -> None:
        super().__init__()
        self.features = features
        self.floor = floor
        self.noise_covar = _VaryingNoise(features, floor)
        self.noise = floor + _STARTING_NOISE

    @property
    def slopes(self) -> Tensor:
        """The (features,) slopes of the log variance."""
        return self.noise_covar.slopes

    def noise_at(self, x: Tensor) -> Tensor:
        """The noise at some points, with gradients.

        Args:
            x: (..., points, d) inputs.

        Returns:
            The (..., points) variances.
        """
        return self.noise_covar.at(x)
