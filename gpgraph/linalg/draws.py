"""Seeded normal draws that depend on the covariance alone, and not on how a library signs or turns its eigenvectors."""

import torch
from torch import Tensor

from gpgraph.linalg.dense import eigh, psd_root, randn

_JITTER = 1e-10  # as a share of the mean variance: enough for a singular matrix to have a Cholesky factor
_RANK_TOLERANCE = 1e-13  # eigenvalues below this share of the largest are rounding error


def draws_from_root(root: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """(points, count) draws from N(0, Φ Φᵀ) for a (points, columns) `root` Φ, by the symmetric root of Φ Φᵀ."""
    white = randn(generator, root.shape[-2], count, like=root)
    if root.shape[-1] >= root.shape[-2]:
        return psd_root(root @ root.mT) @ white
    values, vectors = eigh(root.mT.double() @ root.double())
    kept = values > _RANK_TOLERANCE * values[..., -1:]
    inverse_root = (vectors * (values.where(kept, 1.0).rsqrt() * kept).unsqueeze(-2)) @ vectors.mT
    return root @ (inverse_root.to(root) @ (root.mT @ white))


def draws_from_matrix(covariance: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """(points, count) draws from N(0, covariance), by its Cholesky factor if it has one, which is far the quicker."""
    shifted = covariance.detach().clone()
    diagonal = shifted.diagonal(dim1=-2, dim2=-1)
    diagonal += _JITTER * diagonal.mean(-1, keepdim=True)
    root, failed = torch.linalg.cholesky_ex(shifted)
    if failed.any():
        root = psd_root(covariance)
    return root @ randn(generator, root.shape[-1], count, like=root)
