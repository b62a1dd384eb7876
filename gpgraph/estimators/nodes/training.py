"""Which fitting routine an exact or Markov model gets."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from gpgraph.inference.lbfgs import LBFGS
from gpgraph.inference.markov import fit_markov
from gpgraph.inference.objective import Objective, set_default_priors
from gpgraph.inference.planning import Planner
from gpgraph.inference.progress import progress_bar
from gpgraph.inference.sites import Marginals, fit_sites
from gpgraph.models import ExactGraphGP, MarkovGraphGP


def train(
    estimator: Any, model: ExactGraphGP, planner: Planner, expected: Callable[[Marginals], Tensor] | None
) -> float:
    """Fit `model` in place and note any approximation. `expected` is given if the likelihood is not Gaussian.

    Returns the objective reached, or NaN if there was nothing to fit.
    """
    likelihood, optimize, result = estimator.likelihood_, getattr(estimator, "optimize", True), None
    set_default_priors(model)
    set_default_priors(likelihood)
    with progress_bar("Fitting", estimator.progress) as tick:
        if expected is not None:
            estimator.approximations_.append(
                "the posterior is the closest normal one (variational, all nodes inducing)"
            )
            result = fit_sites(model, likelihood, expected, optimize, tick)
        if optimize and isinstance(model, MarkovGraphGP) and (planner.chooses_nu or expected is None):
            result, skipped = fit_markov(model, planner.chooses_nu, planner.most_flops, tick)
            estimator.approximations_ += [f"nu={nu} was not tried, because its factor would fill in" for nu in skipped]
            if expected is not None:
                result = fit_sites(model, likelihood, expected, optimize, tick)
        elif optimize and expected is None:
            result = LBFGS(tick=tick).run(Objective(model), 1e-3)
    if result is None:
        return math.nan
    result.warn_unless_converged()
    return result.log_posterior
