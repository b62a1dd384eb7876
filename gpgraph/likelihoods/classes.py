"""Likelihoods for one of C classes, from C latent functions in the last dimension."""

import math

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.distributions import base_distributions as distributions
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpgraph.errors import InputError, check_count, check_range
from gpgraph.likelihoods.quadrature import hermite, sobol_normals

# The points of each quadrature rule. A fit evaluates its rule at every step, so it gets fewer than a prediction.
_HERMITE_POINTS_TO_FIT = 20
_HERMITE_POINTS_TO_PREDICT = 32
_SOBOL_POINTS_TO_FIT = 64
_SOBOL_POINTS_TO_PREDICT = 256


class _ClassLikelihood(Likelihood):
    def __init__(self, num_classes: int) -> None:
        super().__init__()
        check_count("num_classes", num_classes, 2)
        self.num_classes = num_classes

    def _moments(self, function_dist: MultivariateNormal) -> tuple[Tensor, Tensor]:
        mean = function_dist.mean
        if mean.shape[-1] != self.num_classes:
            raise InputError(f"The last dimension must hold the {self.num_classes} classes; the shape is {mean.shape}.")
        return mean, function_dist.variance.clamp_min(1e-12).sqrt()

    def _labels(self, observations: Tensor) -> Tensor:
        labels = observations.long()
        if ((labels != observations) | (labels < 0) | (labels >= self.num_classes)).any():
            raise InputError(f"Class labels must be whole numbers from 0 to {self.num_classes - 1}.")
        return labels.unsqueeze(-1)

    def probabilities(self, mean: Tensor, std: Tensor) -> Tensor:
        """Class probabilities under independent normal latents.

        Args:
            mean: (..., classes) means of the latent functions.
            std: (..., classes) their standard deviations.

        Returns:
            (..., classes) probabilities.
        """
        raise NotImplementedError

    def forward(self, function_samples: Tensor, *args: object, **kwargs: object) -> distributions.Categorical:
        """The classes, given values of the latent functions.

        Args:
            function_samples: (..., points, classes) values of the latent functions.

        Returns:
            A categorical distribution for each point.
        """
        raise NotImplementedError

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: object, **kwargs: object
    ) -> Tensor:
        """The mean of each label's log likelihood over the latent functions, as the evidence lower bound needs it.

        Args:
            observations: (..., points) class numbers.
            function_dist: the latent functions, with (..., points, classes) means and variances.

        Returns:
            (..., points) expectations, with gradients.
        """
        raise NotImplementedError

    def marginal(self, function_dist: MultivariateNormal, *args: object, **kwargs: object) -> distributions.Categorical:
        """The predicted classes.

        Args:
            function_dist: the latent functions, with (..., points, classes) means and variances.

        Returns:
            A categorical distribution for each point.
        """
        return distributions.Categorical(probs=self.probabilities(*self._moments(function_dist)))

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: object, **kwargs: object
    ) -> Tensor:
        """The log of the predicted probability of each label.

        Args:
            observations: (..., points) class numbers.
            function_dist: the latent functions, with (..., points, classes) means and variances.

        Returns:
            (..., points) log probabilities.
        """
        return self.marginal(function_dist).log_prob(self._labels(observations).squeeze(-1))


class RobustMaxLikelihood(_ClassLikelihood):
    """The class with the largest latent has probability 1 - ε, and each other ε / (C - 1).

    Expectations need only P(a class is largest), a one-dimensional quadrature.

    Args:
        num_classes: C, the number of classes.
        epsilon: ε, the chance that a label is wrong.

    Example:
        >>> RobustMaxLikelihood(2, epsilon=0.25).forward(torch.tensor([[1.0, 0.0]])).probs.tolist()
        [[0.75, 0.25]]
    """

    def __init__(self, num_classes: int, epsilon: float = 1e-3) -> None:
        super().__init__(num_classes)
        check_range("epsilon", epsilon, 0.0, 1 - 1 / num_classes)
        self.epsilon = epsilon

    def _with_label_errors(self, wins: Tensor) -> Tensor:
        return wins * (1 - self.epsilon) + (1 - wins) * (self.epsilon / (self.num_classes - 1))

    def forward(self, function_samples: Tensor, *args: object, **kwargs: object) -> distributions.Categorical:
        wins = torch.nn.functional.one_hot(function_samples.argmax(-1), self.num_classes).to(function_samples)
        return distributions.Categorical(probs=self._with_label_errors(wins))

    def _probability_of_largest(self, labels: Tensor, mean: Tensor, std: Tensor, points: int) -> Tensor:
        """The probability that the latent of each label exceeds all the others, by quadrature over that latent."""
        nodes, weights = (part.to(mean) for part in hermite(points))
        labels = labels.expand(*mean.shape[:-1], 1)
        own = mean.gather(-1, labels) + std.gather(-1, labels) * nodes
        rivals = (labels + torch.arange(1, self.num_classes, device=labels.device)) % self.num_classes
        scores = (own.unsqueeze(-2) - mean.gather(-1, rivals).unsqueeze(-1)) / std.gather(-1, rivals).unsqueeze(-1)
        # The floor keeps the product's gradient on torch's fast path, which needs non-zero factors.
        return (torch.erfc(scores * -math.sqrt(0.5)) / 2 + 1e-20).prod(-2) @ weights

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: object, **kwargs: object
    ) -> Tensor:
        mean, std = self._moments(function_dist)
        wins = self._probability_of_largest(self._labels(observations), mean, std, _HERMITE_POINTS_TO_FIT)
        return wins * math.log1p(-self.epsilon) + (1 - wins) * math.log(self.epsilon / (self.num_classes - 1))

    def probabilities(self, mean: Tensor, std: Tensor) -> Tensor:
        labels = torch.arange(self.num_classes, device=mean.device)
        by_class = [self._probability_of_largest(label, mean, std, _HERMITE_POINTS_TO_PREDICT) for label in labels]
        wins = torch.stack(by_class, dim=-1)
        return self._with_label_errors(wins / wins.sum(-1, keepdim=True))


class SoftmaxLikelihood(_ClassLikelihood):
    """p(class c) ∝ exp f_c. Unlike GPyTorch's, it has no mixing matrix and never transposes its input.

    Expectations use fixed quasi-random points, so they are repeatable.

    Args:
        num_classes: the number of classes.

    Example:
        >>> SoftmaxLikelihood(2).forward(torch.zeros(1, 2)).probs.tolist()
        [[0.5, 0.5]]
    """

    def forward(self, function_samples: Tensor, *args: object, **kwargs: object) -> distributions.Categorical:
        return distributions.Categorical(logits=function_samples)

    def _draws(self, mean: Tensor, std: Tensor, points: int) -> Tensor:
        return mean.unsqueeze(-2) + std.unsqueeze(-2) * sobol_normals(points, self.num_classes).to(mean)

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: object, **kwargs: object
    ) -> Tensor:
        mean, std = self._moments(function_dist)
        own = mean.gather(-1, self._labels(observations).expand(*mean.shape[:-1], 1)).squeeze(-1)
        return own - self._draws(mean, std, _SOBOL_POINTS_TO_FIT).logsumexp(-1).mean(-1)

    def probabilities(self, mean: Tensor, std: Tensor) -> Tensor:
        return self._draws(mean, std, _SOBOL_POINTS_TO_PREDICT).softmax(-1).mean(-2)
