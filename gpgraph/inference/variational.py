"""Fitting an SVGP until it stops improving: L-BFGS on all the data, or Adam on minibatches."""

import math

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective
from gpgraph.inference.progress import Tick, no_tick
from gpgraph.inference.sites import Marginals
from gpgraph.models import VariationalGraphGP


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
    objective = Objective(torch.nn.ModuleList([model, likelihood]), lambda: elbo(model, likelihood, x, y, len(y)))
    return LBFGS(tick=tick).run(objective, tolerance=2e-5 * max(len(y), 50), max_steps=1000, patience=5)


def fit_minibatches(
    model: VariationalGraphGP,
    likelihood: Likelihood,
    x: Tensor,
    y: Tensor,
    batch_size: int,
    generator: torch.Generator,
    tick: Tick = no_tick,
) -> FitResult:
    """The step size falls threefold whenever a round of steps no longer raises the bound; the third fall ends it."""
    batch = torch.arange(0)
    objective = Objective(
        torch.nn.ModuleList([model, likelihood]), lambda: elbo(model, likelihood, x[batch], y[batch], len(y))
    )
    z = objective.start()
    optimizer = torch.optim.Adam([z], lr=0.1)
    per_epoch = math.ceil(len(y) / batch_size)
    best = -math.inf
    falls = 0
    steps = 0
    while falls < 3 and steps < 20_000:
        epochs = [torch.randperm(len(y), generator=generator) for _ in range(math.ceil(20 / per_epoch))]
        batches = [part for order in epochs for part in order.tensor_split(per_epoch)][:200]
        total = 0.0
        for batch in batches:  # noqa: B007 (the objective reads it)
            energy, z.grad = objective(z)
            optimizer.step()
            total = total - energy / len(batches)
            steps = steps + 1
            tick()
        if total < best + 3e-3 * len(y):
            falls += 1
            optimizer.param_groups[0]["lr"] /= 3
        best = max(best, total)
    objective.assign(z)
    return FitResult(best, steps, falls == 3)
