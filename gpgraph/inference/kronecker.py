"""Fitting a Kronecker model by marginal likelihood. Where gaps make the exact gradient costly, by stochastic EM."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gpgraph.inference.lbfgs import LBFGS, FitResult
from gpgraph.inference.objective import Objective
from gpgraph.inference.progress import Tick, no_tick
from gpgraph.linalg.gaps import Gaps
from gpgraph.linalg.kronecker import KroneckerSystem
from gpgraph.models.grids import Cells, GridPosterior, GridPrior
from gpgraph.models.kronecker import KroneckerGraphGP

_EXACT_FLOPS = 1e9  # if one exact gradient takes more operations, stochastic EM is faster
_IMPUTED_CELLS = 10_000  # with this many gaps × draws, the Monte Carlo error is negligible beside the statistical one
_MOST_DRAWS = 64
_EM_ROUNDS = 8  # if EM has not converged by then, `_ObservedLikelihood` takes over
_STEPS_PER_ROUND = 8  # of L-BFGS, in each M step


class Imputer:
    """The E step: the table completed by the gaps' conditional mean, then a few grids that carry their covariance.

    Every call reuses the same random numbers, so that successive rounds converge to a fixed point.
    """

    def __init__(self, y: Tensor, seed: int) -> None:
        self._y = y.unsqueeze(1)
        self._seed = seed
        self._solution: Tensor | None = None
        self._draws = min(_MOST_DRAWS, math.ceil(_IMPUTED_CELLS / max(1, int(y.isnan().sum()))))

    def __call__(self, system: KroneckerSystem, tolerance: float = 1e-3) -> Tensor:
        gaps = Gaps(system, self._y[:, 0].isnan())
        known = self._y.nan_to_num()
        if not gaps.count:
            return known
        generator = torch.Generator().manual_seed(self._seed)
        right = torch.cat([gaps.right_side_of_mean(known), gaps.right_sides_of_draws(self._draws, generator)], dim=1)
        self._solution = gaps.solve(right, tolerance, self._solution)
        grids = gaps.scatter(self._solution)
        return torch.cat([known + grids[:, :1], grids[:, 1:] / math.sqrt(self._draws)], dim=1)


def _step_sizes(model: KroneckerGraphGP, objective: Objective) -> Tensor:
    """A diagonal guess at the inverse Hessian, from how many cells inform each parameter."""
    times, nodes = model.train_y.shape
    of_noise = {id(parameter) for parameter in model.likelihood.parameters()}
    parts = []
    for parameter in objective.parameters:
        size = parameter.numel()
        # Every cell informs the noise. The signal is smooth in time, so it is worth about ten cells a node.
        cells = times * nodes / min(size, nodes) if id(parameter) in of_noise else 10 * nodes / size**0.5
        parts.append(torch.full((size,), 1 / (1 + cells / 8), dtype=torch.float64))
    return torch.cat(parts)


def fit_kronecker(model: KroneckerGraphGP, seed: int = 0, tick: Tick = no_tick) -> tuple[FitResult, bool]:
    """Fit in place. Also says whether the gaps were sampled, in which case `log_posterior` is the EM objective."""
    y = model.train_y
    imputer = Imputer(y, seed)
    objective = Objective(model)
    tolerance = max(1e-3, 2e-6 * y.numel())
    search = LBFGS(_step_sizes(model, objective), tick)
    gaps = int(y.isnan().sum())
    if 4.0 * gaps * y.numel() * (sum(y.shape) + 50) <= _EXACT_FLOPS:
        return search.run(objective, tolerance, patience=2), False
    imputed: list[Tensor] = []

    def expected_log_likelihood() -> Tensor:
        system = model.prior().system()
        if not imputed:  # the first evaluation of a round is at its starting point
            imputed.append(imputer(system))
        return -system.deviance(imputed[0]) / 2

    objective = Objective(model, expected_log_likelihood)
    for _ in range(_EM_ROUNDS):
        imputed.clear()
        result = search.run(objective, tolerance, max_steps=_STEPS_PER_ROUND, patience=2)
        # A round goes only part of the way to the optimum. The more is missing, the smaller its gain must be to stop.
        if result.gain < 20 * tolerance * (1 - gaps / y.numel()) ** 4:
            return replace(result, converged=True), True
    return search.run(_ObservedLikelihood(model, imputer), 10 * tolerance, max_steps=200, patience=2), True


class _ObservedLikelihood(Objective):
    """The likelihood of the observed cells, up to a constant, for when EM converges slowly.

    Imputing the gaps afresh at every point gives its gradient (Fisher's identity), so quasi-Newton steps apply. The
    line search also needs its value, which is that gradient's integral from the best point, by the trapezoid rule.
    """

    def __init__(self, model: KroneckerGraphGP, imputer: Imputer) -> None:
        def expected_log_likelihood() -> Tensor:
            system = model.prior().system()
            return -system.deviance(imputer(system, 1e-4)) / 2

        super().__init__(model, expected_log_likelihood)
        self._best: tuple[Tensor, float, Tensor] | None = None

    def __call__(self, z: Tensor) -> tuple[float, Tensor]:
        value, gradient = super().__call__(z)
        if self._best is not None:
            best_point, best_value, best_gradient = self._best
            value = best_value + float((z - best_point) @ (gradient + best_gradient)) / 2
        if self._best is None or value < self._best[1]:
            self._best = z, value, gradient
        return value, gradient


@torch.no_grad()
def blocked_error(model: KroneckerGraphGP, folds: int, hide_nodes: bool = True) -> float:
    """The signal's squared error when each fold hides a block of consecutive times and, if asked, some of the nodes."""
    whole = model.prior().cells
    y = model.train_y
    total = 0.0
    for fold in range(folds):
        rows = torch.arange(len(y)) * folds // len(y) != fold
        cols = (torch.arange(y.shape[1]) % (2 * folds) != fold) | (y.shape[1] < 2 * folds or not hide_nodes)
        part = GridPrior(
            model.covar_module, model.likelihood, Cells(whole.x[rows], whole.nodes[cols], model.times[rows])
        )
        errors = (GridPosterior(part, y[rows][:, cols]).mean(whole, False) - y).square()
        total += errors[~rows].nanmean().nan_to_num().item() + errors[rows][:, ~cols].nanmean().nan_to_num().item()
    return total
