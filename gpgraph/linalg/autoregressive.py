"""The AR(1) correlation matrix Σ on any increasing time stamps, in O(T): its inverse root W is bidiagonal."""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from gpgraph.errors import InputError


def correlation(theta: Tensor, earlier: Tensor, later: Tensor) -> Tensor:
    """θ^(later - earlier). For a negative θ the sign flips at each whole step, which keeps Σ valid at any stamps."""
    steps = later.round() - earlier.round()
    rest = (later - earlier) - steps
    regular = rest.abs() < 1e-9
    size = theta.abs().clamp_min(1e-100) ** (later - earlier)
    return torch.where(regular, theta ** steps.where(regular, 0.0), size * torch.where(theta < 0, (-1.0) ** steps, 1.0))


def _column(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *(1,) * (like.dim() - 1))


class AutoRegressive:
    """Every method acts on the first dimension. θ = 0 gives the identity."""

    def __init__(self, theta: Tensor, times: Tensor) -> None:
        if times.dim() != 1 or not (times.diff() > 0).all():
            raise InputError("Time stamps must be strictly increasing: sort the rows and merge repeated times.")
        self.theta, self.times = theta, times
        self.links = torch.cat([times.new_zeros(1), correlation(theta, times[:-1], times[1:])])
        self._spread = (1 - self.links.square()).sqrt()
        self._main, self._below = 1 / self._spread, (-self.links / self._spread)[1:]
        self._identity = not theta.requires_grad and not theta.any()

    def log_determinant(self) -> Tensor:
        return 2 * self._spread.log().sum()

    def whiten(self, x: Tensor) -> Tensor:
        """W x, with Wᵀ W = Σ⁻¹."""
        if self._identity:
            return x
        result = x * _column(self._main, x)
        result[1:].addcmul_(x[:-1], _column(self._below, x))
        return result

    def whiten_transposed(self, x: Tensor) -> Tensor:
        result = x * _column(self._main, x)
        result[:-1].addcmul_(x[1:], _column(self._below, x))
        return result

    def colour(self, x: Tensor) -> Tensor:
        """W⁻¹ x, with no gradient."""
        bands = np.stack([self._main.detach().cpu(), np.append(self._below.detach().cpu(), 0.0)])
        solved = scipy.linalg.lapack.dtbtrs(bands, x.detach().cpu().reshape(len(x), -1).numpy(), uplo="L")[0]
        return torch.from_numpy(solved).to(x).reshape(x.shape)

    def precision(self, rows: Tensor, cols: Tensor) -> Tensor:
        """Entries of the tridiagonal Σ⁻¹."""
        below = torch.cat([self._below, self._below.new_zeros(1)])
        diagonal, beside = self._main.square() + below.square(), below * self._main.roll(-1)
        distance = (rows - cols).abs()
        return torch.where(distance == 0, diagonal[rows], beside[torch.minimum(rows, cols)] * (distance == 1))

    def bridge(self, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """E[e(t) | e at the stamps] for other times t uses only the stamp on each side.

        Returns those two rows and their weights, each (2, times), and the variance that they explain.
        """
        after = torch.searchsorted(self.times, times.contiguous(), right=True)
        rows = torch.stack([after - 1, after]).clamp(0, len(self.times) - 1)
        left = correlation(self.theta, self.times[rows[0]].minimum(times), times) * (after > 0)
        right = correlation(self.theta, times, self.times[rows[1]].maximum(times)) * (after < len(self.times))
        weights = torch.stack([left * (1 - right**2), right * (1 - left**2)]) / (1 - (left * right) ** 2)
        return rows, weights, weights[0] * left + weights[1] * right
