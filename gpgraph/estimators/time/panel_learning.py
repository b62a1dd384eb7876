"""From a panel's starting values to its fitted hyperparameters.

They are fitted by likelihood. Two further choices are made on held-out blocks of time, because the likelihood gets them
wrong when the noise is misspecified: whether to ignore the noise's correlation over time when estimating the signal
(working independence), and whether to keep the RBF term on the features (the curves).
"""

import copy
from dataclasses import replace
from functools import cache

import torch

from gpgraph._hyperparameters import Slot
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
_REQUIRED_RATIO = 0.99  # it is used if its held-out squared error is below this share of the fitted model's
_NO_AMPLITUDE = 1e-12  # switches a kernel off; its constraint does not allow zero


def learned(
    start: PanelFit, inference: str, may_drop_curves: bool, n_draws: int, n_chains: int, progress: bool | None
) -> PanelFit:
    """`start` with its modules fitted, in place, and with a sentence for each approximation.

    `may_drop_curves` says that the time kernel's last term is a curved one on features, which the user did not ask for.
    """
    fit = start
    notes = list(start.approximations)
    if inference == "flip-flop":
        flip_flop(fit.model, seed=fit.seed, progress=progress)
    elif _maximise(fit, progress):
        notes.append("the hyperparameters are fitted by stochastic EM over the gaps")

    held_out_error = cache(_held_out_error)
    independent = False
    if fit.axis.features and abs(fit.theta) > _SMALLEST_THETA and fit.modelled.sum() >= _FEWEST_TIMES:
        # Features that hold earlier readings are correlated with the noise, which biases a fit that whitens it.
        # Far from a known residual, working independence (Pepe and Anderson, 1994) then predicts better.
        independent = select(
            [False, True], lambda option: held_out_error(start, option) / (_REQUIRED_RATIO if option else 1)
        )
    if independent:
        notes.append(
            "the features seem to carry earlier residuals, so away from the training times the mean of a reading "
            "comes from the fit with theta = 0, which predicted held-out blocks better"
        )
    if may_drop_curves and inference != "flip-flop":
        # A curved term can raise the likelihood by absorbing each training time's own noise, which new times lack.
        fit = select([_without_curves(start), start], lambda candidate: held_out_error(candidate, independent))
    if fit is not start:
        notes.append("the features act linearly, since their curved term predicted held-out blocks worse")
        _maximise(fit, progress)

    if inference != "flip-flop" and fit.likelihood.node_noise == "full":
        extend_node_covariance(fit.model)
    draws, about_draws = draw_hyperparameters(fit.model, inference, n_draws, n_chains, fit.seed, progress)
    solver, about_gaps = _solver(fit)
    approximations = (*notes, *about_draws, *about_gaps)
    fit = replace(fit, solver=solver, approximations=approximations, draws=draws, working_independence=independent)
    _ = fit.posterior  # solved now, so that a numerical error is raised by `fit` and not by a later prediction
    return fit


def _maximise(fit: PanelFit, progress: bool | None) -> bool:
    """Take the modules to their posterior mode. Says whether the gaps were sampled."""
    set_default_priors(fit.model)
    with progress_bar("Fitting", progress) as tick:
        result, sampled = fit_kronecker(fit.model, fit.seed, tick)
    result.warn_unless_converged()
    return sampled


def _held_out_error(fit: PanelFit, independent: bool) -> float:
    return blocked_error(fit.independent_model if independent else fit.model, _BLOCKS, hide_nodes=False)


def _without_curves(fit: PanelFit) -> PanelFit:
    """A copy whose time kernel's last term is switched off."""
    kernel = copy.deepcopy(fit.kernel)
    curves = kernel.time_kernel.kernels[-1].requires_grad_(False)
    Slot(curves, "outputscale").set(_NO_AMPLITUDE)
    return replace(fit, kernel=kernel, likelihood=copy.deepcopy(fit.likelihood))


@torch.no_grad()
def _solver(fit: PanelFit) -> tuple[str, list[str]]:
    """The solver's name, and a sentence if the gaps make its variances approximate."""
    system = fit.model.prior().system()
    name = "kronecker, low rank in time" if system.low_rank else "kronecker"
    draws = draws_for_variances(Gaps(system, fit.model.train_y.isnan()))
    if not draws:
        return name, []
    return name, [
        f"means are exact; the part of each variance that gaps add is estimated from {draws} draws, "
        f"to {(2 / draws) ** 0.5:.0%} of that part (one standard error)"
    ]
