"""Variational inference without inducing points, for any solver (Khan and Lin, 2017; Adam et al., 2021).

Under a likelihood that is not Gaussian, the closest normal posterior is that of an ordinary regression on
pseudo-readings, each with its own variance. These are called sites. A natural-gradient step moves them. While they are
fixed, the regression's marginal likelihood has the same gradient in the kernel's hyperparameters as the evidence lower
bound (ELBO).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpgraph.inference.additive import curvature_guess
from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective
from gpgraph.inference.progress import Tick, no_tick
from gpgraph.models.distributions import LOG_2PI
from gpgraph.models.exact import ExactGraphGP

_MAX_ROUNDS = 200
_FEW_HYPERPARAMETERS = 12  # with more, L-BFGS takes too many steps to learn their scales by itself
_SLOWEST_RATE = 0.1  # the shortest step of the sites, as a share of a full natural-gradient step
# The signal moves at most this far in one step. A full step towards a large count would overshoot by much more.
_LONGEST_MOVE = 1.5
# An outlier's site stays within this many of its own standard deviations, or the hyperparameters' steps overshoot.
_FARTHEST_SITE = 4.0


class Marginals(NamedTuple):
    """The means and variances of the signal at the readings, which is all that `expected_log_prob` needs."""

    mean: Tensor
    variance: Tensor


PerReading = Callable[[Marginals], Tensor]
"""A function from the signal's marginals to a (readings,) term of the log likelihood for each reading."""


def fit_sites(
    model: ExactGraphGP,
    likelihood: Likelihood,
    expected: PerReading,
    optimize: bool = True,
    tick: Tick = no_tick,
    covariance: Tensor | None = None,
) -> FitResult:
    """Refine the sites and the hyperparameters in turn, in place.

    Args:
        model: its `train_y` and `known_noise` are the sites. With several latent functions (classes), `train_y` has a
            column for each, and they share their site variances so that one factorisation serves all.
        likelihood: holds the hyperparameters that `expected` depends on.
        expected: each reading's expected log likelihood.
        optimize: False moves only the sites.
        tick: called at each evaluation.
        covariance: a guess at the inverse Hessian in the kernel's hyperparameters.

    Returns:
        The ELBO plus the log priors, and whether it converged.
    """
    if covariance is None and len(Objective(model).start()) > _FEW_HYPERPARAMETERS:
        covariance = curvature_guess(Objective(model), len(model.train_y))
    kernel_search = LBFGS(covariance, tick)
    likelihood_search = LBFGS()
    floor = least_precision(model)
    # In nats. With fixed hyperparameters a round is cheap, so the sites are then iterated to full precision.
    tolerance = 1e-3 * max(1.0, len(model.train_y) / 1000) if optimize else 1e-9
    rate = 1.0
    last = -math.inf
    unchanged_rounds = 0
    for _ in range(_MAX_ROUNDS):
        evidence = _improve(kernel_search, Objective(model), optimize)
        marginals = marginals_of(model)
        data = _improve(likelihood_search, Objective(likelihood, partial(_total, expected, marginals)), optimize)
        elbo = evidence + data - expected_site_density(model, marginals)
        unchanged_rounds = unchanged_rounds + 1 if abs(elbo - last) < tolerance * rate else 0
        if unchanged_rounds == 2:
            break
        rate = next_rate(rate, got_worse=elbo < last - tolerance)
        last = elbo
        step_sites(model, expected, marginals, rate, floor, heavy_tails=hasattr(likelihood, "deg_free"))
    return FitResult(elbo, kernel_search.evaluations, unchanged_rounds == 2)


def next_rate(rate: float, got_worse: bool) -> float:
    """The length of the sites' next step: shorter after one that made things worse, and otherwise longer."""
    return max(rate / 2, _SLOWEST_RATE) if got_worse else min(rate * 1.25, 1.0)


def _total(expected: PerReading, marginals: Marginals) -> Tensor:
    return expected(marginals).sum()


def _improve(search: LBFGS, objective: Objective, optimize: bool) -> float:
    """Take two steps in the objective's hyperparameters, if they are being fitted, and return its value."""
    if optimize and len(objective.start()):
        return search.run(objective, max_steps=2).log_posterior
    with torch.no_grad():
        return objective.log_likelihood().item()


def least_precision(model: ExactGraphGP) -> Tensor:
    """A floor for the sites' precisions, far below the typical one."""
    return 1e-3 / model.known_noise.median().clamp_min(1.0)


@torch.no_grad()
def marginals_of(model: ExactGraphGP) -> Marginals:
    """The posterior of the signal at the readings, shaped as `model.train_y`."""
    mean, variance = model.posterior().marginals(model.train_x, model.basis)
    return Marginals(mean, _per_reading(variance.clamp_min(1e-12), mean).expand_as(mean))


def _per_reading(values: Tensor, like: Tensor) -> Tensor:
    """(readings,) values, reshaped to broadcast against `like`, which may have a column for each class."""
    return values.view(-1, *(1,) * (like.dim() - 1))


def expected_site_density(model: ExactGraphGP, marginals: Marginals) -> float:
    """The sites' expected log density, summed."""
    noise = _per_reading(model.known_noise, marginals.mean)
    squares = (model.train_y - marginals.mean) ** 2 + marginals.variance
    return -(squares / noise + noise.log() + LOG_2PI).sum().item() / 2


@torch.enable_grad()
def slopes(expected: PerReading, at: Marginals) -> tuple[Tensor, ...]:
    """The derivatives of the expected log likelihood in the latent means and variances."""
    inputs = Marginals(*(part.detach().clone().requires_grad_() for part in at))
    return torch.autograd.grad(expected(inputs).sum(), inputs)


def step_sites(
    model: ExactGraphGP, expected: PerReading, at: Marginals, rate: float, floor: Tensor, heavy_tails: bool
) -> None:
    """Take a natural-gradient step of length `rate` from the posterior `at`, keeping precisions above `floor`."""
    by_mean, by_variance = slopes(expected, at)
    if heavy_tails:
        floor = (by_mean / _FARTHEST_SITE).square().clamp_min(floor)
    # An outlier has negative curvature. Flooring it keeps the regression valid and leaves the optimal mean as it is.
    curvature = -2 * by_variance.reshape(len(by_mean), -1).mean(-1)  # averaged over classes
    new_precision = _per_reading(curvature.clamp_min(floor), by_mean)
    rates: Tensor | float = rate
    if by_mean.dim() == 1 and not heavy_tails:
        old_precision = 1 / model.known_noise
        precision_from_others = (1 / at.variance - old_precision).clamp_min(0)
        change_of_slope = by_mean - old_precision * (model.train_y - at.mean)
        full_move = change_of_slope.abs() / (precision_from_others + new_precision)
        rates = (_LONGEST_MOVE / full_move).clamp_max(rate)
    move_sites(model, at.mean + by_mean / new_precision, new_precision, rates)


def move_sites(model: ExactGraphGP, targets: Tensor, precisions: Tensor, rate: Tensor | float) -> None:
    """Move the sites' natural parameters a share `rate` of the way to those of `targets` and `precisions`."""
    kept = (1 - rate) * _per_reading(1 / model.known_noise, targets)
    added = rate * precisions
    model.train_y = (kept * model.train_y + added * targets) / (kept + added)
    model.known_noise = 1 / (kept + added).flatten()
