"""Covariances that GPyTorch distributions can carry without anyone forming them."""

from collections.abc import Callable

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor


class LazyCovariance(LinearOperator):
    """A symmetric matrix known through one function for its diagonal and one for its product with a matrix.

    Args:
        mean: of the distribution. It sets the size, dtype and device.
        diagonal: gives the variances.
        multiply: gives the product with a (size, columns) matrix.
        **extra: arguments of a subclass, which linear_operator needs in order to copy it.
    """

    def __init__(
        self, mean: Tensor, diagonal: Callable[[], Tensor], multiply: Callable[[Tensor], Tensor], **extra: object
    ) -> None:
        super().__init__(mean, diagonal=diagonal, multiply=multiply, **extra)
        self._count = mean.numel()
        self._get_diagonal = diagonal
        self._multiply = multiply

    def _size(self) -> torch.Size:
        return torch.Size([self._count, self._count])

    def _transpose_nonbatch(self) -> "LazyCovariance":
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        columns = rhs.movedim(-2, 0) if rhs.dim() > 1 else rhs
        product = self._multiply(columns.reshape(self._count, -1)).view(columns.shape)
        return product.movedim(0, -2) if rhs.dim() > 1 else product

    def _diagonal(self) -> Tensor:
        return self._get_diagonal().flatten()
