"""`fit`: one call that takes any exact model to its mode."""

import gpytorch

from gpgraph.inference.kronecker import fit_kronecker
from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective, with_gradients
from gpgraph.inference.progress import progress_bar
from gpgraph.models import KroneckerGraphGP


@with_gradients()
def fit(model: gpytorch.Module, progress: bool | None = None) -> FitResult:
    """Maximise `model.log_marginal_likelihood()` plus the log priors by L-BFGS, in place.

    The mode is taken on the log scale for positive hyperparameters with priors, and the logit scale for bounded ones.
    A `KroneckerGraphGP` with many gaps is fitted by stochastic EM.

    Args:
        model: an `ExactGraphGP`, a `MarkovGraphGP` or a `KroneckerGraphGP`.
        progress: show a bar: always, never, or by default only on a terminal.

    Returns:
        The objective reached, and whether the search converged.
    """
    with progress_bar("Fitting", progress) as tick:
        kronecker = isinstance(model, KroneckerGraphGP)
        result = fit_kronecker(model, tick=tick)[0] if kronecker else LBFGS(tick=tick).run(Objective(model))
    result.warn_unless_converged()
    return result
