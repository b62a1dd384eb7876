"""Greedy choices of nodes: where to measure next, and where to put inducing points."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph.kernels.evaluation import evaluate
from gpgraph.models.posterior import Posterior

_POOL_FLOATS = 5e7  # the memory for the covariances of all points with a pool of candidates
_SMALLEST_POOL = 64
_POOL_PER_CHOICE = 4
_DENSE_CANDIDATES = 6000  # up to this many, the whole kernel matrix is far quicker to get than its columns one by one
_NEGLIGIBLE_VARIANCE = 1e-9  # as a share of the largest; a candidate with less left adds nothing


def reduce_variance(
    posterior: Posterior,
    x: Tensor,
    basis: Tensor,
    targets: int,
    allowed: Tensor,
    noise: float,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Choose readings one by one, each time the one that most lowers the total variance of the targets.

    On a large graph the search covers a random pool of the candidates, drawn with more weight on uncertain ones.

    Args:
        posterior: given the readings so far.
        x: (points, d) inputs: the targets first, and then any further candidates.
        basis: (points, p) their trend rows.
        targets: the number of targets.
        allowed: the rows of `x` that may be chosen.
        noise: the noise variance of a new reading.
        count: how many to choose.
        generator: draws the pool.

    Returns:
        The (count,) chosen rows of `x`.
    """
    size = max(int(_POOL_FLOATS / len(x)), _POOL_PER_CHOICE * count, _SMALLEST_POOL)
    if len(allowed) > size:
        weights = posterior.marginals(x[allowed], basis[allowed])[1].square() + 1e-300  # none may be zero
        allowed = allowed[torch.multinomial(weights, size, generator=generator)]
    columns = posterior.covariance(x, basis, x[allowed], basis[allowed])
    chosen: list[int] = []
    every = torch.arange(len(allowed))
    for _ in range(count):
        reading_variances = columns[allowed, every].clamp_min(0) + noise
        gains = torch.linalg.vector_norm(columns[:targets], dim=0).square() / reading_variances
        gains[chosen] = -1.0
        best = int(gains.argmax())
        chosen.append(best)
        # Condition on the new reading. The covariances do not depend on its value.
        columns.addr_(columns[:, best].clone(), columns[allowed[best]] / reading_variances[best], alpha=-1)
    return allowed[chosen]


def distinct_maxima(draws: Tensor) -> Tensor:
    """For each row of `draws`, the column of its largest entry among those not yet taken."""
    chosen: list[int] = []
    for row in draws.clone():
        row[chosen] = -torch.inf
        chosen.append(int(row.argmax()))
    return torch.tensor(chosen)


@torch.no_grad()
def greedy_inducing_points(kernel: Kernel, x: Tensor, count: int) -> Tensor:
    """Up to `count` rows of `x`, each with the largest prior variance given those before it (pivoted Cholesky).

    Args:
        kernel: any GPyTorch kernel with no batch shape.
        x: (candidates, d) inputs.
        count: the most points to choose.

    Returns:
        The (chosen, d) rows, in the order of choice.
    """
    left = evaluate(kernel, x, diag=True).clone()  # the variance of each candidate given those chosen
    dense = evaluate(kernel, x) if len(x) <= _DENSE_CANDIDATES else None
    floor = _NEGLIGIBLE_VARIANCE * left.max()
    chosen = []
    factor = left.new_zeros(min(count, len(x)), len(x))
    for k in range(len(factor)):
        best = int(left.argmax())
        if left[best] <= floor:
            break
        column = evaluate(kernel, x, x[best : best + 1])[:, 0] if dense is None else dense[best]
        column = column - factor[:k, best] @ factor[:k]
        factor[k] = column / column[best].clamp_min(floor).sqrt()
        left -= factor[k].square()
        left[best] = 0.0
        chosen.append(best)
    return x[chosen]
