"""Seeded normal draws that depend on the covariance alone, and not on how a library signs or turns its eigenvectors."""

import torch
from torch import Tensor

from gpgraph.linalg.dense import psd_root, randn

_JITTER = 1e-10  # as a share of the mean variance: enough for a singular matrix to have a Cholesky factor


def draws_from_matrix(covariance: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """(points, count) draws from N(0, covariance), by its Cholesky factor if it has one, which is far the quicker."""
    shifted = covariance.detach().clone()
    diagonal = shifted.diagonal(dim1=-2, dim2=-1)
    diagonal += _JITTER * diagonal.mean(-1, keepdim=True)
    root, failed = torch.linalg.cholesky_ex(shifted)
    if failed.any():
        root = psd_root(covariance)
    return root @ randn(generator, root.shape[-1], count, like=root)
