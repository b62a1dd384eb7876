"""Greedy choices of nodes: where to measure next, and where to put inducing points."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gpgraph.kernels.evaluation import evaluate
from gpgraph.models.posterior import Posterior

_POOL_FLOATS = 5e7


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
    """`count` of the rows `allowed`, each the reading that then most lowers the total variance of `x[:targets]`.

    On a large graph the search covers a pool of the allowed rows, drawn with more weight on uncertain ones.
    """
    size = max(int(_POOL_FLOATS / len(x)), 4 * count, 64)
    if len(allowed) > size:
        weights = posterior.marginals(x[allowed], basis[allowed])[1].square() + 1e-300
        allowed = allowed[torch.multinomial(weights, size, generator=generator)]
    columns = posterior.covariance(x, basis, x[allowed], basis[allowed])
    chosen: list[int] = []
    every = torch.arange(len(allowed))
    for _ in range(count):
        spread = columns[allowed, every].clamp_min(0) + noise
        gains = torch.linalg.vector_norm(columns[:targets], dim=0).square() / spread
        gains[chosen] = -1.0
        best = int(gains.argmax())
        chosen.append(best)
        columns.addr_(columns[:, best].clone(), columns[allowed[best]] / spread[best], alpha=-1)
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
    left = evaluate(kernel, x, diag=True).clone()
    dense = evaluate(kernel, x) if len(x) <= 6000 else None  # one product is far quicker than many columns
    floor = 1e-9 * left.max()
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
