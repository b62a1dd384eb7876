"""The AR(1) correlation matrix Σ on any increasing time stamps, in O(T): its inverse root W is bidiagonal."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from gpgraph._typing import Context
from gpgraph.errors import InputError


def correlation(theta: Tensor, earlier: Tensor, later: Tensor) -> Tensor:
    """θ^(later - earlier). For a negative θ the sign flips at each whole step, which keeps Σ valid at any stamps."""
    steps = later.round() - earlier.round()
    rest = (later - earlier) - steps
    regular = rest.abs() < 1e-9
    size = theta.abs().clamp_min(1e-100) ** (later - earlier)
    return torch.where(regular, theta ** steps.where(regular, 0.0), size * torch.where(theta < 0, (-1.0) ** steps, 1.0))


def _column(values: Tensor, like: Tensor) -> Tensor:
    """A (T,) vector, shaped to broadcast along the first dimension of `like`."""
    return values.view(-1, *(1,) * (like.dim() - 1))


def _bidiagonal(x: Tensor, main: Tensor, below: Tensor, transposed: bool = False) -> Tensor:
    """W x or Wᵀ x, for the lower bidiagonal W with the diagonals `main` and `below`."""
    result = x * _column(main, x)
    if transposed:
        result[:-1].addcmul_(x[1:], _column(below, x))
    else:
        result[1:].addcmul_(x[:-1], _column(below, x))
    return result


class _Whiten(torch.autograd.Function):
    """W x, with its gradient written out. Autograd would allocate a copy of `x` for each slice, which is slow."""

    @staticmethod
    def forward(ctx: Context, x: Tensor, main: Tensor, below: Tensor) -> Tensor:
        ctx.save_for_backward(x, main, below)
        return _bidiagonal(x, main, below)

    @staticmethod
    def backward(ctx: Context, by_result: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, main, below = ctx.saved_tensors
        by_main = (by_result * x).sum_to_size(_column(main, x).shape).flatten()
        by_below = (by_result[1:] * x[:-1]).sum_to_size(_column(below, x).shape).flatten()
        return _bidiagonal(by_result, main, below, transposed=True), by_main, by_below


class Bridge(NamedTuple):
    """The conditional mean of an AR(1) process at some times, given its values at the stamps.

    Attributes:
        rows: (2, times), the stamps before and after each time.
        weights: (2, times), the weights of their values.
        explained: (times,), the share of the variance that they explain.
    """

    rows: Tensor
    weights: Tensor
    explained: Tensor


class AutoRegressive:
    """The correlation matrix Σ of an AR(1) process. Every method acts on the first dimension of its argument.

    Args:
        theta: the correlation at a distance of one step; 0 gives the identity.
        times: (T,) increasing stamps, in steps.
    """

    def __init__(self, theta: Tensor, times: Tensor) -> None:
        if times.dim() != 1 or not (times.diff() > 0).all():
            raise InputError("Time stamps must be strictly increasing: sort the rows and merge repeated times.")
        self.theta = theta
        self.times = times
        self.links = torch.cat([times.new_zeros(1), correlation(theta, times[:-1], times[1:])])
        self._spread = (1 - self.links.square()).sqrt()
        self._main = 1 / self._spread
        self._below = (-self.links / self._spread)[1:]
        self._identity = not theta.requires_grad and not theta.any()

    def log_determinant(self) -> Tensor:
        """log|Σ|."""
        return 2 * self._spread.log().sum()

    def whiten(self, x: Tensor) -> Tensor:
        """W x, with Wᵀ W = Σ⁻¹."""
        return x if self._identity else _Whiten.apply(x, self._main, self._below)

    def whiten_transposed(self, x: Tensor) -> Tensor:
        """Wᵀ x."""
        return _bidiagonal(x, self._main, self._below, transposed=True)

    def colour(self, x: Tensor) -> Tensor:
        """W⁻¹ x, with no gradient."""
        bands = np.stack([self._main.detach().cpu(), np.append(self._below.detach().cpu(), 0.0)])
        solved = scipy.linalg.lapack.dtbtrs(bands, x.detach().cpu().reshape(len(x), -1).numpy(), uplo="L")[0]
        return torch.from_numpy(solved).to(x).reshape(x.shape)

    def precision(self, rows: Tensor, cols: Tensor) -> Tensor:
        """Entries of the tridiagonal Σ⁻¹."""
        below = torch.cat([self._below, self._below.new_zeros(1)])
        diagonal = self._main.square() + below.square()
        beside = below * self._main.roll(-1)
        distance = (rows - cols).abs()
        return torch.where(distance == 0, diagonal[rows], beside[torch.minimum(rows, cols)] * (distance == 1))

    def bridge(self, times: Tensor) -> Bridge:
        """How to predict the process at other `times` from its values at the stamps: by the one on each side."""
        after = torch.searchsorted(self.times, times.contiguous(), right=True)
        rows = torch.stack([after - 1, after]).clamp(0, len(self.times) - 1)
        left = correlation(self.theta, self.times[rows[0]].minimum(times), times) * (after > 0)
        right = correlation(self.theta, times, self.times[rows[1]].maximum(times)) * (after < len(self.times))
        weights = torch.stack([left * (1 - right**2), right * (1 - left**2)]) / (1 - (left * right) ** 2)
        return Bridge(rows, weights, weights[0] * left + weights[1] * right)
