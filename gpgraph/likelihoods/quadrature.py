"""Fixed rules for expectations under normal distributions. They make an ELBO deterministic, so L-BFGS can fit it."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor


@cache
def hermite(points: int) -> tuple[Tensor, Tensor]:
    """Gauss-Hermite nodes and weights for the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return torch.from_numpy(nodes), torch.from_numpy(weights / weights.sum())


@cache
def widening_grid() -> tuple[Tensor, Tensor]:
    """Nodes and weights for an integral over the line, of a peak of width 1 at zero whose tails may be far wider."""
    steps = 0.08 * torch.arange(-60, 61, dtype=torch.float64)
    return steps.sinh(), 0.08 * steps.cosh()


@cache
def sobol_normals(points: int, dimensions: int) -> Tensor:
    """(points, dimensions) quasi-random normals, symmetric about zero and with unit variance."""
    uniform = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0).draw(points // 2, dtype=torch.float64)
    half = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9))
    return torch.cat([half, -half]) / half.square().mean(0).sqrt()


def normal_expectation(function: Callable[[Tensor], Tensor], marginals: Any) -> Tensor:
    """E g(f) for each entry of a distribution with `.mean` and `.variance`."""
    mean = marginals.mean
    nodes, weights = (part.to(mean).view(-1, *(1,) * mean.dim()) for part in hermite(32))
    values = function(mean + marginals.variance.sqrt() * nodes)
    return (values * weights).sum(0)
