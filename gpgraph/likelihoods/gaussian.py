"""The Gaussian likelihood as the estimators set it up."""

from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from gpgraph._hyperparameters import Slot, positive

# Shares of the targets' variance.
NOISE_FLOOR = 1e-8
STARTING_NOISE = 0.2


def gaussian_noise(variance: float, learn: bool = True, floor: float = NOISE_FLOOR) -> GaussianLikelihood:
    """A float64 likelihood whose noise starts at `variance`, stays above `floor`, and is learned on a log scale."""
    likelihood = GaussianLikelihood(noise_constraint=positive(floor)).double()
    Slot(likelihood.noise_covar, "noise").set(max(variance, 2 * floor))
    return likelihood.requires_grad_(learn)


def noise_at(likelihood: GaussianLikelihood, x: Tensor) -> Tensor:
    """The (points,) noise variances. A likelihood whose noise varies with the inputs has a method `noise_at`."""
    return likelihood.noise_at(x) if hasattr(likelihood, "noise_at") else likelihood.noise.expand(len(x))
