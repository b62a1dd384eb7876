"""Fixed rules for expectations under normal distributions. Unlike draws, they leave an objective smooth."""

from collections.abc import Callable
from functools import cache
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

_HALVINGS = 50  # of the bracket around a mode, which leaves it at the limit of float64
_HERMITE_POINTS = 32
_GRID_STEP = 0.08
_GRID_STEPS = 60  # on each side of the peak; the grid then reaches sinh(4.8), or 60 widths


class Moments(Protocol):
    """All that a likelihood reads of a distribution."""

    @property
    def mean(self) -> Tensor: ...

    @property
    def variance(self) -> Tensor: ...


@cache
def hermite(points: int) -> tuple[Tensor, Tensor]:
    """Gauss-Hermite nodes and weights for the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return torch.from_numpy(nodes), torch.from_numpy(weights / weights.sum())


@cache
def widening_grid() -> tuple[Tensor, Tensor]:
    """Nodes and weights for an integral over the line, of a peak of width 1 at zero whose tails may be far wider."""
    steps = _GRID_STEP * torch.arange(-_GRID_STEPS, _GRID_STEPS + 1, dtype=torch.float64)
    return steps.sinh(), _GRID_STEP * steps.cosh()


@cache
def sobol_normals(points: int, dimensions: int) -> Tensor:
    """(points, dimensions) quasi-random normals, symmetric about zero and with unit variance."""
    uniform = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0).draw(points // 2, dtype=torch.float64)
    half = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9))
    return torch.cat([half, -half]) / half.square().mean(0).sqrt()


def normal_expectation(function: Callable[[Tensor], Tensor], marginals: Moments) -> Tensor:
    """E g(f) for each entry of a distribution with `.mean` and `.variance`."""
    mean = marginals.mean
    nodes, weights = (part.to(mean).view(-1, *(1,) * mean.dim()) for part in hermite(_HERMITE_POINTS))
    values = function(mean + marginals.variance.sqrt() * nodes)
    return (values * weights).sum(0)


def log_normal_expectation(
    log_function: Callable[[Tensor], Tensor],
    derivatives: Callable[[Tensor], tuple[Tensor, Tensor]],
    mean: Tensor,
    variance: Tensor,
    bracket: tuple[Tensor, Tensor],
) -> Tensor:
    """log E g(f) for normal f and a log-concave g, which may be far narrower than f, as for a large count.

    The grid is centred on the integrand's own mode, and scaled by its curvature there.

    Args:
        log_function: log g.
        derivatives: the first derivative of log g, and minus the second.
        mean: of f, in any shape.
        variance: of f, in the same shape.
        bracket: a lower and an upper bound on the mode.
    """
    variance = variance.clamp_min(torch.finfo(variance.dtype).eps)  # a narrower peak would be lost to rounding
    with torch.no_grad():
        low, high = bracket
        for _ in range(_HALVINGS):
            mode = (low + high) / 2
            slope, curvature = derivatives(mode)
            rising = slope > (mode - mean) / variance
            low = mode.where(rising, low)
            high = high.where(rising, mode)
        width = (curvature + 1 / variance).rsqrt()
    offsets, weights = (part.to(mode).view(-1, *(1,) * mode.dim()) for part in widening_grid())
    f = mode + width * offsets
    prior = torch.distributions.Normal(mean, variance.sqrt()).log_prob(f)
    return torch.logsumexp(log_function(f) + prior + (width * weights).log(), dim=0)
