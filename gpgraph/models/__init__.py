"""GPyTorch models, on tensors."""

from gpgraph.models.exact import ExactGraphGP
from gpgraph.models.markov import MarkovGraphGP

__all__ = ["ExactGraphGP", "MarkovGraphGP"]
