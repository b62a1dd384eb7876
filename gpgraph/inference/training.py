"""The one way in which a model for nodes is fitted, whatever its solver and likelihood."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.markov import cold_search, fit_markov
from gpgraph.inference.network import Search, fit_along_edges, gaussian_search, is_along_edges
from gpgraph.inference.objective import Objective, set_default_priors
from gpgraph.inference.planning import Planner
from gpgraph.inference.progress import Tick, progress_bar
from gpgraph.inference.sites import Marginals, fit_sites
from gpgraph.models import ExactGraphGP, MarkovGraphGP

Expectation = Callable[[Marginals], Tensor]  # each reading's expected log likelihood

_TOLERANCE = 1e-3  # nats
_VARIATIONAL = "the posterior is the closest normal one (variational inference)"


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
    with progress_bar("Fitting", progress) as tick:
        if expected is None:
            return _train_gaussian(model, likelihood, planner, tick) if optimize else Trained(math.nan, [])

        def search(covariance: Tensor | None) -> FitResult:
            return fit_sites(model, likelihood, expected, optimize, tick, covariance)

        if optimize:
            result, notes = search_with_sites(model, likelihood, search, planner, tick)
        else:
            result = search(None)
            notes = []
    result.warn_unless_converged()
    return Trained(result.log_posterior, [_VARIATIONAL, *notes])


def _train_gaussian(model: ExactGraphGP, likelihood: Likelihood, planner: Planner, tick: Tick) -> Trained:
    notes: list[str] = []
    if is_along_edges(model):
        result = fit_along_edges(model, likelihood, gaussian_search(model, tick), tick)
    elif isinstance(model, MarkovGraphGP):
        result, notes = _fit_markov(model, planner, tick)
    else:
        search, tolerance = cold_search(model, tick)
        result = search.run(Objective(model), tolerance)
    result.warn_unless_converged()
    return Trained(result.log_posterior, notes)


def search_with_sites(
    model: ExactGraphGP, likelihood: Likelihood, search: Search, planner: Planner, tick: Tick
) -> tuple[FitResult, list[str]]:
    """Run a `search` that fits pseudo-readings too, and choose any whole-number smoothness that is left open.

    Returns the result, and a sentence for each smoothness that was not tried.
    """
    if is_along_edges(model):
        return fit_along_edges(model, likelihood, search, tick), []
    result = search(None)
    if not (isinstance(model, MarkovGraphGP) and planner.chooses_nu):
        return result, []
    _, notes = _fit_markov(model, planner, tick)  # chooses ν on the pseudo-readings of the first search
    return search(None), notes


def _fit_markov(model: MarkovGraphGP, planner: Planner, tick: Tick) -> tuple[FitResult, list[str]]:
    result, skipped = fit_markov(model, planner.chooses_nu, planner.most_flops, tick)
    return result, [f"nu={nu} was not tried, because its factor would fill in" for nu in skipped]
