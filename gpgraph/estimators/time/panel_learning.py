"""From a panel's starting values to its fitted hyperparameters."""

from dataclasses import replace

import torch

from gpgraph.estimators.hyperposterior import draw_hyperparameters
from gpgraph.estimators.time.panel_fit import PanelFit
from gpgraph.inference.flipflop import extend_node_covariance, flip_flop
from gpgraph.inference.kronecker import blocked_error, fit_kronecker
from gpgraph.inference.objective import set_default_priors
from gpgraph.inference.progress import progress_bar
from gpgraph.inference.selection import select
from gpgraph.linalg.gaps import Gaps
from gpgraph.models.grids import draws_for_variances

# Working independence is considered only where θ is large enough to matter, and the blocks long enough to judge it.
_SMALLEST_THETA = 0.05
_FEWEST_TIMES = 100
_BLOCKS = 4
_REQUIRED_RATIO = 0.99  # of its held-out squared error to the fitted model's


def learned(start: PanelFit, inference: str, n_draws: int, n_chains: int, progress: bool | None) -> PanelFit:
    """`start` with its modules fitted, in place, and with a sentence for each approximation."""
    model = start.model
    notes = list(start.approximations)
    if inference == "flip-flop":
        flip_flop(model, seed=start.seed, progress=progress)
    else:
        set_default_priors(model)
        with progress_bar("Fitting", progress) as tick:
            result, sampled = fit_kronecker(model, start.seed, tick)
        result.warn_unless_converged()
        if sampled:
            notes.append("the hyperparameters are fitted by stochastic EM over the gaps")
        if model.likelihood.node_noise == "full":
            extend_node_covariance(model)

    draws, about_draws = draw_hyperparameters(model, inference, n_draws, n_chains, start.seed, progress)
    notes += about_draws

    independence = _prefers_independence(start)
    if independence:
        notes.append(
            "the features seem to carry earlier residuals, so away from the training times the mean of a reading "
            "comes from the fit with theta = 0, which predicted held-out blocks better"
        )
    with torch.no_grad():
        system = model.prior().system()
    gap_draws = draws_for_variances(Gaps(system, model.train_y.isnan()))
    if gap_draws:
        notes.append(
            f"means are exact; the part of each variance that gaps add is estimated from {gap_draws} draws, "
            f"to {(2 / gap_draws) ** 0.5:.0%} of that part (one standard error)"
        )
    solver = "kronecker, low rank in time" if system.low_rank else "kronecker"
    fit = replace(start, solver=solver, approximations=tuple(notes), draws=draws, working_independence=independence)
    _ = fit.posterior  # solved now, so that a numerical error is raised by `fit` and not by a later prediction
    return fit


def _prefers_independence(fit: PanelFit) -> bool:
    """Whether the signal is better estimated under working independence (Pepe and Anderson, 1994).

    Features that hold earlier readings are correlated with the noise, which biases a fit that whitens it. That does no
    harm next to a known residual, but far from one the fit with θ = 0 predicts better. Blocked cross-validation tells
    whether this is such a case.
    """
    if not fit.axis.features or abs(fit.theta) <= _SMALLEST_THETA or fit.modelled.sum() < _FEWEST_TIMES:
        return False

    def error(independent: bool) -> float:
        if independent:
            return blocked_error(fit.independent_model, _BLOCKS, hide_nodes=False) / _REQUIRED_RATIO
        return blocked_error(fit.model, _BLOCKS, hide_nodes=False)

    return select([False, True], error)
