"""GPyTorch likelihoods for classes, counts, heavy tails, detection limits and sensor histories."""

from gpytorch.likelihoods import BernoulliLikelihood, StudentTLikelihood

from gpgraph.likelihoods.censored import CensoredLikelihood
from gpgraph.likelihoods.classes import RobustMaxLikelihood, SoftmaxLikelihood
from gpgraph.likelihoods.counts import BinomialLikelihood, NegativeBinomialLikelihood, PoissonLikelihood
from gpgraph.likelihoods.matrix_normal import MatrixNormalLikelihood
from gpgraph.likelihoods.varying import VaryingNoiseLikelihood

__all__ = [
    "BernoulliLikelihood",
    "BinomialLikelihood",
    "CensoredLikelihood",
    "MatrixNormalLikelihood",
    "NegativeBinomialLikelihood",
    "PoissonLikelihood",
    "RobustMaxLikelihood",
    "SoftmaxLikelihood",
    "StudentTLikelihood",
    "VaryingNoiseLikelihood",
]
