"""Fitting a model's hyperparameters: to their mode, or to a posterior with Pyro."""

from gpgraph.inference.bayes import nuts, svi
from gpgraph.inference.bridge import pyro_model, sampled_priors
from gpgraph.inference.draws import Draws
from gpgraph.inference.flipflop import flip_flop
from gpgraph.inference.lbfgs import FitResult
from gpgraph.inference.mode import fit
from gpgraph.inference.objective import set_default_priors
from gpgraph.inference.programs import GraphGPPrior, PyroVariationalGraphGP

__all__ = [
    "Draws",
    "FitResult",
    "GraphGPPrior",
    "PyroVariationalGraphGP",
    "fit",
    "flip_flop",
    "nuts",
    "pyro_model",
    "sampled_priors",
    "set_default_priors",
    "svi",
]
