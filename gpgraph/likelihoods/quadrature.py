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
def sobol_normals(points: int, dimensions: int) -> Tensor:
    """(points, dimensions) quasi-random normals, symmetric about zero and with unit variance."""
    uniform = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0).draw(points // 2, dtype=torch.float64)
    half = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9))
    return torch.cat([half, -half]) / half.square().mean(0).sqrt()


def normal_expectation(function: Callable[[Tensor], Tensor], marginals: Any, log: bool = False) -> Tensor:
    """E g(f), or log E exp g(f), for each entry of a distribution with `.mean` and `.variance`."""
    mean = marginals.mean
    nodes, weights = (part.to(mean).view(-1, *(1,) * mean.dim()) for part in hermite(32))
    values = function(mean + marginals.variance.sqrt() * nodes)
    return torch.logsumexp(values + weights.log(), dim=0) if log else (values * weights).sum(0)
