"""Dense Gaussian algebra that ignores GPyTorch's global settings and adds no silent jitter."""

import math
from collections.abc import Callable

import scipy.linalg
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from gpgraph._typing import Context
from gpgraph.errors import NumericalError

# SciPy's routine is the faster on larger matrices. On smaller ones, waking its thread pool costs more than it saves.
_SCIPY_EIGH_ROWS = 1100


def cholesky(matrix: Tensor) -> Tensor:
    """The lower triangular factor, or a `NumericalError` if there is none."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    if info.any() or not factor.diagonal(dim1=-2, dim2=-1).isfinite().all():
        raise NumericalError("A covariance matrix is not positive definite: allow more noise, or work in float64.")
    return factor


def shifted_cholesky(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """The factor of K + diag(d)."""
    total = matrix.to(torch.result_type(matrix, diagonal), copy=True)
    total.diagonal().add_(diagonal)
    return cholesky(total.mT)  # the same matrix, in LAPACK's memory order


def whiten(factor: Tensor, right: Tensor) -> Tensor:
    """L⁻¹ R for a Cholesky factor L."""
    return torch.linalg.solve_triangular(factor, right, upper=False)


def log_determinant(factor: Tensor) -> Tensor:
    """Of the matrix that has this Cholesky factor."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenpairs of a symmetric matrix, with no gradient."""
    matrix = matrix.detach()
    if not matrix.isfinite().all():
        raise NumericalError("A covariance matrix has infinite or NaN entries: check the hyperparameters.")
    if matrix.is_cpu and matrix.dim() == 2 and len(matrix) > _SCIPY_EIGH_ROWS:
        values, vectors = scipy.linalg.eigh(matrix.numpy(), driver="evd", check_finite=False)
        return torch.from_numpy(values), torch.from_numpy(vectors)
    return torch.linalg.eigh(matrix)


def psd_root(matrix: Tensor) -> Tensor:
    """The symmetric root of the nearest positive semi-definite matrix.

    Unlike other roots it does not depend on the eigenvectors' signs, so a seeded draw is the same on every machine.
    """
    values, vectors = eigh(matrix)
    return (vectors * values.clamp_min(0).sqrt().unsqueeze(-2)) @ vectors.mT


def randn(generator: torch.Generator | None, *shape: int, like: Tensor | None = None) -> Tensor:
    """Standard normal draws. They are made in float64 on the CPU, so a seed gives the same ones for any `like`."""
    draws = torch.randn(shape, generator=generator, dtype=torch.float64)
    return draws if like is None else draws.to(like)


def draws_from_root(root: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """(rows, count) draws from N(0, R Rᵀ), through the symmetric root.

    They are the same for every R with that product, so eigenvectors' signs cannot change a seeded draw.
    """
    left, singular_values, _ = torch.linalg.svd(root, full_matrices=False)
    return (left * singular_values.unsqueeze(-2)) @ (left.mT @ randn(generator, root.shape[-2], count, like=root))


class _Gram(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, matrix: Tensor, diagonal: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        factor = shifted_cholesky(matrix, diagonal)
        half = whiten(factor, right)
        ctx.save_for_backward(factor, half)
        return half.mT @ half, log_determinant(factor)

    @staticmethod
    @once_differentiable
    def backward(ctx: Context, by_gram: Tensor, by_logdet: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factor, half = ctx.saved_tensors
        solved = torch.linalg.solve_triangular(factor.mT, half, upper=True)
        weighted = solved @ (by_gram + by_gram.mT)
        by_matrix = torch.cholesky_inverse(factor).mT.addmm_(weighted, solved.mT, beta=by_logdet.item(), alpha=-0.5)
        return by_matrix, by_matrix.diagonal().clone(), weighted


def gram_and_logdet(matrix: Tensor, right: Tensor, diagonal: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Rᵀ C⁻¹ R and log|C| for C = K + diag(d), from one Cholesky factor; the backward pass costs one inverse."""
    return _Gram.apply(matrix, matrix.new_zeros(len(matrix)) if diagonal is None else diagonal, right)


class _Downdate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, matrix: Tensor, root: Tensor) -> Tensor:
        ctx.save_for_backward(root)
        return matrix.addmm(root.mT, root, alpha=-1)

    @staticmethod
    def backward(ctx: Context, by_result: Tensor) -> tuple[Tensor, Tensor]:
        return by_result, (ctx.saved_tensors[0] @ (by_result + by_result.mT)).neg_()


def downdate(matrix: Tensor, root: Tensor) -> Tensor:
    """P - AᵀA. The backward pass takes one product where autograd takes two."""
    return _Downdate.apply(matrix, root)


class _Congruence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, outer: Tensor, inner: Tensor) -> Tensor:
        ctx.save_for_backward(outer, inner)
        product = outer @ inner @ outer.mT
        return (product + product.mT).div_(2)

    @staticmethod
    def backward(ctx: Context, by_result: Tensor) -> tuple[Tensor, Tensor]:
        outer, inner = ctx.saved_tensors
        shared = (by_result + by_result.mT) @ outer
        return shared @ inner, (outer.mT @ shared).div_(2)


def congruence(outer: Tensor, inner: Tensor) -> Tensor:
    """T P Tᵀ for symmetric P, exactly symmetric. The backward pass takes three products where autograd takes four."""
    return _Congruence.apply(outer, inner)


class _WeightedOuter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, rows: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        result = rows.new_empty(len(rows), len(rows))
        for low, high in _panels(len(rows)):
            panel = (rows[low:high] * weights) @ rows[low:].mT
            result[low:high, low:] = panel
            result[high:, low:high] = panel[:, high - low :].mT
        return result

    @staticmethod
    def backward(ctx: Context, by_result: Tensor) -> tuple[None, Tensor]:
        (rows,) = ctx.saved_tensors
        total = rows.new_zeros(rows.shape[1])
        for low, high in _panels(len(rows)):
            folded = by_result[low:high, low:].clone()
            folded[:, high - low :] += by_result[high:, low:high].mT
            total += (folded @ rows[low:]).mul_(rows[low:high]).sum(0)
        return None, total


def _panels(size: int) -> list[tuple[int, int]]:
    """Up to six bands of rows. More would skip more of the lower triangle, but BLAS is slow on thin ones."""
    width = max(128, math.ceil(size / 6))
    return [(low, min(low + width, size)) for low in range(0, size, width)]


def weighted_outer(rows: Tensor, weights: Tensor) -> Tensor:
    """U diag(w) Uᵀ, differentiable in w. Both passes touch one triangle only, which nearly halves a fit's cost."""
    return _WeightedOuter.apply(rows, weights)


class _MatrixFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        values, vectors = eigh(matrix)
        values = values.clamp_min(values[..., -1:] * 1e-15)
        ctx.function = function
        ctx.save_for_backward(values, vectors)
        return (vectors * function(values).unsqueeze(-2)) @ vectors.mT

    @staticmethod
    @once_differentiable
    def backward(ctx: Context, by_result: Tensor) -> tuple[Tensor, None]:
        values, vectors = ctx.saved_tensors
        with torch.enable_grad():
            points = values.detach().requires_grad_()
            mapped = ctx.function(points)
            slopes = torch.autograd.grad(mapped.sum(), points)[0].unsqueeze(-2)
        values = values.unsqueeze(-2)
        mapped = mapped.detach().unsqueeze(-2)
        gaps = values.mT - values
        tied = gaps.abs() <= 1e-6 * values
        divided = torch.where(tied, slopes, (mapped.mT - mapped) / gaps.masked_fill(tied, 1.0))
        return vectors @ (divided * (vectors.mT @ by_result @ vectors)) @ vectors.mT, None


def matrix_function(matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """f(K) for positive semi-definite K. The gradient (Daleckii-Krein) is right at repeated eigenvalues too."""
    return _MatrixFunction.apply(matrix, function)
