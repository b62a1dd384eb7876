"""Variational inference with every node inducing, for any solver (Khan and Lin, 2017; Adam et al., 2021).

The best Gaussian posterior under a non-Gaussian likelihood is the posterior of an ordinary regression on
pseudo-readings with their own variances, the sites. A natural-gradient step moves the sites, and with the sites fixed
the regression's marginal likelihood has the ELBO's gradient in the kernel's hyperparameters.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective
from gpgraph.inference.progress import Tick, no_tick
from gpgraph.models.distributions import LOG_2PI
from gpgraph.models.exact import ExactGraphGP

_MAX_ROUNDS = 200


class Marginals(NamedTuple):
    """All that a likelihood's `expected_log_prob` reads of a distribution."""

    mean: Tensor
    variance: Tensor


def fit_sites(
    model: ExactGraphGP,
    likelihood: Any,
    expected: Callable[[Marginals], Tensor],
    optimize: bool = True,
    tick: Tick = no_tick,
) -> FitResult:
    """Refine the sites, which are `model.train_y` and `model.known_noise`, and the hyperparameters, in place.

    `expected` gives each reading's expected log likelihood. With several latent functions (classes), `train_y` has a
    column for each, and they share their site variances so that one factorisation serves all.
    """
    kernel_search, likelihood_search = LBFGS(tick=tick), LBFGS()
    floor, rate, last, calm = 1e-3 / model.known_noise.median().clamp_min(1.0), 1.0, -math.inf, 0
    tolerance = 1e-3 * max(1.0, len(model.train_y) / 1000) if optimize else 1e-9
    for _ in range(_MAX_ROUNDS):
        evidence = _improve(kernel_search, Objective(model), optimize)
        marginals = _marginals(model)
        data = _improve(likelihood_search, Objective(likelihood, lambda m=marginals: expected(m).sum()), optimize)  # type: ignore[misc]
        elbo = evidence + data - _expected_site_density(model, marginals)
        calm = calm + 1 if abs(elbo - last) < tolerance * rate else 0
        if calm == 2:
            break
        rate, last = max(rate / 2, 0.1) if elbo < last - tolerance else min(rate * 1.25, 1.0), elbo
        _step(model, expected, marginals, rate, floor, hasattr(likelihood, "deg_free"))
    return FitResult(elbo, kernel_search.evaluations, calm == 2)


def _improve(search: LBFGS, objective: Objective, optimize: bool) -> float:
    if optimize and len(objective.start()):
        return search.run(objective, max_steps=2).log_posterior
    with torch.no_grad():
        return objective.log_likelihood().item()


@torch.no_grad()
def _marginals(model: ExactGraphGP) -> Marginals:
    mean, variance = model.posterior().marginals(model.train_x, model.basis)
    return Marginals(mean, _per_reading(variance.clamp_min(1e-12), mean).expand_as(mean))


def _per_reading(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *(1,) * (like.dim() - 1))


def _expected_site_density(model: ExactGraphGP, marginals: Marginals) -> float:
    noise = _per_reading(model.known_noise, marginals.mean)
    return (
        -(((model.train_y - marginals.mean) ** 2 + marginals.variance) / noise + noise.log() + LOG_2PI).sum().item() / 2
    )


@torch.enable_grad()
def slopes(expected: Callable[[Marginals], Tensor], at: Marginals) -> tuple[Tensor, ...]:
    """The derivatives of the expected log likelihood in the latent means and variances."""
    inputs = Marginals(*(part.detach().clone().requires_grad_() for part in at))
    return torch.autograd.grad(expected(inputs).sum(), inputs)


def _step(
    model: Any, expected: Callable[[Marginals], Tensor], at: Marginals, rate: float, floor: Tensor, heavy_tails: bool
) -> None:
    by_mean, by_variance = slopes(expected, at)
    if heavy_tails:  # a site over four of its own standard deviations away makes the hyperparameters overshoot
        floor = (by_mean.square() / 16).clamp_min(floor)
    # An outlier has negative curvature. Flooring it keeps the regression valid and leaves the optimal mean as it is.
    wanted = (-2 * by_variance.reshape(len(by_mean), -1).mean(-1)).clamp_min(floor)
    old, wanted = _per_reading(1 / model.known_noise, by_mean), _per_reading(wanted, by_mean)
    precision = (1 - rate) * old + rate * wanted
    model.train_y = ((1 - rate) * old * model.train_y + rate * (by_mean + wanted * at.mean)) / precision
    model.known_noise = 1 / precision.flatten()
