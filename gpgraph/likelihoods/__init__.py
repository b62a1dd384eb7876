"""GPyTorch likelihoods for classes, counts, heavy tails and sensor histories. Two are GPyTorch's own."""

from gpytorch.likelihoods import BernoulliLikelihood, StudentTLikelihood

from gpgraph.likelihoods.classes import RobustMaxLikelihood, SoftmaxLikelihood
from gpgraph.likelihoods.counts import NegativeBinomialLikelihood, PoissonLikelihood
from gpgraph.likelihoods.matrix_normal import MatrixNormalLikelihood

__all__ = [
    "BernoulliLikelihood",
    "MatrixNormalLikelihood",
    "NegativeBinomialLikelihood",
    "PoissonLikelihood",
    "RobustMaxLikelihood",
    "SoftmaxLikelihood",
    "StudentTLikelihood",
]
