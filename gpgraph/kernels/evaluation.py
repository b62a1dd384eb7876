"""Exact matrices, low-rank roots and prior draws of any GPyTorch kernel, whatever the global settings.

Sums, products and scales are unpacked here, since GPyTorch multiplies two structured matrices approximately.
"""

import math
from functools import reduce

import torch
from gpytorch.kernels import AdditiveKernel, ConstantKernel, Kernel, LinearKernel, ProductKernel, ScaleKernel
from torch import Tensor

from gpgraph import _memory
from gpgraph.kernels.base import NodeKernel
from gpgraph.kernels.terms import Summand, Term, summands
from gpgraph.linalg.dense import draws_from_root
from gpgraph.linalg.draws import draws_from_matrix


def _select(kernel: Kernel, x: Tensor) -> Tensor:
    x = x if x.is_floating_point() else x.double()
    return x if kernel.active_dims is None else x.index_select(-1, kernel.active_dims)


def unscaled(kernel: Kernel) -> tuple[Kernel, Tensor]:
    """The kernel inside any `ScaleKernel`s, and the product of their amplitudes."""
    scale = torch.ones((), dtype=torch.float32)
    while isinstance(kernel, ScaleKernel):
        scale = scale * kernel.outputscale
        kernel = kernel.base_kernel
    return kernel, scale


def evaluate(kernel: Kernel, x1: Tensor, x2: Tensor | None = None, diag: bool = False) -> Tensor:
    """k(x1, x2) as a dense tensor, or its diagonal."""
    a = _select(kernel, x1)
    b = a if x2 is None else _select(kernel, x2)
    base, scale = unscaled(kernel)
    if isinstance(base, AdditiveKernel | ProductKernel):
        parts = [evaluate(part, a, None if x2 is None else b, diag) for part in base.kernels]
        result = reduce(torch.add if isinstance(base, AdditiveKernel) else torch.mul, parts)
    else:
        result = base.forward(a, b, diag=diag).to_dense()
        if diag and result.dim() == 2 + len(base.batch_shape):  # some kernels ignore diag=
            result = result.diagonal(dim1=-2, dim2=-1)
    return result if base is kernel else result * scale.reshape(*scale.shape, *(1,) * (1 if diag else 2))


def has_basis(kernel: Kernel) -> bool:
    """Whether a kernel that is not a sum is Φ Φᵀ for a Φ whose width is fixed, and less than the number of nodes."""
    if isinstance(kernel, Term) and kernel.has_basis:
        return True
    if isinstance(kernel, NodeKernel):
        return kernel.num_features < kernel.num_nodes
    return isinstance(kernel, LinearKernel | ConstantKernel) or hasattr(kernel, "feature_map")


def _root(kernel: Kernel, x: Tensor, below: float) -> Tensor | None:
    if isinstance(kernel, Term) and kernel.has_basis:
        return None if kernel.has_fields else kernel.basis(x)
    if isinstance(kernel, NodeKernel):
        return kernel.features(kernel.node_numbers(x)).to(x.dtype) if kernel.num_features < below else None
    if isinstance(kernel, LinearKernel):
        return x * kernel.variance.sqrt()
    if isinstance(kernel, ConstantKernel):
        return kernel.constant.sqrt().expand(len(x), 1)
    return kernel.feature_map(x) if hasattr(kernel, "feature_map") else None


def basis_columns(summand: Summand, x: Tensor) -> Tensor | None:
    """The (points, columns) basis of a summand with its amplitude, leaving out whatever its fields describe."""
    if summand.has_fields:
        root = summand.kernel.basis(summand.select(x)) if summand.kernel.has_basis else None
    else:
        root = _root(summand.kernel, summand.select(x), math.inf)
    return None if root is None else root.to(x.dtype) * summand.variance.sqrt()


def low_rank_root(kernel: Kernel, x: Tensor, below: int) -> Tensor | None:
    """Φ(x) with k = Φ Φᵀ and fewer than `below` columns, if the kernel's structure gives one."""
    x = x if x.is_floating_point() else x.double()
    roots = []
    for summand in summands(kernel):
        root = _root(summand.kernel, summand.select(x), below)
        if root is None:
            return None
        roots.append(root * summand.variance.sqrt())
    if sum(root.shape[-1] for root in roots) >= below:
        return None
    return roots[0] if len(roots) == 1 else torch.cat(roots, dim=-1)


def has_exact_diagonal(kernel: Kernel) -> bool:
    """Whether no part of the kernel estimates its variances."""
    return all(module.exact_diagonal for module in kernel.modules() if isinstance(module, NodeKernel))


@torch.no_grad()
def prior_samples(kernel: Kernel, x: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """(len(x), count) draws from N(0, k(x, x)), without forming the matrix where the kernel allows."""
    selected = _select(kernel, x)
    base, scale = unscaled(kernel)
    if isinstance(base, AdditiveKernel):
        draws = reduce(torch.add, (prior_samples(part, selected, count, generator) for part in base.kernels))
        return draws * scale.sqrt()
    if isinstance(base, NodeKernel):
        rows, place = base.node_numbers(selected).unique(return_inverse=True)
        return base.sample(rows, count, generator).to(selected)[place].mul_(scale.sqrt())
    if isinstance(base, Term) and (base.has_fields or base.has_basis):
        draws = base.field_draws(selected, count, generator).to(selected)
        if base.has_basis:
            draws = draws + draws_from_root(base.basis(selected), count, generator)
        return draws * scale.sqrt()
    root = low_rank_root(kernel, x, len(x))
    if root is not None:
        return draws_from_root(root, count, generator)
    _memory.require(5.0 * len(x) ** 2, f"Sampling this kernel at {len(x):,} points", "ask for fewer points")
    return draws_from_matrix(evaluate(kernel, x), count, generator)
