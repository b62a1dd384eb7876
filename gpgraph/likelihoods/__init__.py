"""GPyTorch likelihoods for classes, counts, heavy tails and sensor histories. Two are GPyTorch's own."""

from gpytorch.likelihoods import BernoulliLikelihood, StudentTLikelihood

from gpgraph.likelihoods.classes import RobustMaxLikelihood, SoftmaxLikelihood
from gpgraph.likelihoods.counts import NegativeBinomialLikelihood, PoissonLikelihood

__all__ = [
    "BernoulliLikelihood",
    "NegativeBinomialLikelihood",
    "PoissonLikelihood",
    "RobustMaxLikelihood",
    "SoftmaxLikelihood",
    "StudentTLikelihood",
]
