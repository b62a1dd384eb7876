"""The flip-flop estimator of Antonian et al. (2021), algorithms 3 to 5, and blocked cross-validation around it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpgraph._hyperparameters import slots
from gpgraph.errors import InputError, NumericalError, check_count, check_range
from gpgraph.inference.kronecker import Imputer, blocked_error
from gpgraph.inference.lbfgs import FitResult
from gpgraph.inference.progress import Tick, no_tick, progress_bar
from gpgraph.linalg.dense import cholesky, whiten
from gpgraph.models.kronecker import KroneckerGraphGP


def ar1_coefficient(residuals: Tensor, node_noise: Tensor, stationarity: float) -> float:
    """The θ that minimises N(T-1) log(1-θ²) + (a - bθ + cθ² + NTα) / (1-θ²): a root of a cubic."""
    white = residuals @ whiten(cholesky(node_noise), torch.eye(len(node_noise)).to(node_noise)).mT
    times, nodes = len(white), white.shape[-1]
    a = white.square().sum().item() + nodes * times * stationarity
    b, c, n = 2 * (white[1:] * white[:-1]).sum().item(), white[1:-1].square().sum().item(), nodes * (times - 1)
    roots = np.roots([-n, b / 2, n - a - c, b / 2]).real.clip(-0.999, 0.999)
    return float(roots[np.argmin(n * np.log1p(-(roots**2)) + (a - b * roots + c * roots**2) / (1 - roots**2))])


def ledoit_wolf_shrinkage(covariance: Tensor, times: int) -> float:
    """The Rao-Blackwell Ledoit-Wolf weight of the scaled identity (Chen et al., 2010)."""
    trace, squares = covariance.trace().item(), covariance.square().sum().item()
    excess = (times + 2) * (squares - trace**2 / len(covariance))
    return min(((times - 2) / times * squares + trace**2) / excess, 1.0) if excess > 0 else 1.0


@torch.no_grad()
def _alternate(model: KroneckerGraphGP, stationarity: float, seed: int, tick: Tick) -> FitResult:
    likelihood, imputer, times = model.likelihood, Imputer(model.train_y, seed), len(model.train_y)
    for rounds in range(1, 101):  # noqa: B007
        system = model.prior().system()
        # The residual Y - F of the posterior mean is (Σ_T ⊗ Σ_N) C⁻¹ Y.
        residuals = system.time_noise.colour(system.weights(imputer(system))) @ (system.B.mT @ system.node_noise)
        for _ in range(5):
            if likelihood.time_noise == "ar1":
                likelihood.theta = ar1_coefficient(residuals, likelihood.own_covariance(), stationarity)
            white = likelihood.over_time(model.times).whiten(residuals).flatten(0, 1)
            estimate = white.mT @ white / times + 1e-8 * torch.eye(white.shape[1]).to(white)
            likelihood.factor, likelihood.shrinkage = cholesky(estimate), ledoit_wolf_shrinkage(estimate, times)
        tick()
        moved = (likelihood.own_covariance() - system.node_noise).norm() / system.node_noise.norm()
        if converged := bool(moved + (likelihood.over_time(model.times).theta - system.time_noise.theta).abs() < 5e-3):
            break
    return FitResult(math.nan, rounds, converged)


def flip_flop(
    model: KroneckerGraphGP,
    folds: int | None = 3,
    stationarity: float = 1e-3,
    seed: int = 0,
    progress: bool | None = None,
) -> FitResult:
    """Alternate between the signal's posterior mean and the closed-form θ and shrunk Σ_N of its residuals, in place.

    The kernels' positive hyperparameters are chosen by a pattern search on `folds` blocks of cross-validation, or are
    left alone if `folds` is None. `stationarity` is the weight α of the prior that keeps θ away from ±1.
    """
    likelihood = model.likelihood
    if likelihood.node_noise != "full" or likelihood.kernel is not None:
        raise InputError("The flip-flop estimates a full node covariance: use node_noise='full' and no noise kernel.")
    if likelihood.time_noise == "ar1" and not torch.allclose(model.times.diff(), torch.ones(()).to(model.times)):
        raise InputError("The flip-flop needs evenly spaced times: add empty rows, or fit by marginal likelihood.")
    check_range("stationarity", stationarity, closed=True)
    with progress_bar("Flip-flop", progress) as tick:
        result = _alternate(model, stationarity, seed, tick)
        if folds is not None:
            check_count("folds", folds, 2)
            _search(model, min(folds, len(model.train_y)), tick)
            result = _alternate(model, stationarity, seed, tick)
    result.warn_unless_converged()
    return result


def _search(model: KroneckerGraphGP, folds: int, tick: Tick = no_tick) -> None:
    best = blocked_error(model, folds)
    raws: list[Any] = [slot.raw.data for _, slot in slots(model.covar_module) if slot.raw.requires_grad]
    for raw in raws:
        for step in (-1.0, 1.0):
            moves = 0
            while moves < 4:
                raw += step
                tick()
                try:
                    error = blocked_error(model, folds)
                except NumericalError:
                    error = math.inf
                if error > best * (1 - 1e-3):
                    raw -= step
                    break
                best, moves = error, moves + 1
            if moves:
                break
