"""Fitting a model with inducing variables until it stops improving: L-BFGS on all the data, or Adam on minibatches."""

import math

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective
from gpgraph.inference.progress import Tick, no_tick
from gpgraph.inference.sites import Marginals
from gpgraph.models import VariationalGraphGP

# L-BFGS stops when it gains less than this many nats for each point, or less than the least in all.
_TOLERANCE_PER_POINT = 2e-5
_LEAST_TOLERANCE = 1e-3
# Adam is judged by its mean bound over a round: whole epochs of at least 20 steps, cut off at 200.
_FEWEST_STEPS_PER_ROUND = 20
_MOST_STEPS_PER_ROUND = 200
_GAIN_PER_POINT = 3e-3  # nats; a round that gains less has not improved
_FIRST_STEP_SIZE = 0.1
_STALLS = 3
_MOST_STEPS = 20_000


def elbo(
    model: VariationalGraphGP, likelihood: Likelihood, x: Tensor, y: Tensor, num_data: int, **extra: Tensor
) -> Tensor:
    """The evidence lower bound in nats, estimated without bias if (x, y) is a random part of `num_data` points."""
    strategy = model.variational_strategy
    data = likelihood.expected_log_prob(y, Marginals(*strategy.marginals(x)), **extra).sum()
    return data * (num_data / len(y)) - strategy.kl_divergence()


def fit_full_batch(
    model: VariationalGraphGP, likelihood: Likelihood, x: Tensor, y: Tensor, tick: Tick = no_tick
) -> FitResult:
    """Maximise the bound in place, by L-BFGS on all of the inputs `x` and their targets `y`."""
    objective = Objective(torch.nn.ModuleList([model, likelihood]), lambda: elbo(model, likelihood, x, y, len(y)))
    tolerance = max(_TOLERANCE_PER_POINT * len(y), _LEAST_TOLERANCE)
    return LBFGS(tick=tick).run(objective, tolerance, max_steps=1000, patience=5)


def fit_minibatches(
    model: VariationalGraphGP,
    likelihood: Likelihood,
    x: Tensor,
    y: Tensor,
    batch_size: int,
    generator: torch.Generator,
    tick: Tick = no_tick,
) -> FitResult:
    """Maximise the bound in place, by Adam on minibatches that `generator` draws.

    A round of steps that does not raise the bound is a stall, and divides the step size by 3. The third ends the fit.
    """
    batch = torch.arange(0)
    objective = Objective(
        torch.nn.ModuleList([model, likelihood]), lambda: elbo(model, likelihood, x[batch], y[batch], len(y))
    )
    z = objective.start()
    optimizer = torch.optim.Adam([z], lr=_FIRST_STEP_SIZE)
    best = -math.inf
    stalls = 0
    steps = 0
    while stalls < _STALLS and steps < _MOST_STEPS:
        batches = _round_of_batches(len(y), batch_size, generator)
        bound = 0.0
        for batch in batches:  # noqa: B007 (the objective reads it)
            energy, z.grad = objective(z)
            optimizer.step()
            bound -= energy / len(batches)
            tick()
        steps += len(batches)
        if bound < best + _GAIN_PER_POINT * len(y):
            stalls += 1
            optimizer.param_groups[0]["lr"] /= 3
        best = max(best, bound)
    objective.assign(z)
    return FitResult(best, steps, stalls == _STALLS)


def _round_of_batches(count: int, batch_size: int, generator: torch.Generator) -> list[Tensor]:
    per_epoch = math.ceil(count / batch_size)
    batches: list[Tensor] = []
    while len(batches) < _FEWEST_STEPS_PER_ROUND:
        batches += torch.randperm(count, generator=generator).tensor_split(per_epoch)
    return batches[:_MOST_STEPS_PER_ROUND]
