"""Fitting a model's hyperparameters: to their mode, or to a posterior with Pyro."""

from gpgraph.inference.bayes import Draws, nuts, pyro_model, sampled_priors, svi
from gpgraph.inference.lbfgs import FitResult, fit
from gpgraph.inference.objective import set_default_priors

__all__ = ["Draws", "FitResult", "fit", "nuts", "pyro_model", "sampled_priors", "set_default_priors", "svi"]
