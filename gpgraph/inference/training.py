"""The one way in which a model for nodes is fitted, whatever its solver and likelihood."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpgraph.inference.lbfgs import LBFGS
from gpgraph.inference.markov import cold_search, fit_markov
from gpgraph.inference.network import fit_along_edges, is_along_edges, usual_search
from gpgraph.inference.objective import Objective, set_default_priors
from gpgraph.inference.planning import Planner
from gpgraph.inference.progress import progress_bar
from gpgraph.inference.sites import Marginals, fit_sites
from gpgraph.models import ExactGraphGP, MarkovGraphGP

Expectation = Callable[[Marginals], Tensor]  # each reading's expected log likelihood

_TOLERANCE = 1e-3  # nats


class Trained(NamedTuple):
    """The objective reached, or NaN if there was nothing to fit, and a sentence for each approximation."""

    objective: float
    approximations: list[str]


def fit_to_mode(model: ExactGraphGP) -> None:
    """Fit a small Gaussian model in place, under the same weak priors as `train`."""
    set_default_priors(model)
    LBFGS().run(Objective(model), _TOLERANCE)


def train(
    model: ExactGraphGP,
    likelihood: Likelihood,
    planner: Planner,
    expected: Expectation | None = None,
    optimize: bool = True,
    progress: bool | None = None,
) -> Trained:
    """Fit `model` in place, under weak priors on the hyperparameters that have none.

    If the likelihood is not Gaussian, `expected` describes it, and the model's readings and known noise are
    pseudo-readings that are fitted too.
    """
    set_default_priors(model)
    set_default_priors(likelihood)
    approximations = []
    with progress_bar("Fitting", progress) as tick:
        if expected is not None:
            approximations.append("the posterior is the closest normal one (variational, all nodes inducing)")
        if not optimize:
            result = None if expected is None else fit_sites(model, likelihood, expected, False, tick)
        elif is_along_edges(model):
            result = fit_along_edges(model, likelihood, usual_search(model, likelihood, expected, tick), tick)
        elif isinstance(model, MarkovGraphGP) and (planner.chooses_nu or expected is None):
            if expected is not None:  # ν is chosen on the pseudo-readings of a first fit
                fit_sites(model, likelihood, expected, True, tick)
            result, skipped = fit_markov(model, planner.chooses_nu, planner.most_flops, tick)
            approximations += [f"nu={nu} was not tried, because its factor would fill in" for nu in skipped]
            if expected is not None:
                result = fit_sites(model, likelihood, expected, True, tick)
        elif expected is not None:
            result = fit_sites(model, likelihood, expected, True, tick)
        else:
            search, tolerance = cold_search(model, tick)
            result = search.run(Objective(model), tolerance)
    if result is None:
        return Trained(math.nan, approximations)
    result.warn_unless_converged()
    return Trained(result.log_posterior, approximations)
