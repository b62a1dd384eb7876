"""GPyTorch models, on tensors."""

from gpgraph.models.design import greedy_inducing_points
from gpgraph.models.exact import ExactGraphGP
from gpgraph.models.kronecker import KroneckerGraphGP
from gpgraph.models.markov import MarkovGraphGP
from gpgraph.models.variational import VariationalGraphGP

__all__ = ["ExactGraphGP", "KroneckerGraphGP", "MarkovGraphGP", "VariationalGraphGP", "greedy_inducing_points"]
